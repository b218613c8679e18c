"""A VMDK: its descriptor, checked against each of its extents.

qemu never sees the descriptor itself, since it skips the lines that it does not understand. It gets
one that is written from the `extents` of the layer.
"""

from gffs.sources.containers import is_vmdk_descriptor
from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Extent, Layer, Parent, Refused
from gffs.sources.virtual.names import DiskFolder
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR, read_fields
from gffs.sources.virtual.vmdk_descriptor import Descriptor, ExtentLine, parse_descriptor
from gffs.sources.virtual.vmdk_sparse import (
    COWD_MAGIC,
    HOSTED_MAGIC,
    SESPARSE_MAGIC,
    CutExtent,
    UnusableExtent,
    read_sparse_extent,
)

_LONGEST_DESCRIPTOR = 4 << 20
_NO_PARENT = 0xFFFFFFFF
_FLAT_TYPES = ("FLAT", "VMFS")
_SPARSE_TYPES = ("SPARSE", "VMFSSPARSE", "SESPARSE")
_DEVICE_TYPES = ("VMFSRAW", "VMFSRDM")
_RIGHT_PARENT = "use the parent as it was when the snapshot was taken"


def describe(file: Source, folder: DiskFolder) -> Layer:
    layer = Layer(file, "vmdk", size=0)
    magic, capacity, text_sector, text_sectors = read_fields(file, "<4s8xQ8xQQ")
    is_extent = magic in (HOSTED_MAGIC, COWD_MAGIC, SESPARSE_MAGIC)
    if not is_extent and not is_vmdk_descriptor(read_zero_filled(file, 0, SECTOR)):
        return layer.mark_unreadable("it has no VMDK descriptor")
    text = b""
    if not is_extent:
        text = _read_text(layer, 0, file.size)
    elif magic == HOSTED_MAGIC and text_sector:
        text = _read_text(layer, text_sector * SECTOR, text_sectors * SECTOR)
    descriptor = parse_descriptor(text)
    _take_settings(layer, descriptor)
    lines = [line for line in descriptor.extents if line.sectors]
    for line in lines:
        _require_known(file, line)
    if is_extent and not lines:
        _add_sparse(layer, file, None, is_last=True)
        layer.add_flaw(
            "it is a sparse extent without a descriptor",
            "name the descriptor, which is the small .vmdk file that lists the extents",
        )
    elif is_extent and capacity and len(lines) == 1:  # it names itself, maybe by a former name
        _add_sparse(layer, file, lines[0].sectors, is_last=True)
    else:
        for line in lines:
            _add_extent(layer, line, descriptor, folder, line is lines[-1])
    if not layer.extents or (layer.size or 0) >= LARGEST_DISK:
        return layer.mark_unreadable("it describes no extent that can be read")
    return layer


def check_parent(child: Layer, expected: Parent, parent: Layer) -> None:
    if None not in (expected.content_id, parent.content_id) and (
        expected.content_id != parent.content_id
    ):
        parent.add_flaw(
            f"its CID is {parent.content_id:08x} and {child.file.name} expects "
            f"{expected.content_id:08x}, so it is another parent or has been written to",
            _RIGHT_PARENT,
        )
    if parent.size != child.size:
        text = f"its disk has {child.size:,} bytes, and that of its parent has {parent.size:,}"
        child.doubts.add(child.file.name, text, _RIGHT_PARENT)


def _read_text(layer: Layer, offset: int, length: int) -> bytes:
    stored = read_zero_filled(layer.file, offset, min(length, _LONGEST_DESCRIPTOR))
    text, _, rest = stored.partition(b"\0")
    if len(text) == _LONGEST_DESCRIPTOR:
        raise Refused(layer.file, "its descriptor is too long to be read")
    # An embedded descriptor may be followed by what is left of a longer one.
    if offset == 0 and parse_descriptor(rest.replace(b"\0", b"\n")).extents:
        layer.add_flaw("its descriptor is interrupted by zeros")
    return text


