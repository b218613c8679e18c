"""A stream that is one zip member, stored or deflated: a ZipSegment in the AFF4 standard."""

import threading
import zlib
from collections.abc import Callable
from dataclasses import dataclass

from gffs.lru import Lru
from gffs.sources.aff4.archive import Member
from gffs.sources.source import Missing

_BLOCK = 1 << 20
_INPUT_STEP = 64 << 10
_MAX_CHECKPOINTS = 1024
_RECENT_CHECKPOINTS = 256


@dataclass(frozen=True)
class StoredMember:
    member: Member

    def read_into(self, offset: int, out: memoryview) -> None:
        member, stop = self.member, offset + len(out)
        if stop > member.present:
            raise Missing("", range(max(offset, member.present), stop))
        member.file.read_into(member.start + offset, out)


@dataclass(frozen=True)
class _Checkpoint:
    """The state of the inflater at the start of a block, and how much input it has used."""

    inflater: "zlib._Decompress"
    consumed: int


class DeflatedMember:
    """Deflate has no index, so a read inflates from the nearest checkpoint before it.

    Checkpoints are kept at even distances, and for the blocks that were last inflated. Everything
    from the block of the first error on is missing.
    """

    def __init__(self, member: Member, on_flaw: Callable[[Member, str], None]) -> None:
        self._member = member
        self._on_flaw = on_flaw
        self._lock = threading.Lock()
        self._spacing = max(member.size or 0, member.length) // (_BLOCK * _MAX_CHECKPOINTS) + 1
        self._spaced = {0: _Checkpoint(zlib.decompressobj(-zlib.MAX_WBITS), 0)}
        self._recent: Lru[_Checkpoint] = Lru(_RECENT_CHECKPOINTS)
        self._blocks: Lru[bytes] = Lru(32 * _BLOCK)
        self._reached = 0
        """The last block whose checkpoint was ever made."""
        self._has_ended = False

    def read_into(self, offset: int, out: memoryview) -> None:
        while out:
            number, skip = divmod(offset, _BLOCK)
            with self._lock:
                part = memoryview(self._block(number))[skip : skip + len(out)]
            if not part:
                raise Missing("", range(offset, offset + len(out)))
            out[: len(part)] = part
            offset, out = offset + len(part), out[len(part) :]

    def _block(self, wanted: int) -> bytes:
        if (data := self._blocks.get(wanted)) is not None:
            return data
        if self._has_ended and wanted > self._reached:
            return b""
        first = min(wanted, self._reached)
        while not (checkpoint := self._spaced.get(first) or self._recent.get(first)):
            first -= 1
        for number in range(first, wanted + 1):
            data, checkpoint = self._inflate(checkpoint)
            self._blocks.put(number, data, _BLOCK)
            if len(data) < _BLOCK:
                self._has_ended = True
                return data if number == wanted else b""
            self._reached = max(self._reached, number + 1)
            self._recent.put(number + 1, checkpoint, 1)
            if (number + 1) % self._spacing == 0:
                self._spaced[number + 1] = checkpoint
        return data or b""

    def _inflate(self, start: _Checkpoint) -> tuple[bytes, _Checkpoint]:
        """One block, which is short at the end or at an error, and the checkpoint behind it."""
        member, inflater, consumed = self._member, start.inflater.copy(), start.consumed
        data = bytearray()
        while len(data) < _BLOCK and not inflater.eof:
            step = min(_INPUT_STEP, member.present - consumed)
            stored = member.file.read(member.start + consumed, step) if step > 0 else b""
            try:
                inflated = inflater.decompress(stored, _BLOCK - len(data))
            except zlib.error:
                break
            if not (stored or inflated):
                break
            data += inflated
            consumed += len(stored) - len(inflater.unconsumed_tail)
        if len(data) < _BLOCK and not inflater.eof:
            self._on_flaw(member, f"its member at byte {member.start:,} is damaged")
        return bytes(data), _Checkpoint(inflater, consumed)
