"""Finds out what a volume holds, and opens the stack of layers and file systems in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from gffs.intervals import Intervals
from gffs.text import size_text
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unproven, Unreadable, Unsupported, parsing
from gffs.volumes.filesystems.apple import hfs
from gffs.volumes.filesystems.iso import volume as iso
from gffs.volumes.filesystems.ntfs import volume as ntfs
from gffs.volumes.headers import (
    HEADERS_END,
    SIZE_CHECKING_FORMATS,
    Reading,
    by_spare_headers,
    encrypted_format,
    holds_something,
    is_hybrid_disc,
    recognise,
    without_remains,
)
from gffs.volumes.interface import Caveat, FileSystem, Format, Layer, Part, Purpose
from gffs.volumes.layers.shadow_copies.copies import ShadowCopy, remarks_on_count, shadow_copies
from gffs.volumes.layers.shadow_copies.files import CopiedNtfs
from gffs.volumes.layers.tables import find_nested_table
from gffs.volumes.layout import read_layout
from gffs.volumes.members import end_of_contiguous_ntfs, find_member, open_member
from gffs.volumes.options import VolumeOptions
from gffs.volumes.signatures import (
    enclosing_kind,
    foreign_kinds,
    has_udf_anchor,
    is_drbd,
    swap_kind,
)

_RUN_OUT = 2 * 2048  # the blocks at the end of a CD's track, which drives cannot read
_ALIGNMENT = 1 << 20
_BY_SPARE = Caveat("its header is wiped or invalid, and a spare copy was read", concerns_files=True)
_DEEPEST = 8


@dataclass(frozen=True)
class Opened:
    """A volume, with its file system, or the layer that splits it, or why there is neither."""

    path: tuple[str, ...]
    """The names of the volumes that lead to it, and its own."""
    device: Device | None
    kind: str = ""
    system: FileSystem | None = None
    layer: Layer | None = None
    parts: tuple[Part, ...] = ()
    problem: Unreadable | None = None
    format: Format | None = None
    label: str | None = None
    is_other_reading: bool = False
    """It is a second file system or tree in the bytes of the volume before it in its path."""
    is_shared: bool = False
    """Its `device` is that of a container, which it shares with other file systems. For a shadow
    copy: its `device` has gaps that are no zeros. Either way it is not served as a volume."""
    unpreserved: Intervals | None = None
    """Only for a shadow copy: where its `device` does not have what the volume had then."""

    caveats: tuple[Caveat, ...] = ()
    rivals: tuple[Reading, ...] = ()
    """The other formats that its bytes can be read as."""

    @property
    def is_layer(self) -> bool:
        """Also if the layer cannot be read."""
        return self.layer is not None or bool(self.format and self.format.split)


def open_disk(disk: Device, options: VolumeOptions) -> Iterator[Opened]:
    """Yields every volume that it can, and then raises if any may be missing."""
    for part in read_layout(disk).parts():
        yield from open_stack(part, options)


def open_stack(
    top: Part, options: VolumeOptions, towards: tuple[str, ...] = ()
) -> Iterator[Opened]:
    """A volume, and then all that lie within it, each before its own parts.

    With `towards`, it leaves alone the parts that do not lead to the volume with that path.
    """
    waiting: list[tuple[Opened | None, Part]] = [(None, top)]
    while waiting:
        opened = _open(*waiting.pop(), options)
        ntfs_volume = opened.device if opened.format is ntfs.FORMAT else None
        if ntfs_volume and not options.shadow_copies:
            opened = replace(opened, caveats=(*opened.caveats, *remarks_on_count(ntfs_volume)))
        yield opened
        following = towards[len(opened.path) :][:1]
        if parts := [part for part in opened.parts if (part.name,) == following]:
            waiting.append((opened, parts[0]))
            continue
        yield from _other_readings(opened, options)
        if ntfs_volume and options.shadow_copies:
            yield from _shadow_copies(opened.path, ntfs_volume, following)
        waiting += [(opened, part) for part in reversed(opened.parts)]


def _shadow_copies(path: tuple[str, ...], volume: Device, only: tuple[str, ...]) -> list[Opened]:
    """They need nothing of the live file system. If they cannot be numbered, none gets a name."""
    try:
        with parsing():
            copies = shadow_copies(volume)
    except Unreadable as error:
        return [Opened((*path, "shadows"), None, problem=error, unpreserved=Intervals())]
    return [_open_copy((*path, each.name), each) for each in copies if only in ((), (each.name,))]


def _open_copy(path: tuple[str, ...], copy: ShadowCopy) -> Opened:
    blank = Opened(path, None, "ntfs", caveats=(copy.remark,), unpreserved=copy.unpreserved)
    if isinstance(device := copy.device, Unreadable):
        return replace(blank, problem=device)
    blank = replace(blank, device=device)
    if device.missing:
        gap = Caveat(f"{size_text(device.missing.total)} of it would lie outside the volume")
        blank = replace(blank, is_shared=True, caveats=(copy.remark, gap))

    def open_() -> FileSystem:
        mended = next((each for format_, each in recognise(device) if format_ is ntfs.FORMAT), None)
        return CopiedNtfs(mended or device, copy.unpreserved, device.missing)

    return _open_system(blank, open_)


def _other_readings(opened: Opened, options: VolumeOptions) -> Iterator[Opened]:
    """The other file systems and trees in the same bytes, as on a hybrid or multi-session disc."""
    device = opened.device
    if device is None or opened.format is None or opened.is_layer or opened.is_shared:
        return

    def blank(name: str) -> Opened:
        return Opened((*opened.path, name), device, is_shared=True, is_other_reading=True)

    readings = [opened]
    for rival in opened.rivals:
        other = blank(rival[0].family.lower().replace(" ", ""))
        if is_hybrid_disc([(opened.format, device), rival]):
            readings.append(_open_as(other, *rival, options))
        elif rival[0] is iso.FORMAT:  # writing a disc's image erases every header before its own
            problem = Unsupported("it holds the remains of an earlier ISO 9660 file system")
            readings.append(replace(other, kind=rival[0].family, problem=problem))
        elif rival[0].open:
            other = replace(other, caveats=(_ambivalence(opened.format),))
            readings.append(_open_as(other, *rival, options))
    yield from readings[1:]
    for kind in foreign_kinds(device.peek):
        if kind == "UDF" and opened.format is not iso.FORMAT and not has_udf_anchor(device.peek):
            continue  # only its mark has outlasted the formatting
        yield replace(blank(kind.lower().replace(" ", "")), kind=kind, problem=_foreign(kind))
    for reading in readings:
        try:
            with parsing():
                for tree in reading.system.other_trees() if reading.system else ():
                    other = replace(blank(tree.name), kind=reading.kind, problem=tree.problem)
                    yield _open_system(other, tree.open) if tree.open else other
        except Unreadable as error:
            yield replace(blank("more"), kind=reading.kind, problem=error)


def _foreign(kind: str) -> Unreadable:
    return Unsupported(f"it holds {kind}, which gffs cannot read")


def _ambivalence(other: Format) -> Caveat:
    text = f"its bytes also hold {other.family}, and either may have overwritten the other"
    return Caveat(text, concerns_files=True)


def _open(parent: Opened | None, part: Part, options: VolumeOptions) -> Opened:
    device, path = part.device, (*(parent.path if parent else ()), part.name)
    blank = Opened(path, device, part.kind, label=part.label, caveats=part.caveats)
    if device is None or part.problem:
        return replace(blank, problem=part.problem)
    if part.open and parent:
        return _open_system(replace(blank, kind=parent.kind, is_shared=True), part.open)
    if len(path) > _DEEPEST:
        return replace(blank, problem=Unsupported(f"it lies under over {_DEEPEST} other volumes"))
    if (member := find_member(device)) and not member.is_plain:
        return _open_layer(replace(blank, kind=member.kind), partial(open_member, device, member))
    if encrypted := encrypted_format(device):
        return _open_as(blank, encrypted, device, options)
    if kind := enclosing_kind(device.peek):
        return replace(blank, kind=kind, problem=_foreign(kind))
    opened = _open_content(blank, device, part, options)
    if part.purpose and part.purpose.may_be_spread and (opened.system or opened.layer):
        return _if_contiguous(blank, opened, part.purpose)
    if not opened.kind and member:
        return replace(opened, kind=member.kind)
    if not opened.kind and is_drbd(device.peek, device.size):
        return replace(opened, kind="DRBD")
    if opened.format is iso.FORMAT and not part.has_own_table:
        return opened  # a hybrid disc's first partition may leave out its appended boot images
    return _checked_for_size(opened)


def _open_content(blank: Opened, device: Device, part: Part, options: VolumeOptions) -> Opened:
    found = without_remains(recognise(device))
    # A hybrid disc, undamaged, would have been read by its other tree.
    if found and not (found[0][0] is hfs.FORMAT and _may_hide_iso(found[0][1])):
        return _open_first(blank, found, options)
    if kind := " and ".join(foreign_kinds(device.peek)):
        return replace(blank, kind=kind, problem=_foreign(kind))
    if swap := swap_kind(device.peek):
        return replace(blank, kind=swap, problem=HoldsNoFiles(f"it is {swap}"), caveats=())
    if part.has_own_table and (table := find_nested_table(device, holds_something)):
        return _open_layer(replace(blank, kind=table.scheme), lambda: table)
    if device.is_lost(0, HEADERS_END):
        return replace(blank, problem=Unproven())
    if part.purpose and not part.purpose.holds_files:
        return replace(blank, problem=HoldsNoFiles(f"it is {part.purpose.text}"))
    if spare := next(by_spare_headers(device), None):
        return _open_as(replace(blank, caveats=(*blank.caveats, _BY_SPARE)), *spare, options)
    text = f"it is {part.purpose.text}" if part.purpose else "it holds nothing that gffs knows"
    return replace(blank, problem=Unsupported(text))


def _open_first(blank: Opened, found: list[Reading], options: VolumeOptions) -> Opened:
    (format_, device), *rivals = found
    doubts = (_ambivalence(each) for each, _ in rivals if iso.FORMAT not in (format_, each))
    blank = replace(blank, rivals=tuple(rivals), caveats=(*blank.caveats, *doubts))
    opened = _open_as(blank, format_, device, options)
    if isinstance(opened.problem, Malformed):
        if spare := next(by_spare_headers(device, (format_,)), None):
            return _open_as(replace(blank, caveats=(*blank.caveats, _BY_SPARE)), *spare, options)
        if (swap := swap_kind(device.peek)) and format_.owns_first_sector:  # mkswap may spare that
            return Opened(blank.path, device, swap, problem=HoldsNoFiles(f"it is {swap}"))
    return opened


def _if_contiguous(blank: Opened, opened: Opened, purpose: Purpose) -> Opened:
    """The database that tells where a dynamic volume's parts lie is not read."""
    assert blank.device
    try:
        end = end_of_contiguous_ntfs(blank.device)
    except Unreadable as error:
        return replace(blank, kind=opened.kind, problem=error)
    if end is None:
        problem = Unsupported(f"it is {purpose.text}, and its volume may be spanned or striped")
        return replace(blank, kind=opened.kind, problem=problem)
    if (rest := blank.device.slice(end, blank.device.size)).size <= _ALIGNMENT:
        return opened
    problem = Unsupported(f"it is the rest of {purpose.text}, and may hold further volumes")
    return replace(opened, parts=(Part("rest", rest, problem=problem),))


