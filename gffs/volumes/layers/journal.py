"""The JBD2 journal of ext3 and ext4, replayed in memory as a device that leads to its copies.

It follows journal.rst in the kernel's Documentation/filesystems/ext4.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Annotated, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.checksums import crc32c, crc32c_without
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unsupported
from gffs.volumes.extents import Extent, append_extent, locate
from gffs.volumes.structs import StructLayout

_MAGIC = b"\xc0\x3b\x39\x98"
_DESCRIPTOR_BLOCK, _COMMIT_BLOCK, _SUPERBLOCK_V1, _SUPERBLOCK_V2, _REVOKE_BLOCK = 1, 2, 3, 4, 5
_COMPAT_CHECKSUM = 0x1
_INCOMPAT_64BIT, _INCOMPAT_CSUM_V2, _INCOMPAT_CSUM_V3, _INCOMPAT_FAST_COMMIT = 0x2, 0x8, 0x10, 0x20
_INCOMPAT_KNOWN = 0x3F
"""Those four, revoke records and asynchronous commits."""
_FLAG_ESCAPE, _FLAG_SAME_UUID, _FLAG_LAST_TAG = 0x1, 0x2, 0x8
_SUPERBLOCK_SIZE, _UUID_SIZE, _COMMIT_HEADER_SIZE = 1024, 16, 60
_DEFAULT_FAST_COMMIT_BLOCKS, _FC_TAG_HEAD = 256, 9
_LOOK_AHEAD = 2048
"""How many blocks past the end of the log are searched for a sign that it went on."""
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class BlockHeader(NamedTuple):
    h_magic: Annotated[bytes, 0x0, "4s"]
    h_blocktype: Annotated[int, 0x4, "I"]
    h_sequence: Annotated[int, 0x8, "I"]


class JournalSuperblock(NamedTuple):
    h_magic: Annotated[bytes, 0x0, "4s"]
    h_blocktype: Annotated[int, 0x4, "I"]
    s_blocksize: Annotated[int, 0xC, "I"]
    s_maxlen: Annotated[int, 0x10, "I"]
    s_first: Annotated[int, 0x14, "I"]
    s_sequence: Annotated[int, 0x18, "I"]
    s_start: Annotated[int, 0x1C, "I"]
    s_feature_compat: Annotated[int, 0x24, "I"]
    s_feature_incompat: Annotated[int, 0x28, "I"]
    s_uuid: Annotated[bytes, 0x30, "16s"]
    s_num_fc_blocks: Annotated[int, 0x54, "I"]
    s_checksum: Annotated[int, 0xFC, "I"]


class CommitHeader(NamedTuple):
    h_chksum_type: Annotated[int, 0xC, "B"]
    h_chksum: Annotated[int, 0x10, "I"]
    h_commit_sec: Annotated[int, 0x30, "Q"]


class FastCommitHead(NamedTuple):
    fc_tag: Annotated[int, 0x0, "H"]
    fc_tid: Annotated[int, 0x8, "I"]


_HEADER, _SUPERBLOCK = StructLayout(BlockHeader, ">"), StructLayout(JournalSuperblock, ">")
_COMMIT, _FAST_COMMIT = StructLayout(CommitHeader, ">"), StructLayout(FastCommitHead, "<")


class _Copy(NamedTuple):
    """A block of the file system in the log."""

    at: int
    sequence: int
    is_escaped: bool
    """It starts with the magic number, for which the log has zeros."""
    checksum: int


@dataclass
class _Transaction:
    copies: dict[int, _Copy] = field(default_factory=dict)
    revoked: list[int] = field(default_factory=list)
    summed: list[int] = field(default_factory=list)
    """Where the blocks lie that a checksum of version 1 covers."""
    is_broken: bool = False


class Journal:
    """The journal that lies in `extents` of a volume whose blocks have `block` bytes."""

    def __init__(self, volume: Device, extents: list[Extent], size: int, block: int) -> None:
        self._volume, self._block = volume, block
        if size > volume.size or sum(n for _, _, n in locate(extents, 0, size)) != size:
            raise Malformed("the journal has holes")
        self._log = Device(volume, extents, size)
        sb = _SUPERBLOCK.parse(raw := self._log.read(0, _SUPERBLOCK_SIZE))
        if sb.h_magic != _MAGIC or sb.h_blocktype not in (_SUPERBLOCK_V1, _SUPERBLOCK_V2):
            raise Malformed("the journal has no superblock")
        if sb.h_blocktype == _SUPERBLOCK_V1:
            sb = sb._replace(s_feature_compat=0, s_feature_incompat=0)
        self._sb, self._features, self._seed = sb, sb.s_feature_incompat, crc32c(sb.s_uuid)
        self._has_crc32c = bool(self._features & (_INCOMPAT_CSUM_V2 | _INCOMPAT_CSUM_V3))
        self._tail = block - 4 if self._has_crc32c else block
        if self._has_crc32c and crc32c_without(raw, 0xFC, 4) != sb.s_checksum:
            raise Malformed("the superblock of the journal fails its checksum")
        if unknown := self._features & ~_INCOMPAT_KNOWN:
            raise Unsupported(f"the journal has features that gffs does not know ({unknown:#x})")
        self._end = sb.s_maxlen
        if self._features & _INCOMPAT_FAST_COMMIT:
            self._end -= sb.s_num_fc_blocks or _DEFAULT_FAST_COMMIT_BLOCKS
        fits = sb.s_blocksize == block and sb.s_maxlen * block <= size
        if sb.s_start and not (fits and 0 < sb.s_first <= sb.s_start < self._end):
            raise Malformed("the superblock of the journal has an impossible size or start")

    def is_pending(self) -> bool:
        """Whether a mount would replay anything."""
        return next(self._transactions(), None) is not None

    def replayed(self) -> Device:
        """The volume after all committed transactions. It raises unless each can be applied."""
        latest: dict[int, _Copy] = {}
        for transaction in self._transactions():
            latest |= transaction.copies
            for number in transaction.revoked:
                latest.pop(number, None)
        pieces: list[Extent] = []
        done, block = 0, self._block
        for number, copy in sorted(latest.items()):
            if (start := number * block) + block > self._volume.size:
                raise Malformed(f"the journal has block {number:,}, past the end of the volume")
            try:
                self._check(number, copy)
            except Unproven as error:
                if not error.is_withheld:  # or else only the reads of that block fail
                    raise
            escaped = len(_MAGIC) if copy.is_escaped else 0
            pieces.append((done, done, start - done))
            pieces += _through(self._log, start, 0, escaped)  # its superblock has the magic number
            pieces += _through(self._log, start + escaped, copy.at + escaped, block - escaped)
            done = start + block
        extents: list[Extent] = []
        for piece in (*pieces, (done, done, self._volume.size - done)):
            for extent in _through(self._volume, *piece):
                append_extent(extents, *extent)
        return Device(self._volume.storage, extents, self._volume.size, self._volume.decryptions)

    def versions_of(self, places: Intervals) -> Intervals:
        """The blocks with these bytes, and each copy of one in a committed transaction."""
        block, numbers = self._block, places.units(self._block)
        copies = (
            place
            for transaction in self._transactions()
            for number, copy in transaction.copies.items()
            if number in numbers
            for place in self._log.sources(copy.at, copy.at + block)
        )
        return numbers.scaled(block) | Intervals.of(copies)

    def _check(self, number: int, copy: _Copy) -> None:
        data = self._log.read(copy.at, self._block)
        if self._has_crc32c:
            found = crc32c(copy.sequence.to_bytes(4, "big") + data, self._seed)
            if copy.checksum != (found if self._features & _INCOMPAT_CSUM_V3 else found & 0xFFFF):
                raise Malformed(f"the journal's copy of block {number:,} fails its checksum")

    def _transactions(self) -> Iterator[_Transaction]:
        """The committed ones, in order. The log is a ring, and is gone round at most once."""
        sb, block = self._sb, self._block
        if not sb.s_start:
            return
        ring = (
            n * block for n in chain(range(sb.s_start, self._end), range(sb.s_first, sb.s_start))
        )
        sequence, transaction, latest_time = sb.s_sequence, _Transaction(), 0
        for at in ring:
            magic, kind, found = _HEADER.read(self._log, at)
            if magic != _MAGIC or found != sequence:
                break
            data = self._log.read(at, block)
            if kind == _COMMIT_BLOCK:
                time = _COMMIT.parse(data).h_commit_sec
                is_stale = transaction.is_broken and time < latest_time  # of an earlier journal
                if is_stale or not self._commits(data, transaction):
                    break
                if transaction.is_broken:
                    raise Malformed(f"transaction {sequence:,} of the journal is broken")
                yield transaction
                sequence, transaction, latest_time = _next(sequence), _Transaction(), time
                continue
            if kind == _DESCRIPTOR_BLOCK:
                transaction.summed.append(at)
                for (number, flags, checksum), place in zip(self._tags(data), ring, strict=False):
                    is_escaped = bool(flags & _FLAG_ESCAPE)
                    transaction.copies[number] = _Copy(place, sequence, is_escaped, checksum)
                    transaction.summed.append(place)
            elif kind == _REVOKE_BLOCK:
                self._read_revoked(data, transaction)
            else:
                raise Unsupported(f"the journal has a block of the unknown type {kind}")
            if self._has_crc32c and not self._has_checksum(data, self._tail):
                transaction.is_broken = True
        self._check_end(sequence, ring)

    def _check_end(self, sequence: int, rest: Iterator[int]) -> None:
        """Transaction `sequence` is absent or torn, which only the last one may be."""
        later = _MAGIC, _COMMIT_BLOCK, _next(sequence)
        if any(_HEADER.peek(self._log, at) == later for at in islice(rest, _LOOK_AHEAD)):
            raise Malformed(f"transaction {sequence:,} of the journal is broken, and others follow")
        if self._features & _INCOMPAT_FAST_COMMIT:
            head = _FAST_COMMIT.read(self._log, (self._end + 1) * self._block)
            if head == (_FC_TAG_HEAD, sequence):
                raise Unsupported("the journal has fast commits, which gffs does not replay")

    def _tags(self, data: bytes) -> Iterator[tuple[int, int, int]]:
        """The number, the flags and the checksum of each block that follows a descriptor block."""
        is_wide, is_v3 = self._features & _INCOMPAT_64BIT, self._features & _INCOMPAT_CSUM_V3
        size = 12 if is_wide else 8
        if self._has_crc32c:
            size = 16 if is_v3 else size + 2
        at = _HEADER.size
        while at + size <= self._tail:
            number, checksum, flags = struct.unpack_from(">IHH", data, at)
            if is_wide:
                number |= struct.unpack_from(">I", data, at + 8)[0] << 32
            if is_v3:
                (checksum,) = struct.unpack_from(">I", data, at + 12)
            yield number, flags, checksum
            if flags & _FLAG_LAST_TAG:
                return
            at += size if flags & _FLAG_SAME_UUID else size + _UUID_SIZE

    def _read_revoked(self, data: bytes, transaction: _Transaction) -> None:
        record = struct.Struct(">Q" if self._features & _INCOMPAT_64BIT else ">I")
        (r_count,), first = struct.unpack_from(">I", data, _HEADER.size), _HEADER.size + 4
        if r_count > self._tail or r_count % record.size:
            transaction.is_broken = True
        else:
            transaction.revoked += [number for (number,) in record.iter_unpack(data[first:r_count])]

    def _has_checksum(self, data: bytes, at: int) -> bool:
        return crc32c_without(data, at, 4, self._seed) == int.from_bytes(data[at : at + 4], "big")

    def _commits(self, data: bytes, transaction: _Transaction) -> bool:
        """A commit block that was written asynchronously may have overtaken the other blocks."""
        if self._has_crc32c:  # only the first sector of the block need have been written
            header = data[:_COMMIT_HEADER_SIZE].ljust(self._block, b"\0")
            return any(self._has_checksum(d, _COMMIT.offsets["h_chksum"]) for d in (data, header))
        commit = _COMMIT.parse(data)
        if not (self._sb.s_feature_compat & _COMPAT_CHECKSUM and commit.h_chksum_type):
            return True
        crc = 0  # this CRC-32 takes the bits in the opposite order to zlib's
        for at in transaction.summed:
            crc = zlib.crc32(self._log.read(at, self._block).translate(_REVERSED_BITS), crc)
        return commit.h_chksum == int(f"{crc ^ 0xFFFFFFFF:032b}"[::-1], 2)


def _next(sequence: int) -> int:
    return (sequence + 1) % 2**32


def _through(device: Device, offset: int, at: int, length: int) -> list[Extent]:
    """An extent of a device as extents of its storage, without the parts that it lacks."""
    pieces = locate(device.extents, at, at + length)
    return [(offset + start - at, place, count) for start, place, count in pieces]
