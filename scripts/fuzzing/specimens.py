"""Small sealed images that are the same in every run, and what must hold when they are read."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from random import Random
from typing import Any

import gffs
from gffs.cli.root import root
from gffs.codes.combinatorial import Combinatorial
from gffs.codes.gfiic import Gfiic
from gffs.proof.image.evidence import Evidence
from scripts.fuzzing import forgery

NOTES = b'{"case":"7","image":"image.dd","segments":{"first":1,"sizes":[[2048,2],[612,1]]}}\n'
SECTOR = 512
_SETTINGS: list[tuple[int, list[int], dict[str, Any]]] = [
    (9 * SECTOR + 100, [1, 5], {"code": Gfiic(3, 2, 1)}),
    (40 * SECTOR, [0, 7, 8, 39], {"code": Gfiic(4, 2, 2), "hash": "md5", "mode": "direct"}),
    (12 * SECTOR, [3], {"code": Combinatorial(5, 2), "digest_parity": False, "digests": "md5"}),
    (7 * SECTOR + 1, [7], {"code": Gfiic(2, 2, 1), "sector_size": 1024, "hash": "sha512"}),
    (3 * SECTOR, [2], {}),
    (0, [], {}),
]


@dataclass(frozen=True)
class Specimen:
    original: bytes
    image: Path
    damaged: Path
    matrix: Path
    seal: str

    @contextmanager
    def evidence(self) -> Iterator[Evidence]:
        with Evidence.open(str(self.image), str(self.matrix)) as evidence:
            yield evidence


def specimens(folder: Path) -> list[Specimen]:
    made = []
    for number, (size, sectors, settings) in enumerate(_SETTINGS):
        image, damaged, matrix = (folder / f"{number}.{end}" for end in ("dd", "bad", "gffs"))
        original = Random(number).randbytes(size)
        changed = bytearray(original)
        for sector in sectors:
            changed[sector * SECTOR] ^= 0x5A
        image.write_bytes(original)
        damaged.write_bytes(changed)
        seal = gffs.seal(image, matrix, jobs=1, **settings).seal
        matrix.write_bytes(forgery.with_notes(matrix.read_bytes(), NOTES))
        made.append(Specimen(original, image, damaged, matrix, seal))
    return made


def require_served(image: gffs.VerifiedImage, expected: bytes) -> None:
    """Each sector is either refused or the expected one."""
    for at in range(0, min(image.size, len(expected) + SECTOR), SECTOR):
        try:
            served = image.pread(SECTOR, at)
        except OSError as error:
            if error.errno != errno.EIO:
                raise
        else:
            assert served == expected[at : min(at + SECTOR, image.size)], f"wrong bytes at {at}"


def describe(path: Path) -> None:
    """Runs `gffs info`, which prints every field and name that the file holds."""
    for format_ in ("text", "json"):
        with suppress(gffs.Error):
            root.main(["info", str(path), "--format", format_], standalone_mode=False)
