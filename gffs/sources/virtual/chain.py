"""The backing chain of a virtual disk. Each file is checked here, before qemu sees any of them."""

import os

from gffs.sources.containers import virtual_format
from gffs.sources.local.raw import RawSource
from gffs.sources.sectors import read_head_and_tail
from gffs.sources.source import Source
from gffs.sources.virtual import dmg, qcow, vdi, vhd, vhdx, vmdk
from gffs.sources.virtual.layer import Extent, Layer, Parent, Refused
from gffs.sources.virtual.names import DiskFolder
from gffs.sources.virtual.tables import SECTOR
from gffs.text import printable

_MAX_DEPTH = 64
_SINGLE_FILE_FORMATS = {
    "vpc": vhd.describe,
    "vhdx": vhdx.describe,
    "vdi": vdi.describe,
    "dmg": dmg.describe,
}
_OTHER_FORMATS = {
    b"QED\0": "qed",
    b"WithoutFreeSpace": "parallels",
    b"WithouFreSpacExt": "parallels",
}


def read_chain(path: str, format_: str, uncached: bool) -> list[Layer]:
    """The layers from the top down. A lost parent is replaced by a layer that is all lost."""
    folder = DiskFolder(path)
    top = RawSource(os.path.realpath(path), keep_open=False, uncached=uncached)
    layers = [_describe(top, format_, folder)]
    while (child := layers[-1]).parent and child.is_readable:
        layers.append(_parent_layer(child, child.parent, folder))
        if len(layers) > _MAX_DEPTH:
            raise Refused(
                layers[0].file, f"its backing chain loops, or has more than {_MAX_DEPTH} files"
            )
    return layers


def _describe(file: Source, format_: str, folder: DiskFolder) -> Layer:
    if format_ in ("qcow", "qcow2"):
        return qcow.describe(file, folder)
    if format_ == "vmdk":
        return vmdk.describe(file, folder)
    if format_ == "raw":
        return Layer(file, "raw", file.size)
    if format_ not in _SINGLE_FILE_FORMATS:
        raise Refused(
            file, f"this backing file has the format {printable(format_)}, which is not read"
        )
    return _SINGLE_FILE_FORMATS[format_](file)


def _detect_format(file: Source) -> str:
    head, tail = read_head_and_tail(file)
    for signature, format_ in _OTHER_FORMATS.items():
        if head.startswith(signature):
            return format_
    return virtual_format(head, tail) or "raw"


def _parent_layer(child: Layer, parent: Parent, folder: DiskFolder) -> Layer:
    if not parent.names:
        child.add_flaw("it holds the changes to a parent, and does not name that parent")
        return _lost_parent(child)
    if (file := folder.open(child, parent.names, "backing file")) is None:
        return _lost_parent(child)
    layer = _describe(file, parent.format or _detect_format(file), folder)
    if not layer.is_readable:
        stand_in = _lost_parent(child)
        stand_in.flaws, stand_in.files = layer.flaws, [file, *layer.files]
        return stand_in
    if child.driver == "vmdk":
        vmdk.check_parent(child, parent, layer)
    elif layer.driver == "raw" and (layer.size or 0) < (child.size or 0):
        # A raw file does not state its size, and an overlay may be larger than its backing file.
        child.notices.append(
            f"{file.name} is shorter than the disk of {child.file.name}, which it backs; "
            "the rest is read as zeros, which is right unless it was cut short"
        )
    return layer


def _lost_parent(child: Layer) -> Layer:
    """It is a VMDK because that can back every format, and a VMDK accepts no other."""
    size = child.size or 0
    extent = Extent(max(1, -(-size // SECTOR)))
    return Layer(child.file, "vmdk", size, lost=[(0, size)], extents=[extent])
