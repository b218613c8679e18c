"""The array of a Linux RAID 1, from one member whose data does not start at its first byte.

It follows `<linux/raid/md_p.h>`, and `super_1_load` in the kernel's `md.c`.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

from gffs.intervals import Interval, Intervals
from gffs.text import counted
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.interface import Caveat, Layer, Part, Structure, name_text
from gffs.volumes.layers import md
from gffs.volumes.layers.md import SECTOR
from gffs.volumes.structs import StructLayout

_REFUSED_ROLES = {
    0xFFFF: "it is a spare of a Linux RAID 1, and may hold none of the array's data",
    0xFFFE: "it is marked as a faulty member of a Linux RAID 1",
    0xFFFD: "it is the journal device of a Linux RAID",
}
_REFUSED_FEATURES = {
    16: "it was still being filled to replace another member of a Linux RAID 1",
    2 | 128: "it is a member of a Linux RAID 1 that was still being rebuilt",
    4 | 32 | 64: "it is a member of a Linux RAID that was being reshaped",
    512: "it is a member of a Linux RAID whose latest writes may be on a journal device",
}
_END_OF_LOG = (1 << 64) - 1
_BITMAP_HEADER = 256
_ONE_MEMBER = Caveat(
    "only this one member of its RAID 1 was read, and another may be newer", is_gap=False
)
_NOT_IN_SYNC = Caveat(
    "its RAID 1 was in use or had not finished a resync, so other members may differ",
    is_gap=False,
    concerns_files=True,
)


class BitmapSuper(NamedTuple):
    magic: Annotated[bytes, 0, "4s"]
    sync_size: Annotated[int, 40, "Q"]
    chunksize: Annotated[int, 52, "I"]
    nodes: Annotated[int, 68, "I"]


_BITMAP = StructLayout(BitmapSuper, "<")


class Mirror(Layer):
    """`at` is the place of the superblock."""

    def __init__(self, device: Device, at: int) -> None:
        self._device, self._at = device, at

    def _superblock(self) -> md.Superblock1:
        """The checksum can only be verified if all of it is proven."""
        device, at = self._device, self._at
        raw = device.peek(at, md.MD_SB_BYTES)
        sb = md.VERSION_1.parse(raw)
        role_at = at + md.DEV_ROLES + 2 * min(sb.dev_number, sb.max_dev - 1)
        if device.is_lost(at, at + md.DEV_ROLES) or device.is_lost(role_at, role_at + 2):
            raise Unproven("sectors in the place of its RAID superblock")
        if sb.size_in_bytes > md.MD_SB_BYTES:
            raise Malformed(f"its Linux RAID superblock lists {sb.max_dev:,} devices")
        if not (device.is_lost(at, at + sb.size_in_bytes) or md.has_right_checksum(raw, sb)):
            raise Malformed("its Linux RAID superblock fails its checksum")
        return sb

    def _require_whole_copy(self, sb: md.Superblock1) -> None:
        role = md.role_of(self._device.peek(self._at, md.MD_SB_BYTES), sb)
        if role in _REFUSED_ROLES:
            raise Unsupported(_REFUSED_ROLES[role])
        for features, why in _REFUSED_FEATURES.items():
            if sb.feature_map & features:
                raise Unsupported(why)
        if unknown := sb.feature_map & ~md.FEATURES_OF_A_WHOLE_MIRROR:
            raise Unsupported(f"its Linux RAID superblock has unknown features {unknown:#x}")
        if role >= sb.raid_disks:
            raise Malformed(f"it has role {role:,} in a Linux RAID of {sb.raid_disks:,} devices")
        if sum(md.superblock_at(self._device, at) is not None for at in md.PLACES_AT_START) > 1:
            raise Unsupported("it has the superblocks of two Linux RAID arrays")

    def array(self) -> Interval:
        """Where the array's data lies. It may reach past the end of an image that is cut short."""
        self._require_whole_copy(sb := self._superblock())
        start, stop = sb.data_offset * SECTOR, (sb.data_offset + sb.size) * SECTOR
        if not 0 < sb.size <= sb.data_size or start - sb.size_in_bytes < self._at < stop:
            raise Malformed("its Linux RAID superblock gives the data an impossible place")
        if start >= self._device.size:
            raise Malformed("the data of its Linux RAID lies past its end")
        if count := sum(first < stop and start < end for first, end in self._bad_blocks(sb)):
            raise Unsupported(
                f"its Linux RAID bad-block log has {counted(count, 'range')} "
                "whose data only another member may hold"
            )
        return start, stop

    def _bad_block_log(self, sb: md.Superblock1) -> Interval:
        start = self._at + sb.bblog_offset * SECTOR
        return start, start + sb.bblog_size * SECTOR

    def _bad_blocks(self, sb: md.Superblock1) -> Iterator[Interval]:
        """They count from the start of the member."""
        if not sb.feature_map & md.MD_FEATURE_BAD_BLOCKS:
            return
        if not sb.bblog_offset:
            raise Malformed("its Linux RAID superblock tells of bad blocks, but of no log of them")
        unit = SECTOR << sb.bblog_shift
        for at in range(*self._bad_block_log(sb), 8):
            if self._device.is_lost(at, at + 8):
                raise Unproven("sectors of its RAID bad-block log")
            if (entry := self._device.unpack("<Q", at)[0]) == _END_OF_LOG:
                return
            first, count = divmod(entry, 1 << 10)
            yield first * unit, (first + count) * unit

    def parts(self) -> Iterator[Part]:
        (start, stop), sb = self.array(), self._superblock()
        caveats = [_ONE_MEMBER]
        if sb.resync_offset < sb.size:  # every write went to all members even so
            caveats.append(_NOT_IN_SYNC)
        if (missing := stop - self._device.size) > 0:
            caveats.append(Caveat(f"the last {missing:,} bytes of its RAID 1 are not in the image"))
        label = name_text(sb.set_name.partition(b"\0")[0]) or None
        device = self._device.slice(start, stop - start)
        yield Part("raid", device, label=label, caveats=tuple(caveats))

    def structures(self) -> Iterator[Structure]:
        yield Structure("RAID superblock", self._within(self._at, self._at + md.MD_SB_BYTES))
        sb = self._superblock()
        if sb.feature_map & md.MD_FEATURE_BITMAP_OFFSET:
            start = self._at + sb.bitmap_offset * SECTOR
            places = self._within(start, start + self._bitmap_size(start))
            yield Structure("RAID bitmap", places, is_vital=False)
        if sb.bblog_offset:
            is_in_use = bool(sb.feature_map & md.MD_FEATURE_BAD_BLOCKS)
            yield Structure("RAID bad-block log", self._within(*self._bad_block_log(sb)), is_in_use)

    def _within(self, start: int, stop: int) -> Intervals:
        return Intervals([max(start, 0)], [min(stop, self._device.size)])

    def _bitmap_size(self, at: int) -> int:
        """A bit for each chunk. In a cluster, each node has a bitmap of its own."""
        header, size = _BITMAP.peek(self._device, at), _BITMAP_HEADER
        if header.magic == md.BITMAP_MAGIC and header.chunksize:
            size += -(-header.sync_size * SECTOR // (8 * header.chunksize))
        return (size + -size % md.MD_SB_BYTES) * max(header.nodes, 1)

    def free(self, among: Intervals) -> Intervals:
        try:
            unused = among - self._within(*self.array())
        except Unreadable:
            return Intervals()
        for structure in self.structures():
            unused -= structure.places
        return unused
