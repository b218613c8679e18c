"""What the attributes of a file own, and what the loss of each would cost."""

from collections.abc import Iterable, Iterator

from gffs.volumes.filesystems.ntfs import layout
from gffs.volumes.filesystems.ntfs.index import I30
from gffs.volumes.filesystems.ntfs.mft import Mft
from gffs.volumes.filesystems.ntfs.records import Attribute, File, first_piece
from gffs.volumes.filesystems.ntfs.streams import compression_unit
from gffs.volumes.footprints import Allocation, Role

_VITAL_FILES = layout.FILE_ATTRDEF, layout.FILE_BITMAP, layout.FILE_UPCASE
"""The MFT is not among them, since it is a `Structure` too."""
_MAPS = layout.AT_ATTRIBUTE_LIST, layout.AT_BITMAP, layout.AT_REPARSE_POINT


def record_allocation(mft: Mft, numbers: Iterable[int]) -> Allocation:
    size = mft.record_size
    places = (mft.table.sources(number * size, (number + 1) * size) for number in numbers)
    return Allocation.describing(place for each in places for place in each)


def attribute_allocations(mft: Mft, file: File) -> Iterator[Allocation]:
    non_resident: dict[tuple[int, str], list[Attribute]] = {}
    for each in file.attributes:
        if each.non_resident:
            non_resident.setdefault((each.type, each.name), []).append(each)
        elif each.type == layout.AT_DATA:
            value = 0, each.record * mft.record_size + each.offset, each.size
            yield Allocation(Role.CONTENT, mft.table.beneath([value]), each.size, each.name)
    for pieces in non_resident.values():
        head, runs = first_piece(pieces), [mft.runs(piece) for piece in pieces]
        # If the piece with the size is lost, nothing can be called slack.
        size = max(end for _, end in runs) if head.lowest_vcn else head.size
        extents, role = [run for each, _ in runs for run in each], _role(file.records[0], head)
        name = None if role is Role.DIRECTORY else head.name
        unit = compression_unit(mft, head) if head.type == layout.AT_DATA else 0
        yield Allocation(role, extents, size, name, unit)


def _role(inode: int, attribute: Attribute) -> Role:
    if attribute.type == layout.AT_INDEX_ALLOCATION:
        return Role.DIRECTORY if attribute.name == I30 else Role.SYSTEM
    if attribute.type != layout.AT_DATA:
        return Role.MAP if attribute.type in _MAPS else Role.RECORD
    if inode in _VITAL_FILES:
        return Role.VITAL
    return Role.SYSTEM if inode < layout.FILE_FIRST_USER else Role.CONTENT
