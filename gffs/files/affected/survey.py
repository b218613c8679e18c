"""Accounts for every damaged byte of a disk: its tables, its volumes, and what earlier ones left.

Space counts as unused only if no reading of the disk claims it. So volumes can overlap.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace

from gffs.files.affected.message_writer import MessageWriter, Pipe
from gffs.files.affected.owners import claim_rest, find_owners
from gffs.files.affected.protocol import AreaKind, Damage, Message
from gffs.files.affected.tracing import TracedFileSystem, TracingStorage
from gffs.files.listing import Volume
from gffs.intervals import END, Intervals
from gffs.volumes.detect import Opened, open_stack
from gffs.volumes.device import Device
from gffs.volumes.errors import Locked, Unproven, Unreadable, parsing
from gffs.volumes.footprints import MappedFileSystem
from gffs.volumes.headers import ENCRYPTED_FORMATS, HEADERS_END, holds_something, recognise
from gffs.volumes.interface import Part
from gffs.volumes.layers.partition_table import PartitionTable
from gffs.volumes.layout import DiskLayout, read_layout
from gffs.volumes.members import member_problem
from gffs.volumes.options import VolumeOptions
from gffs.volumes.signatures import foreign_kinds, swap_kind

_SPARE_HEADER = 4096  # NTFS keeps a copy of its boot sector just past its end
_MIB = 1 << 20
_TRACK = 63 * 512
_CYLINDER = 255 * _TRACK
_MOST_PROBES = 4096  # of each alignment in a gap


def survey(
    disk: Device, options: VolumeOptions, pipe: Pipe, damage: bytes, first_volume: int
) -> None:
    """The volumes before `first_volume` have been dealt with by a worker that failed."""
    _Survey(disk, options, pipe, Damage.decode(damage)).run(first_volume)


class _Survey:
    def __init__(self, disk: Device, options: VolumeOptions, pipe: Pipe, damage: Damage) -> None:
        self._options, self._pipe, self._damage = options, pipe, damage
        self._trace = TracingStorage(disk.storage, damage.touched)
        self._disk = Device(self._trace, disk.extents, disk.size)
        self._number = 0
        """The position of the current volume among those of the disk."""

    def run(self, first_volume: int) -> None:
        disk, layout = self._disk, read_layout(self._disk)
        volumes = [Volume(None, 0, disk.size, None)] if layout.is_volume else []
        volumes += _volumes_of(layout.table) if layout.table else []
        count, in_force = len(volumes), _covered(volumes)
        earlier = {v.offset: v for table in layout.earlier_tables for v in _volumes_of(table)}
        volumes += [v for v in earlier.values() if all(v.offset != w.offset for w in volumes)]
        self._account_for_tables(layout, in_force)
        volumes += self._lost_volumes(Intervals([0], [disk.size]) - _covered(volumes), disk.size)
        for self._number, volume in enumerate(volumes):  # it grows by what lies behind them
            end = volume.offset + volume.size
            if self._number < first_volume or not self._damage.touched.touches(volume.offset, end):
                continue
            device = disk.slice(volume.offset, volume.size)
            with closing(self._begin(volume, device)) as messages:
                if self._number >= count and not recognise(device):
                    _account_for_remains(messages, device.depending_on(in_force))
                    continue
            part = _part(layout, volume, device)
            behind = volume.offset + self._examine(volume, part) + _SPARE_HEADER
            if self._number < count:
                volumes += self._lost_volumes(Intervals([behind], [end]), end)

    def _begin(
        self, volume: Volume, device: Device, unpreserved: Intervals | None = None
    ) -> MessageWriter:
        """The row leaves at once, so that the parent knows where a crash has happened."""
        is_shadow_copy = unpreserved is not None
        self._pipe.add([Message.VOLUME, self._number, is_shadow_copy, *vars(volume).values()])
        self._pipe.flush()
        return MessageWriter(self._pipe, self._damage, device, volume, unpreserved)

    def _account_for_tables(self, layout: DiskLayout, in_force: Intervals) -> None:
        if (table := layout.table) is None:
            return
        messages = MessageWriter(self._pipe, self._damage, self._disk, None)
        places, touched = table.places | table.spare, self._damage.touched
        for other in layout.earlier_tables:
            places |= (other.places | other.spare) - in_force
        messages.claim(AreaKind.TABLE, touched & places)
        if self._damage.lost & table.places:
            messages.incomplete("its partition table is {lost}, so partitions may be missing")
        elif table.problem or table.unchained:
            if touched - places - in_force:
                messages.incomplete("its partition table is invalid, so partitions may be missing")
        elif table.knows_sector_size:
            messages.claim(AreaKind.UNPARTITIONED, touched - places - in_force)
        elif touched - places - in_force:
            messages.incomplete("no file system tells whether its sectors have 512 or 4,096 bytes")

    def _lost_volumes(self, gaps: Intervals, limit: int) -> Iterator[Volume]:
        """File systems that no table names, at the places where partitions usually start."""
        for start, stop in gaps:
            if not (damaged := self._damage.touched.within(start, stop)):
                continue
            end = damaged[-1][0] + 1
            starts = {start, *range(-(-start // _MIB) * _MIB, end, _MIB)[:_MOST_PROBES]}
            for cylinder in range(start // _CYLINDER * _CYLINDER, end, _CYLINDER)[:_MOST_PROBES]:
                starts |= {cylinder, cylinder + _TRACK}
            for at in sorted(at for at in starts if start <= at < end):
                self._pipe.advance()
                if at and holds_something(self._disk.slice(at, limit - at)):
                    yield Volume(None, at, limit - at, None)

    def _examine(self, top: Volume, part: Part) -> int:
        """Returns where its file systems end."""
        layers: list[tuple[Opened, Volume]] = []
        ends, accounted, kind = [], Intervals(), ""
        device, damaged = part.device, set[tuple[str, ...]]()
        assert device
        self._trace.met.clear()
        for opened in open_stack(part, self._options):
            own = opened.device or device
            if opened.unpreserved is not None:
                if opened.path[:-1] in damaged:
                    self._read_copy(opened, top, own)
                continue
            if not own.depending_on(self._damage.touched):
                continue
            damaged.add(opened.path)
            # All readings of the same bytes count as one volume here.
            name = "-".join(opened.path[1 : -1 if opened.is_other_reading else None])
            if opened.system or not opened.is_other_reading:
                kind = opened.kind.lower() if opened.system or opened.is_layer or name else ""
            volume = replace(top, filesystem=kind or None, name=name or None)
            if opened.is_layer:
                layers.append((opened, volume))
            elif _is_in_container(opened) and len(layers[-1][0].parts) == 1:
                layers[-1] = layers[-1][0], volume  # the container's space is all this volume's
            accounted |= own.all_sources(self._read(opened, volume, own))
            if opened.system and not name:
                ends.append(opened.system.size)
        for opened, volume in reversed(layers):
            assert opened.device
            with closing(self._begin(volume, opened.device)) as messages:
                self._account_for_layer(opened, messages, opened.device.depending_on(accounted))
            accounted |= opened.device.all_sources(messages.damage.touched)
        return max(ends, default=device.size)

    def _read(self, opened: Opened, volume: Volume, device: Device) -> Intervals:
        """Returns the damage that needs no other owner."""
        system, touched = opened.system, device.depending_on(self._damage.touched)
        if system and system.overlay:
            with closing(self._begin(volume, device)) as messages:  # what the overlay replaces
                shown = device.depending_on(system.overlay.all_sources(Intervals([0], [END])))
                messages.claim(AreaKind.METADATA, touched - shown)
            device = system.overlay
        with closing(self._begin(volume, device)) as messages:
            if opened.problem:
                _tell_problem(opened, volume, messages)
            for caveat in opened.caveats:
                if caveat.is_gap:
                    messages.incomplete("{subject}", caveat.text)
            if (
                opened.is_layer
                or opened.device is None
                or (_is_in_container(opened) and not system)
            ):
                return Intervals()
            if system is None:
                messages.claim(AreaKind.UNKNOWN, touched)
                return touched
            mapped = system if isinstance(system, MappedFileSystem) else None
            try:
                with parsing():
                    rest, free = find_owners(
                        mapped or TracedFileSystem(system, device, self._trace), messages
                    )
            except Unreadable as error:
                messages.incomplete("the parser failed on its file system: {why}", why=error)
                return touched
            if _is_in_container(opened):
                return touched - rest
            claim_rest(messages, rest if mapped else self._unread(messages, rest), free)
            return touched

    def _read_copy(self, opened: Opened, top: Volume, device: Device) -> None:
        """A shadow copy. The live volume has accounted for all of its sectors already."""
        volume = replace(top, filesystem=opened.kind or None, name="-".join(opened.path[1:]))
        with closing(self._begin(volume, device, opened.unpreserved)) as messages:
            if opened.problem:
                messages.incomplete("{why}", why=opened.problem)
            if not (messages.damage.touched and isinstance(opened.system, MappedFileSystem)):
                return
            for caveat in opened.caveats:
                if caveat.is_gap:
                    messages.incomplete("{subject}", caveat.text)
            try:
                with parsing():
                    claim_rest(messages, *find_owners(opened.system, messages))
            except Unreadable as error:
                messages.incomplete("the parser failed on its file system: {why}", why=error)

    def _unread(self, messages: MessageWriter, places: Intervals) -> Intervals:
        """Claims what a reader has read of them as metadata, and returns the rest."""
        read = messages.device.depending_on(Intervals.of(self._trace.met))
        messages.claim(AreaKind.METADATA, places & read)
        return places - read

    def _account_for_layer(self, opened: Opened, messages: MessageWriter, done: Intervals) -> None:
        rest, free = messages.damage.touched - done, Intervals()
        kind = AreaKind.TABLE if isinstance(opened.layer, PartitionTable) else AreaKind.METADATA
        if opened.layer:
            with suppress(Unreadable), parsing():
                for structure in opened.layer.structures():
                    messages.claim(kind, structure.places & rest)
                    rest -= structure.places
                free = opened.layer.free(rest)
        unknown = rest - free
        if opened.format not in ENCRYPTED_FORMATS:  # their search for a header reads data too
            unknown = self._unread(messages, unknown)
        if isinstance(opened.problem, Locked):  # that has been said, and explains it
            messages.claim(AreaKind.UNKNOWN, unknown)
            unknown = Intervals()
        claim_rest(messages, unknown | free, free)


def _is_in_container(opened: Opened) -> bool:
    return opened.is_shared and not opened.is_other_reading


def _tell_problem(opened: Opened, volume: Volume, messages: MessageWriter) -> None:
    problem = opened.problem
    if volume.name:
        messages.incomplete("{subject}: {why}", volume.name, problem)
    elif opened.format and opened.format.open:
        template = "its {subject} file system cannot be opened; {why}"
        messages.incomplete(template, opened.format.family, problem)
    elif opened.kind:
        messages.incomplete("{why}", why=problem)
    elif isinstance(problem, Unproven) or messages.damage.lost.touches(0, HEADERS_END):
        messages.incomplete("sectors at its start are {lost}, and no file system is recognised")
    else:
        messages.incomplete("it holds no file system that gffs can read")


def _account_for_remains(messages: MessageWriter, in_force: Intervals) -> None:
    """A volume that only an earlier table names, or none, and that gffs cannot read."""
    read = messages.device.peek
    if kinds := [each for each in (*foreign_kinds(read), swap_kind(read)) if each]:
        messages.claim(AreaKind.UNKNOWN, messages.damage.touched)
        messages.incomplete("it holds the remains of {subject}", " and ".join(kinds))
    elif outside := messages.damage.touched - in_force:
        messages.claim(AreaKind.UNKNOWN, outside)
        messages.incomplete("only an earlier table names it, and it holds no file system")


def _part(layout: DiskLayout, volume: Volume, device: Device) -> Part:
    """Unlike a tree of files, the survey also reads remains, and volumes that repeat others."""
    if layout.raid:
        return Part("", device, problem=member_problem(layout.raid), kind=layout.raid)
    partitions = layout.table.partitions if layout.table else []
    purpose = next((each.purpose for each in partitions if each.offset == volume.offset), None)
    is_first_partition = volume.partition is not None and not volume.offset
    return Part("", device, purpose=purpose, has_own_table=not is_first_partition)


def _volumes_of(table: PartitionTable) -> list[Volume]:
    end = table.device.size
    return [
        Volume(each.number, each.offset, min(each.end, end) - each.offset, None)
        for each in table.partitions
        if each.offset < end
    ]


def _covered(volumes: list[Volume]) -> Intervals:
    return Intervals.of((volume.offset, volume.offset + volume.size) for volume in volumes)
