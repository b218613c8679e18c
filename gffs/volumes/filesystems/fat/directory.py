"""The directories of FAT and exFAT as slots of 32 bytes. It follows fatgen103, "FAT Directory
Structure", and the exFAT specification, section 6."""

from collections.abc import Iterable, Iterator

from gffs.intervals import END
from gffs.volumes.device import Device
from gffs.volumes.errors import Unproven
from gffs.volumes.extents import locate
from gffs.volumes.filesystems.fat.clusters import Chain

SLOT = 32
SECTOR = 512
_END_OF_DIRECTORY = 0
_STEP = 64 << 10

Slot = tuple[int, bytes | None]
"""A directory entry with its position. None stands for a gap, such as an unproven sector."""

Slots = Iterable[Slot]


class Directory:
    """Go through `before_end` first: the other methods tell of what that has met."""

    def __init__(self, device: Device, chain: Chain) -> None:
        self._device, self._chain = device, chain
        self._end_offset = END
        self._has_unproven_sector = False
        self.end_mark: int | None = None
        self.ends_with_blank_sector = False

    def before_end(self) -> Iterator[Slot]:
        for offset, start, length in self._chain.extents:
            for at in range(start, start + length, SECTOR):
                data, lost = self._device.salvage(at, min(SECTOR, start + length - at))
                if lost:
                    self._has_unproven_sector = True
                    yield at, None
                    continue
                for skip in range(0, len(data), SLOT):
                    if data[skip] == _END_OF_DIRECTORY:
                        self.end_mark, self._end_offset = at + skip, offset + at + skip - start
                        self.ends_with_blank_sector = not any(data)
                        return
                    yield at + skip, data[skip : skip + SLOT]

    def after_end(self) -> Iterator[Slot]:
        """What lies behind the end mark. Blank and unproven slots are gaps."""
        for _, start, length in locate(self._chain.extents, self._end_offset, END):
            for at in range(start, start + length, _STEP):
                data, _ = self._device.salvage(at, min(_STEP, start + length - at))
                if not any(data[::SLOT]):
                    yield at, None
                    continue
                for skip in range(0, len(data), SLOT):
                    yield at + skip, data[skip : skip + SLOT] if data[skip] else None

    def require_whole(self) -> None:
        """A chain may be unproven behind the end mark, since no name depends on that part."""
        if self._has_unproven_sector:
            raise Unproven
        problem = self._chain.problem
        if problem and (self.end_mark is None or not isinstance(problem, Unproven)):
            raise problem
