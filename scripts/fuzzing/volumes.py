"""The readers of file systems and of layers, on small sound volumes with a few changes.

An input is a list of patches, each aimed at bytes that the readers have been seen to use. With
QUARANTINE the patched sectors are unproven instead, and every file that is still given must then
lie where it did.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from gffs.files.affected.protocol import Damage
from gffs.files.affected.survey import survey
from gffs.files.worker.trees import Trees
from gffs.intervals import Interval, Intervals
from gffs.volumes.device import BlockCache, Device
from gffs.volumes.errors import Unreadable, parsing
from gffs.volumes.extents import Salvaged
from gffs.volumes.options import VolumeOptions
from scripts.fuzzing.inputs import Input

QUARANTINE, SURVEY = 1, 2
_PATCH = struct.Struct("<HBB4s")
"""Which line of the used bytes, where in it, a count of bytes, and those.
A count of 15 blanks the sector."""
_LINE, _SECTOR = 32, 512
_MOST_PATCHES, _MOST_UNITS = 8, 2


class _Pipe:
    def add(self, row: Any) -> None:
        assert "out of memory" not in str(row), row

    def flush(self) -> None:
        pass

    def advance(self) -> None:
        pass


class _Specimen:
    def __init__(self, path: Path, options: VolumeOptions) -> None:
        self.data, self.options = bytearray(path.read_bytes()), options
        self.lost = Intervals()
        self._reads: list[Interval] | None = []
        self.answers = self.read_all(block=_SECTOR)
        assert self.answers, f"nothing is read in {path}"
        lines = Intervals.of(self._reads).units(_LINE).numbers()
        by_content = {bytes(self.data[n * _LINE : (n + 1) * _LINE]): n * _LINE for n in lines}
        self.lines = sorted(at for content, at in by_content.items() if any(content))
        self._reads = None

    def _fill(self, offset: int, length: int) -> Salvaged:
        if self._reads is not None:
            self._reads.append((offset, offset + length))
        lost = self.lost.within(offset, offset + length)
        return bytes(self.data[offset : offset + length]), [
            (a - offset, b - offset) for a, b in lost
        ]

    def disk(self, block: int = 1 << 16) -> Device:
        size = len(self.data)
        return Device(BlockCache(self._fill, size, block, 32 << 20), [(0, 0, size)], size)

    def read_all(self, block: int = 1 << 16) -> dict[object, object]:
        """Asks what `extract` and a mount would. Returns the size and the place of each stream."""
        trees, answers = Trees(self.disk(block), self.options, lambda: None), dict[object, object]()
        for name, _, _, place, root, *_ in _rows(trees.volumes()):
            answers |= {name: place} if place else {}
            if root:
                _rows(trees.books(name))
                answers |= _streams(trees, name, root[1])
        return answers


def _rows(answer: Iterator[Any]) -> list[Any]:
    rows: list[Any] = []
    try:
        with parsing():
            rows += answer
    except Unreadable as error:
        assert "out of memory" not in str(error)
    return rows


def _streams(trees: Trees, volume: str, root: int) -> dict[object, object]:
    waiting, folders, answers = [(root, False)], set[int](), dict[object, object]()
    while waiting:
        key, is_deleted = waiting.pop()
        ((problem, *node),) = trees.nodes(volume, [key])
        assert "out of memory" not in str(problem)
        if problem:
            continue
        _, _, _, folder, _, size, unit, _, streams, *_ = node
        if folder is not None and folder not in folders:
            folders.add(folder)
            for deleted in False, True:
                waiting += [
                    (each.key, deleted) for each in _rows(_names(trees, volume, folder, deleted))
                ]
        for name, (length, packed) in {None: (size, unit), **streams}.items():
            with suppress(Unreadable), parsing():
                answers[volume, key, name] = length, trees.extents(volume, key, name, is_deleted)
                for number in range(min(-(-length // packed), _MOST_UNITS)) if packed else ():
                    trees.decode(volume, key, name, number)
    return answers


def _names(trees: Trees, volume: str, folder: int, deleted: bool) -> Iterator[Any]:
    yield from trees.names(volume, folder, deleted)


class Fuzzed:
    def __init__(self, folder: Path, kind: str) -> None:
        specimens = import_module("tests.volumes.specimens")
        recipes = (specimens.FILE_SYSTEMS | specimens.LAYERS)[kind]
        self._is_replayed = kind == "journal"
        options = VolumeOptions(replay_journal=self._is_replayed, shadow_copies=kind == "vss")
        paths = [folder.resolve() / f"{number}.img" for number in range(len(recipes))]
        for make, path in zip(recipes, paths, strict=True):
            make(path)
        self._specimens = [_Specimen(path, options) for path in paths]

    def seeds(self) -> Iterator[Input]:
        for number in range(len(self._specimens)):
            for flags in 0, QUARANTINE, SURVEY:
                yield Input(number, flags, (_PATCH.pack(9, 0, 1, b"\xff"),))

    def check(self, given: Input) -> None:
        specimen = self._specimens[given.specimen % len(self._specimens)]
        script = given.files[0][: _MOST_PATCHES * _PATCH.size]
        data, before, sectors = specimen.data, list[tuple[int, bytes]](), list[Interval]()
        for line, skip, count, new in _PATCH.iter_unpack(
            script + bytes(-len(script) % _PATCH.size)
        ):
            at = specimen.lines[line % len(specimen.lines)] + skip % _LINE
            sectors.append((at - at % _SECTOR, at - at % _SECTOR + _SECTOR))
            if given.flags & QUARANTINE or count % 16 == 15:
                at, new = sectors[-1][0], bytes(_SECTOR)
            else:
                new = new[: count % 4 + 1][: len(data) - at]
            before.append((at, bytes(data[at : at + len(new)])))
            data[at : at + len(new)] = new
        touched = Intervals.of(sectors)
        specimen.lost = touched if given.flags & QUARANTINE else Intervals()
        try:
            self._examine(specimen, touched, given.flags)
        finally:
            for at, old in reversed(before):
                data[at : at + len(old)] = old

    def _examine(self, specimen: _Specimen, touched: Intervals, flags: int) -> None:
        if flags & SURVEY:
            damage = Damage(specimen.lost, touched - specimen.lost, Intervals())
            survey(specimen.disk(), specimen.options, _Pipe(), damage.encode(), 0)
            return
        answers = specimen.read_all()
        for key, answer in answers.items() if specimen.lost and not self._is_replayed else ():
            assert specimen.answers.get(key, answer) == answer, f"quarantine has moved {key}"
