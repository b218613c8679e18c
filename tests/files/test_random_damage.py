"""Random damage to the structures of each file system, from before sealing and from after it.

GFFS_EXAMPLES sets the number of trials of each kind.
"""

import csv
import os
import random
import shutil
from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.files.extraction import extract, open_folder
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, damage
from tests.volumes.examiner import all_healed
from tests.volumes.specimens import FILE_SYSTEMS

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 3))
WHOLE = ("proven", "healed")


def extracted(image, matrix):
    """Whether the exit code would be 0, and the rows of the whole files and links."""
    folder = image.with_name("out")
    shutil.rmtree(folder, ignore_errors=True)
    with (
        suppress(gffs.InputError),
        Evidence.open(str(image), str(matrix)) as evidence,
        View(evidence, 1) as view,
        open_folder(str(folder), [], False) as out,
    ):
        done = extract(view, out, (), VolumeOptions(), lambda *_: None)
        out.commit()
    if not (folder / "manifest.csv").exists():
        return False, []
    with open(folder / "manifest.csv", newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert not [row for row in rows if "the parser" in row["note"]], "it crashed or hung"
    assert (
        sum(path.lstat().st_blocks * 512 for path in folder.rglob("*")) < 3 * image.stat().st_size
    )
    return done.is_whole, [r for r in rows if r["status"] in WHOLE and r["type"] != "stream"]


@pytest.fixture(scope="module", params=FILE_SYSTEMS)
def sound(request, tmp_path_factory):
    """The image, its matrix, its bytes, its files, and the sectors of its structures."""
    image = tmp_path_factory.mktemp(request.param) / "image.dd"
    FILE_SYSTEMS[request.param][0](image)
    data, matrix = image.read_bytes(), image.with_name("sound.gffs")
    gffs.seal(image, matrix, digests=())
    is_whole, rows = extracted(image, matrix)
    assert is_whole and rows
    areas = [area for area in all_healed(image).areas if area.kind in ("metadata", "unknown")]
    return image, matrix, data, rows, _distinct_sectors(data, areas)


def _distinct_sectors(data, areas):
    """Of sectors with the same content, such as those of an empty log, one stands for all."""
    sectors = (sector for area in areas for sector in range(area.first, area.first + area.count))
    found = {data[sector * SECTOR : (sector + 1) * SECTOR]: sector for sector in sectors}
    return [sector for content, sector in found.items() if any(content)]


def contents(rows):
    return Counter(row["sha256"] for row in rows if row["size"] != "0")


@settings(max_examples=EXAMPLES)
@given(seed=st.integers(1, 1 << 30))
def test_damage_after_sealing_never_gives_another_byte_or_passes_for_complete(sound, seed):
    image, matrix, data, original, structures = sound
    chance = random.Random(seed)
    image.write_bytes(data)
    damage(image, chance.sample(structures, min(len(structures), chance.choice([1, 3, 12]))))
    is_whole, rows = extracted(image, matrix)
    expected = {row["path"]: row["sha256"] for row in original}
    for row in rows:
        if row["path"] in expected:
            assert row["sha256"] == expected[row["path"]], row["path"]
        else:
            assert "no folder lists it" in row["note"], row
            assert row["sha256"] in expected.values(), row
    assert not is_whole or contents(rows) == contents(original)


@settings(max_examples=EXAMPLES)
@given(seed=st.integers(1, 1 << 30))
def test_damage_before_sealing_never_leaves_files_out_in_silence(sound, seed):
    image, _, data, original, structures = sound
    chance, damaged = random.Random(seed), bytearray(data)
    kind = chance.choice(["blank", "noise", "bit"])
    sectors = chance.sample(structures, min(len(structures), chance.choice([1, 2, 6])))
    for at in (sector * SECTOR for sector in sectors):
        if kind == "bit":
            used = [place for place in range(at, at + SECTOR) if data[place]]
            damaged[chance.choice(used)] ^= 1 << chance.randrange(8)
        else:
            damaged[at : at + SECTOR] = (
                chance.randbytes(SECTOR) if kind == "noise" else bytes(SECTOR)
            )
    image.write_bytes(damaged)
    gffs.seal(image, matrix := image.with_name("damaged.gffs"), digests=(), force=True)
    is_whole, rows = extracted(image, matrix)
    if (
        is_whole and kind == "bit"
    ):  # it may have changed a name or a size, which nothing contradicts
        assert len(rows) >= contents(original).total(), sectors
    elif is_whole:
        assert not contents(original) - contents(rows), (kind, sectors)
