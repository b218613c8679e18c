"""What the attributes of a file stand for: its kind, times, owner, content and streams."""

import stat
from contextlib import suppress

from gffs.text import counted
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.filesystems.ntfs import layout, reparse
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import Attribute, File, first_piece
from gffs.volumes.filesystems.ntfs.security import Owners
from gffs.volumes.filesystems.ntfs.streams import (
    is_stored_whole,
    refused,
    stream_of,
    uninitialized_bytes,
)
from gffs.volumes.filesystems.ntfs.wof import wof_content
from gffs.volumes.filesystems.ntfs.wsl import with_wsl_metadata
from gffs.volumes.interface import EMPTY, Node, Stream, name_text, wide_text

_INTERIX_LINK, _LONGEST_LINK = b"IntxLNK\1", 8 + 2 * 4096
_EPOCH = 116_444_736_000_000_000
_INDEXES = layout.AT_INDEX_ROOT, layout.AT_INDEX_ALLOCATION
_OFFLINE = layout.FILE_ATTR_OFFLINE | layout.FILE_ATTR_RECALL_ON_DATA_ACCESS


def node_of(mft: Mft, file: File, owners: Owners) -> Node:
    number, standard, links, point = file.records[0], None, 0, b""
    data: dict[str, list[Attribute]] = {}
    descriptor = extended = None
    unknown: Unreadable | None = None
    if file.problems and not file.is_directory:
        raise file.problems[0]
    for each in file.attributes:
        kind = each.type
        if kind == layout.AT_DATA:
            data.setdefault(each.name, []).append(each)
        elif kind == layout.AT_STANDARD_INFORMATION and not each.non_resident:
            standard = mft.value([each])
        elif kind == layout.AT_FILE_NAME and not file.is_directory:
            if layout.FILE_NAME.parse(each.body).file_name_type != layout.FILE_NAME_DOS:
                links += 1
        elif kind == layout.AT_SECURITY_DESCRIPTOR:
            descriptor = each
        elif kind == layout.AT_REPARSE_POINT:
            point = mft.value([each])
        elif kind == layout.AT_EA:
            extended = each
        elif kind in _INDEXES and not (file.is_directory or _needs_no_data(file)):
            unknown = Malformed(f"MFT record {number} has an index, but is no folder")
        elif kind not in layout.ATTRIBUTE_TYPES:
            unknown = Unsupported(f"it has an attribute of the unknown type {kind:#x}")
    problems = file.problems or file.stream_problems
    streams_problem = problems[0] if problems else unknown
    if standard is None:
        raise streams_problem or Malformed(f"MFT record {number} has no $STANDARD_INFORMATION")
    created, modified, changed, accessed, flags = layout.STANDARD_INFORMATION.parse(standard)
    if file.problems and flags & layout.FILE_ATTR_REPARSE_POINT and not point:
        raise file.problems[0]
    times = unix_time(accessed), unix_time(modified), unix_time(changed), unix_time(created)
    pieces, notes = data.pop("", []), list[str]()
    # Only the first piece has the size, and without it the problem above tells of the stream.
    whole = {name: each for name, each in data.items() if not first_piece(each).lowest_vcn}
    if len(whole) < len(data):
        streams_problem = streams_problem or Malformed("a stream lacks the start of its run list")
    streams = {name: stream_of(mft, each, number) for name, each in whole.items()}
    content = stream_of(mft, pieces, number) if pieces else EMPTY
    try:
        owner, group = owners.of(standard, descriptor)
    except Unreadable as error:
        owner = group = None
        notes.append(f"its owner is not known, since {error}")

    folder = target = stored_target = None
    if link := _link(mft, number, flags, point, pieces):
        mode, links, (target, stored_target, note) = stat.S_IFLNK | 0o777, 1, link
        notes += [note] if note else []
    elif file.is_directory:
        mode, links, content, folder = stat.S_IFDIR | 0o755, 1, EMPTY, number
        notes += [f"it has {_described(point)}, and may have more files elsewhere"] if point else []
    elif special := reparse.SPECIAL_FILES.get(reparse.tag_of(point)):
        mode = special | 0o644
    else:
        mode = stat.S_IFREG | 0o644
        if not (pieces or _needs_no_data(file)):
            raise unknown or Malformed(f"MFT record {number} has no $DATA attribute")
        if unknown:
            content = refused(content.size, unknown)
        elif pieces and (point or flags & (_OFFLINE | layout.FILE_ATTR_REPARSE_POINT)):
            try:
                content = _filtered(mft, content, pieces, flags, point, streams, notes)
            except Unreadable as error:
                content = refused(content.size, streams_problem or error)
        elif pieces and (count := uninitialized_bytes(pieces)):
            notes.append(f"it ends in {counted(count, 'uninitialized byte')}, given as zeros")
    node = Node(
        *(mode, times, content, links, folder, target, streams, owner, group),
        stored_target=stored_target,
        notes=notes,
        streams_problem=streams_problem,
    )
    return with_wsl_metadata(mft, extended, node) if extended else node


