"""The default wide parity of a small image."""

import random
import subprocess

import numpy as np
import pytest

import gffs
from gffs.matrix import derived, wide_parity
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher
from gffs.matrix.layout import Layout
from gffs.matrix.parameters import Parameters
from tests.lab import GFFS, MIB, damage, random_image, sectors_of

GIB = 1 << 30


def planned(size, parameters=None, percent=None):
    parameters = parameters or Parameters()
    settings = wide_parity.settings_for(parameters, percent)
    return Layout(parameters, size, 500, wide_parity.planned(parameters, size, settings))


@pytest.mark.parametrize("size", [2 * MIB, 5 * MIB + 300, 24 * MIB, 256 * MIB, 500 * MIB])
def test_a_small_image_gets_a_matrix_of_nearly_two_percent_and_no_more(size):
    assert 0.018 < planned(size).matrix_size / size <= 0.02


@pytest.mark.parametrize("size", [512 * MIB, 1536 * MIB, 6 * GIB])
def test_a_middling_image_gets_8_mib(size):
    assert planned(size).sections[0].length == pytest.approx(8 * MIB, rel=0.01)


@pytest.mark.parametrize("sector_size", [512, 4096])
@pytest.mark.parametrize("size", [7 * GIB, 16 * GIB, 4000 * GIB])
def test_a_large_image_keeps_a_symbol_for_every_160_sectors(size, sector_size):
    parameters = Parameters(sector_size=sector_size)
    assert planned(size, parameters).sections[0].setting == parameters.stripe_sectors // 160


def test_the_floor_keeps_the_seal_and_makes_the_quarantine_exact(tmp_path):
    image = random_image(tmp_path / "image.dd", 16 * MIB)
    floor, without = tmp_path / "floor", tmp_path / "without"
    assert gffs.seal(image, floor).seal == gffs.seal(image, without, wide_parity=0.117).seal
    damage(image, changed := random.Random(1).sample(range(32768), 750))
    assert sectors_of(gffs.verify(image, floor).quarantined) == set(changed)
    assert gffs.verify(image, without).quarantined.sectors > 10 * len(changed)


def test_a_pipe_gets_the_same_parity_as_a_file(tmp_path):
    image = random_image(tmp_path / "image.dd", 3 * MIB + 77)
    gffs.seal(image, tmp_path / "file")
    subprocess.run([*GFFS, "seal", "-", tmp_path / "pipe"], input=image.read_bytes(), check=True)
    with Matrix.open(str(tmp_path / "file")) as file, Matrix.open(str(tmp_path / "pipe")) as pipe:
        assert file.layout.sections == pipe.layout.sections


def test_a_long_pipe_stops_setting_digests_aside_and_gets_the_same_parity(tmp_path):
    hasher, size = Hasher(Parameters()), 29 * 256 * MIB
    stripe = np.frombuffer(random.Random(1).randbytes(524_288 * 32), np.uint8).reshape(-1, 32)
    found = []
    for setting in wide_parity.BY_SIZE, wide_parity.default_setting(hasher.parameters, size):
        with derived.DerivedSections({"wide": setting}, hasher, str(tmp_path / "m")) as sections:
            for number in range(29):
                sections.add(stripe if number in (3, 28) else None)
            found.append([section for section, _ in sections.finish(size)])
    assert found[0] == found[1] != []
