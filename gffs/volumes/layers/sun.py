"""The Sun disk label, for SPARC and for x86. It follows `<sys/dklabel.h>` of Solaris."""

import struct
from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.layers.partition_table import SECTOR, PartitionTable, Row, numbered
from gffs.volumes.layers.partition_types import BOOT_CODE, SWAP
from gffs.volumes.structs import StructLayout

_DKL_MAGIC, _VTOC_SANE = 0xDABE, 0x600DDEEE
_V_BACKUP = 5
_PURPOSES = {1: BOOT_CODE, 3: SWAP, 0x82: SWAP}


class SparcLabel(NamedTuple):
    v_nparts: Annotated[int, 140, "H"]
    v_part: Annotated[bytes, 142, "32s"]
    v_sanity: Annotated[int, 188, "I"]
    dkl_nhead: Annotated[int, 436, "H"]
    dkl_nsect: Annotated[int, 438, "H"]
    dkl_map: Annotated[bytes, 444, "64s"]
    dkl_magic: Annotated[int, 508, "H"]


class X86Label(NamedTuple):
    v_sanity: Annotated[int, 12, "I"]
    v_nparts: Annotated[int, 30, "H"]
    v_part: Annotated[bytes, 72, "192s"]
    dkl_magic: Annotated[int, 508, "H"]


_SPARC, _X86 = StructLayout(SparcLabel, ">"), StructLayout(X86Label, "<")


def read_sun(device: Device) -> PartitionTable | None:
    sparc, x86 = _SPARC.peek(device, 0), _X86.peek(device, SECTOR)
    if (sparc.dkl_magic, sparc.v_sanity) == (_DKL_MAGIC, _VTOC_SANE):
        tags, places = (
            struct.iter_unpack(">2H", sparc.v_part),
            struct.iter_unpack(">2I", sparc.dkl_map),
        )
        slices = [
            (p_tag, dkl_cylno * sparc.dkl_nhead * sparc.dkl_nsect, dkl_nblk)
            for (p_tag, _), (dkl_cylno, dkl_nblk) in zip(tags, places, strict=True)
        ]
        return _table(device, 0, slices[: sparc.v_nparts])
    if (x86.dkl_magic, x86.v_sanity) == (_DKL_MAGIC, _VTOC_SANE):
        return _table(
            device, SECTOR, list(struct.iter_unpack("<H2x2I", x86.v_part))[: x86.v_nparts]
        )
    return None


def _table(device: Device, label: int, slices: list[tuple[int, int, int]]) -> PartitionTable:
    rows = [
        Row.meta(0, size * SECTOR)
        if (tag, start) == (_V_BACKUP, 0)
        else Row(start * SECTOR, size * SECTOR, purpose=_PURPOSES.get(tag))
        for tag, start, size in slices
        if size and start < 1 << 40
    ]
    return PartitionTable("Sun", device, numbered(rows), Intervals([label], [label + SECTOR]))