def is_link(mft: Mft, file: File) -> bool:
    """As far as is known. A junction hides whatever its own index lists."""
    with suppress(Unreadable):
        if point := file.pieces(layout.AT_REPARSE_POINT):
            return reparse.tag_of(mft.value(point)) in reparse.LINK_TAGS
    return False


def unix_time(ticks: int) -> int:
    """A FILETIME in nanoseconds since 1970."""
    return (ticks - _EPOCH) * 100


def _needs_no_data(file: File) -> bool:
    """Some of the file system's own files consist of indexes or of named streams."""
    return (
        file.records[0] < layout.RESERVED_RECORDS
        or bool(file.header.flags & (layout.MFT_RECORD_IS_4 | layout.MFT_RECORD_IS_VIEW_INDEX))
        or any(parent & layout.MFT_REF_MASK == layout.FILE_EXTEND for parent, _ in file.names())
    )


def _link(
    mft: Mft, number: int, flags: int, point: bytes, pieces: list[Attribute]
) -> reparse.Link | None:
    size = first_piece(pieces).size if pieces else 0
    if point and reparse.tag_of(point) in reparse.LINK_TAGS:
        if (link := reparse.link_of(point)).target:
            return link
        if not 0 < size <= _LONGEST_LINK:
            raise Malformed("its link has no target")
        return reparse.Link(name_text(mft.value(pieces)))
    # ntfs-3g keeps a symbolic link as a system file that starts with a magic number.
    is_system = flags & layout.FILE_ATTR_SYSTEM and number >= layout.FILE_FIRST_USER
    if is_system and size % 2 == 0 and 8 < size <= _LONGEST_LINK:
        content = mft.content(pieces)
        if content.read(0, 8) == _INTERIX_LINK:
            return reparse.Link(wide_text(content.read(8, size - 8)))
    return None


def _described(point: bytes) -> str:
    tag = reparse.tag_of(point)
    return f"reparse tag {tag:#x} ({reparse.filter_of(tag).name})"


def _filtered(
    mft: Mft,
    content: Stream,
    pieces: list[Attribute],
    flags: int,
    point: bytes,
    streams: dict[str, Stream],
    notes: list[str],
) -> Stream:
    """The content of a file whose own stream may be a placeholder. Adds to the `notes`."""
    tag = reparse.tag_of(point)
    if tag == reparse.WOF:
        return wof_content(mft.device, point, content.size, streams) if content.size else content
    if tag == reparse.APPEXECLINK:
        notes.append("it is an app execution alias")
    elif point:
        driver = reparse.filter_of(tag)
        is_recalled = not (flags & _OFFLINE and content.size) and is_stored_whole(mft, pieces)
        if not (driver.may_be_local and is_recalled):
            why = f"its content is kept elsewhere (reparse tag {tag:#x}, {driver.name})"
            raise Unsupported(why)
    elif not is_stored_whole(mft, pieces):
        marked = "offline" if flags & _OFFLINE else "a reparse point"
        raise Unsupported(f"its content is kept elsewhere (it is marked as {marked})")
    elif flags & _OFFLINE:
        notes.append("it is marked as offline, so this may be only a stub")
    return content
