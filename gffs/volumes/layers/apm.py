"""The Apple partition map. It follows Inside Macintosh: Devices, chapter 3, "SCSI Manager"."""

from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed
from gffs.volumes.layers.partition_table import PartitionTable, Row, first_lost, numbered
from gffs.volumes.layers.partition_types import apm_purpose
from gffs.volumes.structs import StructLayout

_SIGNATURE = b"PM"
_BLOCK_SIZES = (512, 1024, 2048, 4096)
_MOST_ENTRIES = 1024


class MapEntry(NamedTuple):
    pmSig: Annotated[bytes, 0, "2s"]
    pmMapBlkCnt: Annotated[int, 4, "I"]
    pmPyPartStart: Annotated[int, 8, "I"]
    pmPartBlkCnt: Annotated[int, 12, "I"]
    pmPartName: Annotated[bytes, 16, "32s"]
    pmParType: Annotated[bytes, 48, "32s"]
    pmPartStatus: Annotated[int, 88, "I"]


_ENTRY = StructLayout(MapEntry, ">")


def read_apm(device: Device) -> PartitionTable | None:
    """The map starts in block 1, so the place of its first entry gives the size of a block."""
    for block in _BLOCK_SIZES:
        first = _ENTRY.peek(device, 2 * block if device.is_lost(block, block + 512) else block)
        if first.pmSig == _SIGNATURE:
            break
    if first.pmSig != _SIGNATURE or not 0 < (count := first.pmMapBlkCnt) <= _MOST_ENTRIES:
        return None
    rows, problem = [], None
    for number in range(1, count + 1):
        entry = _ENTRY.peek(device, number * block)
        if entry.pmSig != _SIGNATURE:
            problem = Malformed(f"entry {number} of its Apple partition map has no signature")
        elif entry.pmPartBlkCnt:
            place = entry.pmPyPartStart * block, entry.pmPartBlkCnt * block
            purpose, label = apm_purpose(_text(entry.pmParType)), _text(entry.pmPartName)
            # `mmls` takes a status of 0 for free space. Mac OS and Linux go by the type.
            is_volume = entry.pmPartStatus != 0 or purpose is None
            rows.append(Row(*place, is_volume, purpose=purpose, label=label or None))
    partitions = numbered([*rows, Row.meta(block, count * block)])
    places = Intervals([block], [(count + 1) * block])
    lost_from = first_lost(device, places)
    return PartitionTable("APM", device, partitions, places, lost_from=lost_from, problem=problem)


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("mac-roman")
