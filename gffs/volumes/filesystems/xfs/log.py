"""Tells whether the log ends with an unmount record. If not, the kernel would replay it.

The log is a ring of 512-byte blocks. Each carries the number of the pass, or cycle, that wrote it,
so the head is where that number drops.
"""

from bisect import bisect_left

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.blocks import Blocks
from gffs.volumes.filesystems.xfs.ondisk import BASIC_BLOCK, LogRecordHeader
from gffs.volumes.interface import Caveat

_RECORD_MAGIC = b"\xfe\xed\xba\xbe"
_VERSION_2, _BYTES_PER_HEADER = 0x2, 32 << 10
_LONGEST_RECORD = 520  # in blocks: 256 KiB and its headers
_OH_FLAGS_OFFSET, _UNMOUNT_TRANS = 9, 0x20
_CONSEQUENCE = "the latest changes to its files may be missing"


def log_caveat(blocks: Blocks) -> Caveat | None:
    """None if the volume was cleanly unmounted."""
    sb = blocks.sb
    if not sb.sb_logstart:
        text = "its journal (the XFS log) lies on another device and was not checked"
        return Caveat(f"{text}, so {_CONSEQUENCE}", concerns_files=True)
    try:
        at = blocks.place(sb.sb_logstart, sb.sb_logblocks)
        size = sb.sb_logblocks * blocks.size
        log = _Log(blocks.device.part([(0, at, size)], size), sb.sb_uuid)
        if log.is_clean(may_be_blank=not blocks.is_v5 or sb.sb_lsn <= 0):
            return None
        text = "it was not cleanly unmounted and its journal (the XFS log) is not replayed"
    except Unreadable as error:
        text = f"its journal (the XFS log) cannot be checked ({error})"
    return Caveat(f"{text}, so {_CONSEQUENCE}", concerns_files=True)


class _Log:
    def __init__(self, device: Device, uuid: bytes) -> None:
        self._device, self._uuid, self._count = device, uuid, device.size // BASIC_BLOCK

    def is_clean(self, may_be_blank: bool) -> bool:
        """The kernel takes a zeroed log for clean, unless the superblock refers to a record."""
        if not self._count:
            raise Malformed("it has no blocks")
        if not (cycle := self._cycle(0)):
            if may_be_blank and not any(map(self._cycle, range(min(self._count, _LONGEST_RECORD)))):
                return True
            raise Malformed("its first sector is blank")
        head = bisect_left(range(self._count), True, key=lambda n: self._cycle(n) != cycle)
        self._block(head)  # if this is unproven, a later record may start in it
        start, record = self._record_before(head)
        if start + _length(record) > head:  # it was only partly written, and does not count
            head = start
            start, record = self._record_before(head)
        if start + _length(record) != head or record.h_num_logops != 1:
            return False
        return bool(self._block(start + _headers(record))[_OH_FLAGS_OFFSET] & _UNMOUNT_TRANS)

    def _block(self, number: int) -> bytes:
        return self._device.read(number % self._count * BASIC_BLOCK, BASIC_BLOCK)

    def _cycle(self, number: int) -> int:
        """The next proven block answers for one that is not."""
        for each in range(number, min(number + _LONGEST_RECORD, self._count)):
            start, lost = self._device.salvage(each * BASIC_BLOCK, 8)
            if not lost:
                return int.from_bytes(start[4:] if start[:4] == _RECORD_MAGIC else start[:4])
        raise Unproven

    def _record_before(self, head: int) -> tuple[int, LogRecordHeader]:
        """Its block number is negative if the record wraps around the end of the log."""
        for number in range(head - 1, head - 1 - _LONGEST_RECORD, -1):
            at = number % self._count * BASIC_BLOCK
            if self._device.peek(at, 4) == _RECORD_MAGIC:
                record = ondisk.LOG_RECORD.read(self._device, at)
                if record.h_fs_uuid not in (self._uuid, bytes(16)):
                    raise Malformed("it belongs to another file system")
                if number + _length(record) < head:
                    self._block(number + _length(record))  # raises if a header there is unproven
                return number, record
        raise Malformed("no record was found before its head")


def _headers(record: LogRecordHeader) -> int:
    if record.h_version & _VERSION_2:
        return max(1, -(-record.h_size // _BYTES_PER_HEADER))
    return 1


def _length(record: LogRecordHeader) -> int:
    """In blocks."""
    return _headers(record) + -(-record.h_len // BASIC_BLOCK)
