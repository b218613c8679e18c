"""Finds out what a volume holds, and opens the stack of layers and file systems in it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Unproven, Unreadable, Unsupported, parsing
from gffs.volumes.filesystems.apple import apfs, hfs
from gffs.volumes.filesystems.ext import recovery as ext
from gffs.volumes.filesystems.fat import exfat, fat
from gffs.volumes.filesystems.iso import volume as iso
from gffs.volumes.filesystems.ntfs import volume as ntfs
from gffs.volumes.filesystems.xfs import volume as xfs
from gffs.volumes.interface import Caveat, FileSystem, Format, Layer, Part
from gffs.volumes.layers import lvm
from gffs.volumes.layers.partition_table import PartitionTable
from gffs.volumes.layers.tables import find_nested_table, find_tables
from gffs.volumes.options import VolumeOptions
from gffs.volumes.signatures import foreign_kinds, swap_kind

FORMATS = (
    *(lvm.FORMAT, ntfs.FORMAT, exfat.FORMAT, xfs.FORMAT, apfs.FORMAT),
    *(fat.FORMAT, ext.FORMAT, iso.FORMAT, hfs.FORMAT),
)
"""Where the headers of several match, the first is the one that a volume is read as."""

HEADERS_END = max(each.header[1] for each in FORMATS)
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
    """Its `device` is that of a container, which it shares with other file systems."""

    caveats: tuple[Caveat, ...] = ()

    @property
    def is_layer(self) -> bool:
        """Also if the layer cannot be read."""
        return self.layer is not None or bool(self.format and self.format.split)


@dataclass(frozen=True)
class DiskLayout:
    """The partition tables of a whole disk. Disks keep remains of earlier ones."""

    table: PartitionTable | None
    earlier_tables: list[PartitionTable]
    is_volume: bool
    """The disk is itself a volume. A hybrid disc is one, and has a table too."""


def recognise(device: Device) -> list[tuple[Format, Device]]:
    """The formats whose headers it has, each with a device on which a lost header has its copy."""
    found = [(each, device) for each in FORMATS if each.matches(device, each.header[0])]
    if found and not device.is_lost(*found[0][0].header):
        return found
    for each in FORMATS:
        start, stop = each.header
        for copy in each.header_copies(device) if device.is_lost(start, stop) else ():
            if copy > 0 and each.matches(device, copy):
                return [(each, device.with_spare(each.header, copy, stop - start))]
    return found


def holds_something(device: Device) -> bool:
    return bool(recognise(device) or foreign_kinds(device.peek) or swap_kind(device.peek))


def read_layout(disk: Device) -> DiskLayout:
    formats = [each for each, _ in recognise(disk)]
    if any(each.owns_first_sector for each in formats):
        return DiskLayout(None, find_tables(disk, holds_something, is_boot_sector=True), True)
    if not (tables := find_tables(disk, holds_something)):
        return DiskLayout(None, [], True)
    is_volume = bool(formats) and all(each.offset for each in tables[0].partitions)
    return DiskLayout(tables[0], tables[1:], is_volume)


def open_stack(top: Part, options: VolumeOptions) -> Iterator[Opened]:
    """A volume, and then all that lie within it, each before its own parts."""
    waiting: list[tuple[Opened | None, Part]] = [(None, top)]
    while waiting:
        yield (opened := _open(*waiting.pop(), options))
        yield from _other_readings(opened, options)
        waiting += [(opened, part) for part in reversed(opened.parts)]


def _other_readings(opened: Opened, options: VolumeOptions) -> Iterator[Opened]:
    """The other file systems and trees in the same bytes, as on a hybrid or multi-session disc."""
    device = opened.device
    if device is None or opened.format is None or opened.is_layer or opened.is_shared:
        return

    def blank(name: str) -> Opened:
        return Opened((*opened.path, name), device, is_shared=True, is_other_reading=True)

    readings = [opened]
    for format_, readable in recognise(device)[1:]:
        name = format_.family.lower().replace(" ", "")
        readings += [_open_as(blank(name), format_, readable, options)] if format_.open else []
    yield from readings[1:]
    for kind in foreign_kinds(device.peek):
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


def _open(parent: Opened | None, part: Part, options: VolumeOptions) -> Opened:
    device = part.device
    blank = Opened((*(parent.path if parent else ()), part.name), device, label=part.label)
    blank = replace(blank, caveats=part.caveats)
    if device is None or part.problem:
        return replace(blank, problem=part.problem)
    if part.open and parent:
        return _open_system(replace(blank, kind=parent.kind, is_shared=True), part.open)
    if len(blank.path) > _DEEPEST:
        return replace(blank, problem=Unsupported(f"it lies under over {_DEEPEST} other volumes"))
    foreign = foreign_kinds(device.peek)
    found = [] if "BitLocker" in foreign else recognise(device)  # To Go starts with a FAT
    # A hybrid disc, undamaged, would have been read by its other tree.
    if found and not (found[0][0] is hfs.FORMAT and _may_hide_iso(found[0][1])):
        return _open_as(blank, *found[0], options)
    if swap := swap_kind(device.peek):
        return replace(blank, kind=swap, problem=HoldsNoFiles(f"it is {swap}"), caveats=())
    if kind := " and ".join(foreign):
        return replace(blank, kind=kind, problem=_foreign(kind))
    if part.has_own_table and (table := find_nested_table(device, holds_something)):
        return _open_layer(replace(blank, kind=table.scheme), lambda: table)
    if device.is_lost(0, HEADERS_END):
        return replace(blank, problem=Unproven())
    if purpose := part.purpose:
        error = Unsupported if purpose.holds_files else HoldsNoFiles
        return replace(blank, problem=error(f"it is {purpose.text}"))
    return replace(blank, problem=Unsupported("it holds nothing that gffs knows"))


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
    return _open_layer(blank, partial(format_.split, device))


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