def _take_settings(layer: Layer, descriptor: Descriptor) -> None:
    settings = descriptor.settings
    if any(key.startswith("encryption.") for key in settings):
        raise Refused(layer.file, "it is an encrypted VMDK", "decrypt a copy of it with VMware")
    if descriptor.bad_lines:
        layer.add_flaw(f"line {descriptor.bad_lines[0]} of its descriptor is not understood")
    layer.content_id = descriptor.content_id("cid")
    parent_id = descriptor.content_id("parentcid")
    if name := settings.get("parentfilenamehint"):
        layer.parent = Parent(descriptor.spellings(name), "vmdk", parent_id)
    elif parent_id not in (None, _NO_PARENT) and any(
        line.type in _SPARSE_TYPES for line in descriptor.extents
    ):
        layer.parent = Parent(())


def _require_known(file: Source, line: ExtentLine) -> None:
    if line.access == "NOACCESS":
        raise Refused(file, "it has a NOACCESS extent, whose content is not defined")
    if line.type in _DEVICE_TYPES:
        problem = f"it has a {line.type} extent, which maps a device and holds no data"
        raise Refused(file, problem, "acquire that device instead")
    if line.type not in ("ZERO", *_FLAT_TYPES, *_SPARSE_TYPES):
        raise Refused(file, f"it has an extent of the type {line.type}, which is not known")
    if line.type in _SPARSE_TYPES and line.first_sector:
        raise Refused(file, f"it has a {line.type} extent at an offset, which is not read")


def _append(layer: Layer, extent: Extent) -> None:
    layer.extents.append(extent)
    layer.size = (layer.size or 0) + extent.sectors * SECTOR


def _append_lost(layer: Layer, sectors: int) -> None:
    if sectors > 0:
        start = layer.size or 0
        layer.lost.append((start, start + sectors * SECTOR))
        _append(layer, Extent(sectors))


def _add_extent(
    layer: Layer, line: ExtentLine, descriptor: Descriptor, folder: DiskFolder, is_last: bool
) -> None:
    if line.type == "ZERO":
        _append(layer, Extent(line.sectors))
    elif not line.name:
        layer.add_flaw(f"its descriptor names no file for a {line.type} extent")
        _append_lost(layer, line.sectors)
    elif (file := folder.open(layer, descriptor.spellings(line.name), "extent")) is None:
        _append_lost(layer, line.sectors)
    else:
        layer.files.append(file)
        if line.type in _FLAT_TYPES:
            _add_flat(layer, file, line)
        else:
            _add_sparse(layer, file, line.sectors, is_last)


def _add_flat(layer: Layer, file: Source, line: ExtentLine) -> None:
    start, length = layer.size or 0, line.sectors * SECTOR
    if (held := max(0, file.size - line.first_sector * SECTOR)) < length:
        layer.add_cut(file, [(start + held, start + length)])
    _append(layer, Extent(line.sectors, "FLAT", file, line.first_sector))


def _add_sparse(layer: Layer, file: Source, sectors: int | None, is_last: bool) -> None:
    """`sectors` is the length that the descriptor gives it. qemu goes by the extent's header."""
    try:
        sparse = read_sparse_extent(file)
    except UnusableExtent as error:
        if isinstance(error, CutExtent):
            layer.add_cut(file)
        else:
            layer.flaws.add(file.name, str(error))
        _append_lost(layer, sectors or 0)
        return
    sectors = sectors or sparse.sectors
    # The capacity in the header should be whole grains, so it may be rounded up from the disk's.
    is_rounded_up = is_last and 0 < sparse.sectors - sectors < sparse.grain_sectors
    if sparse.sectors != sectors and not is_rounded_up:
        text = f"this extent has {sparse.sectors:,} sectors, and the descriptor gives {sectors:,}"
        layer.flaws.add(file.name, text)
    if sparse.sectors > sectors and not is_last:  # it would displace all that follow
        _append_lost(layer, sectors)
        return
    if sparse.sectors == sectors and sectors % sparse.grain_sectors and not is_last:
        raise Refused(file, "this extent ends inside a grain, so qemu would misread the next one")
    if sparse.is_cut:
        origin = layer.size or 0
        layer.add_cut(file, [(origin + start, origin + stop) for start, stop in sparse.lost])
    _append(layer, Extent(sparse.sectors, sparse.type, file, has_footer=sparse.has_footer))
    _append_lost(layer, sectors - sparse.sectors)
    if is_rounded_up:
        layer.slack = (sparse.sectors - sectors) * SECTOR
        layer.size = (layer.size or 0) - layer.slack