def _checked_for_size(opened: Opened) -> Opened:
    if opened.system is None or opened.device is None or opened.format in SIZE_CHECKING_FORMATS:
        return opened
    missing = opened.system.size - opened.device.size
    if missing <= (_RUN_OUT if opened.format is iso.FORMAT else 0):
        return opened
    text = f"its file system is {missing:,} bytes larger than the volume that holds it"
    return replace(opened, caveats=(*opened.caveats, Caveat(text, concerns_files=True)))


def _may_hide_iso(device: Device) -> bool:
    first, second = iso.FORMAT.header
    return iso.may_be_hidden(device) and (
        iso.FORMAT.matches(device, second) or hfs.may_be_hybrid(device, first)
    )


def _open_as(blank: Opened, format_: Format, device: Device, options: VolumeOptions) -> Opened:
    blank = replace(blank, kind=format_.family, format=format_)
    if format_.open:
        return _open_system(blank, partial(format_.open, device, options))
    assert format_.split
    return _open_layer(blank, partial(format_.split, device, options))


def _open_system(blank: Opened, open_: Callable[[], FileSystem]) -> Opened:
    try:
        with parsing():
            system = open_()
    except Unreadable as error:
        return replace(blank, problem=error)
    label, caveats = system.label or blank.label, (*blank.caveats, *system.caveats)
    return replace(blank, kind=system.name, system=system, label=label, caveats=caveats)


def _open_layer(blank: Opened, open_: Callable[[], Layer]) -> Opened:
    layer, problem = None, None
    parts: list[Part] = []
    try:
        with parsing():
            layer = open_()
            parts += layer.parts()
    except Unreadable as error:
        problem = error
    return replace(blank, layer=layer, parts=tuple(parts), problem=problem)
