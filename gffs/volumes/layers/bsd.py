"""The BSD disklabel. It follows `<sys/disklabel.h>` of 4.4BSD and FreeBSD."""

from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.layers.partition_table import SECTOR, PartitionTable, Row, numbered
from gffs.volumes.layers.partition_types import BOOT_CODE, SWAP, WHOLE_DISK
from gffs.volumes.structs import StructLayout

_DISKMAGIC = 0x82564557
_PARTITION_OFFSETS = range(148, 148 + 16 * 16, 16)
_RAW_PART = 2
_FS_UNUSED = 0
_PURPOSES = {1: SWAP, 13: BOOT_CODE}


class Disklabel(NamedTuple):
    d_magic: Annotated[int, 0, "I"]
    d_magic2: Annotated[int, 132, "I"]
    d_npartitions: Annotated[int, 138, "H"]


class LabelPartition(NamedTuple):
    p_size: Annotated[int, 0, "I"]
    p_offset: Annotated[int, 4, "I"]
    p_fstype: Annotated[int, 12, "B"]


_LAYOUTS = [(StructLayout(Disklabel, each), StructLayout(LabelPartition, each)) for each in "<>"]


def read_bsd(device: Device) -> PartitionTable | None:
    raw = device.peek(SECTOR, SECTOR)
    for label_layout, layout in _LAYOUTS:
        label = label_layout.parse(raw)
        if label.d_magic == label.d_magic2 == _DISKMAGIC:
            entries = [layout.parse(raw, at) for at in _PARTITION_OFFSETS[: label.d_npartitions]]
            # A label within an MBR partition counts from the start of the disk, as `c` shows.
            origin = entries[_RAW_PART].p_offset if len(entries) > _RAW_PART else 0
            rows = [
                _row(each, origin) for each in entries if each.p_size and each.p_offset >= origin
            ]
            partitions = numbered([Row.meta(SECTOR, SECTOR), *rows])
            return PartitionTable("BSD", device, partitions, Intervals([SECTOR], [2 * SECTOR]))
    return None


def _row(entry: LabelPartition, origin: int) -> Row:
    is_raw = (entry.p_offset, entry.p_fstype) == (origin, _FS_UNUSED)
    purpose = WHOLE_DISK if is_raw else _PURPOSES.get(entry.p_fstype)
    return Row((entry.p_offset - origin) * SECTOR, entry.p_size * SECTOR, purpose=purpose)
