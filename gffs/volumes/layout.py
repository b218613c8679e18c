"""The volumes at the top of a disk. Disks keep remains of earlier tables and file systems."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Unreadable, Unsupported, chain_deferring_errors
from gffs.volumes.filesystems.iso import volume as iso
from gffs.volumes.headers import DISC_FORMATS, Reading, State, holds_something, recognise, try_out
from gffs.volumes.interface import Caveat, Part, Purpose
from gffs.volumes.layers.mbr import GPT_PROTECTIVE, is_plausible, records_at
from gffs.volumes.layers.md import KIND as LINUX_RAID
from gffs.volumes.layers.md_mirror import Mirror
from gffs.volumes.layers.partition_table import Partition, PartitionTable
from gffs.volumes.layers.tables import find_tables
from gffs.volumes.members import find_member, member_problem
from gffs.volumes.signatures import enclosing_kind

_WHOLE_DISK = "0"
_SHORTEST_TRACK = 32 * 512
_DISC_PADDING = 1 << 20  # a hybrid disc's table may be rounded up to a cylinder of this size
_IN_DISC = Purpose("a stretch of the disc's ISO 9660 file system")
_SECOND_TABLE = Caveat(
    "only a partition table that is not in force names it", is_gap=False, concerns_files=True
)


@dataclass(frozen=True)
class DiskLayout:
    disk: Device
    table: PartitionTable | None
    earlier_tables: list[PartitionTable]
    is_volume: bool
    """The disk is itself a volume. A hybrid disc is one, and has a table too."""
    raid: str | None = None
    """The kind of array, if the disk holds only a share of its data."""
    is_mirror: bool = False
    """The disk is a volume that holds an array. Its table, if any, contradicts that."""

    def parts(self) -> Iterator[Part]:
        """Yields all that it can, and then raises if any may be missing."""
        if self.raid:
            yield Part(_WHOLE_DISK, self.disk, problem=member_problem(self.raid), kind=self.raid)
            yield from self._partitions_of_member(self.raid)
            return
        if self.is_mirror:
            yield Part(_WHOLE_DISK, self.disk)
            yield from self._partitions_of_member(LINUX_RAID)
            return
        whole, disc_end = Part(_WHOLE_DISK, self.disk), 0
        covered = self.table.covered() if self.table else Intervals([0], [self.disk.size])
        for reading in recognise(self.disk)[:1] if self.table else ():
            state, system = try_out(*reading)
            end = system.size if system else self.disk.size
            if self.is_volume and self._has_replaced(reading, end):
                whole = _as_remains(whole, reading[0].family, state)
            elif system:
                covered |= Intervals([0], [end])
                disc_end = end if reading[0] is iso.FORMAT else 0
        if self.is_volume:
            yield whole
        in_force: Iterable[Part] = ()
        if self.table:
            partitions = [_in_disc(each, disc_end) for each in self.table.partitions]
            in_force = replace(self.table, partitions=partitions).parts()
        yield from chain_deferring_errors([in_force, self._parts_of_earlier_tables(covered)])

    def _partitions_of_member(self, raid: str) -> Iterator[Part]:
        if table := self.table:
            problem = Unsupported(f"it lies on a member of an array ({raid})")
            for each in table.partitions:
                yield replace(table.part(each), problem=problem, caveats=())

    def _has_replaced(self, reading: Reading, end: int) -> bool:
        """Whether partitions were made over the disk's own file system, which ends at `end`.

        Formatting a whole disk erases its first sector, so a table there is the later of the two.
        """
        if self.table is None or self.table.scheme not in ("MBR", "GPT"):
            return False
        for each in self.table.partitions:
            device = self.disk.slice(each.offset, each.size)
            if each.offset < end and holds_something(device):
                if reading[0] is not iso.FORMAT:
                    return True
                # A hybrid disc has partitions too: its boot images, and other trees of its files.
                is_tree = any(format_ in DISC_FORMATS for format_, _ in recognise(device))
                if each.end > end + _DISC_PADDING and not is_tree:
                    return True
        return False

    def _parts_of_earlier_tables(self, covered: Intervals) -> Iterator[Part]:
        """Those that hold something, and start outside all volumes that are in force."""
        for table in self.earlier_tables:
            for each in table.partitions:
                if each.offset in covered or not each.offset:
                    continue
                part = replace(table.part(each), name=f"{table.scheme.lower()}{each.number}")
                if part.device and holds_something(part.device):
                    yield _as_earlier(part, each, covered)
                    covered |= Intervals([each.offset], [each.end])


def _in_disc(partition: Partition, disc_end: int) -> Partition:
    is_within = 0 < partition.offset < disc_end and partition.end <= disc_end + _DISC_PADDING
    return partition._replace(purpose=partition.purpose or _IN_DISC) if is_within else partition


def _as_remains(whole: Part, family: str, state: State) -> Part:
    error = Unsupported if state is State.ALIVE else HoldsNoFiles
    problem = error(f"it holds the remains of {family}, over which the partitions were made")
    return replace(whole, problem=problem, kind=family)


def _as_earlier(part: Part, partition: Partition, covered: Intervals) -> Part:
    if covered.touches(partition.offset, partition.end):
        problem = Unsupported(f"{_SECOND_TABLE.text}, and another volume overlaps it")
        return replace(part, problem=problem)
    return replace(part, caveats=(*part.caveats, _SECOND_TABLE))


def read_layout(disk: Device) -> DiskLayout:
    formats = [each for each, _ in recognise(disk)]
    tables = find_tables(disk, holds_something)
    has_boot_sector = any(each.owns_first_sector for each in formats)
    if (has_boot_sector or enclosing_kind(disk.peek)) and not _shares_first_sector(disk, tables):
        table, earlier = None, [each for each in tables if each.scheme == "GPT"]
    elif tables and tables[0].is_left_over and not records_at(disk, 0) and holds_something(disk):
        table, earlier = None, tables
    else:
        table, earlier = next(iter(tables), None), tables[1:]
    if (member := find_member(disk, is_whole_disk=True)) and not member.is_plain:
        if member.may_be_mirror:
            rival = _rival_of_mirror(table, Mirror(disk, member.at)) if table else None
            return DiskLayout(disk, rival, earlier, True, is_mirror=True)
        return DiskLayout(disk, table, earlier, True, member.kind)
    is_volume = not table or (bool(formats) and all(each.offset for each in table.partitions))
    return DiskLayout(disk, table, earlier, is_volume)


def _rival_of_mirror(table: PartitionTable, mirror: Mirror) -> PartitionTable | None:
    """mdadm spares an earlier table, and fdisk may spare an earlier superblock. So the partitions
    that may hold something other than the array must be named."""
    partitions = table.partitions
    with suppress(Unreadable):
        start, _ = mirror.array()
        devices = ((each, table.device.slice(each.offset, each.size)) for each in partitions)
        partitions = [
            each
            for each, device in devices
            if each.offset != start and (holds_something(device) or device.is_lost(0, 4096))
        ]
    return replace(table, partitions=partitions) if partitions else None


def _shares_first_sector(disk: Device, tables: list[PartitionTable]) -> bool:
    """Whether a table was written into a volume's first sector. Boot code must not pass for one,
    nor the entry by which some formatters describe the volume itself."""
    records = records_at(disk, 0)
    if not (tables and records and is_plausible(records)):
        return False
    if any(each.OSType == GPT_PROTECTIVE for each in records):
        return tables[0].scheme == "GPT"
    partitions = tables[0].partitions
    if tables[0].scheme != "MBR" or not all(each.offset for each in partitions):
        return False
    fits = all(_SHORTEST_TRACK <= each.offset < each.end <= disk.size for each in partitions)
    return fits or any(holds_something(disk.slice(each.offset, each.size)) for each in partitions)
