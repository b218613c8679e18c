"""Accidents that heal alone heal together, and parity serves every matrix of its image."""

import os
import random

import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

import gffs
from gffs.codes import Gfiic
from gffs.proof.narrowing import combination
from tests.heal.clinic import dispersed, protected, repaired, sealed
from tests.lab import MIB, SECTOR, Case, damage

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 60)) // 30
SIZE = 8 * MIB
PERCENT = 10
SHARE = SIZE * PERCENT // 100 // 5
"""What one accident may destroy, so that two need under half of the parity."""


def overwrite(data, generator, count, length):
    for at in generator.sample(range(0, len(data) - length, SECTOR), count):
        data[at : at + length] = generator.randbytes(length)


def splice(data, generator, count, dropped=0, inserted=0):
    for at in sorted(generator.sample(range(0, len(data) - dropped, SECTOR), count), reverse=True):
        data[at : at + dropped] = generator.randbytes(inserted)


def flip(data, generator):
    for at in generator.sample(range(len(data)), 10):
        data[at] ^= 1 << at % 8


def swap(data, generator):
    one, other = (slice(n * MIB, (n + 1) * MIB) for n in generator.sample(range(7), 2))
    data[one], data[other] = data[other], data[one]


def cut_tail(data, generator):
    del data[-generator.randrange(1, SHARE) :]


ACCIDENTS = {
    "scatter": lambda data, generator: overwrite(data, generator, SIZE // SECTOR // 140, SECTOR),
    "clusters": lambda data, generator: overwrite(data, generator, 20, 4096),
    "run": lambda data, generator: overwrite(data, generator, 1, SHARE),
    "flips": flip,
    "cut tail": cut_tail,
    "swap": swap,
    "dropped sector": lambda data, generator: splice(data, generator, 1, dropped=SECTOR),
    "dropped sectors": lambda data, generator: splice(data, generator, 12, dropped=SECTOR),
    "dropped bytes": lambda data, generator: splice(data, generator, 3, dropped=100),
    "lost segment": lambda data, generator: splice(data, generator, 1, dropped=128 << 10),
    "inserted sectors": lambda data, generator: splice(data, generator, 3, inserted=SECTOR),
    "inserted bytes": lambda data, generator: splice(data, generator, 1, inserted=37),
}


def made(place, has_blanks):
    generator = random.Random(1)
    data = bytearray(generator.randbytes(SIZE))
    for at in generator.sample(range(0, SIZE - MIB, 4096), 12 if has_blanks else 0):
        length = generator.choice([4096, 1 << 16, MIB])
        data[at : at + length] = bytes(length)
    (image := place / "image.dd").write_bytes(data)
    case = Case.sealed(place, image)
    return case, protected(*case.paths, PERCENT)


def befall(case, seed, *names):
    data = bytearray(case.original)
    for name in names:
        ACCIDENTS[name](data, random.Random(f"{seed} {name}"))
    case.image.write_bytes(data)
    return data


def assert_shifts_are_true(report, case, data):
    for each in report.explained:
        if "shift" in each.details:
            start, length = each.first * SECTOR, each.count * SECTOR
            there = start + each.details["shift"]
            assert data[there : there + length] == case.original[start : start + length]


@pytest.mark.slow
@pytest.mark.timeout(1800)
@settings(max_examples=EXAMPLES)
@given(st.permutations(list(ACCIDENTS)).map(lambda n: n[:2]), st.booleans(), st.integers(0, 1000))
@example(["scatter", "dropped sector"], False, 0)
def test_two_accidents_that_heal_alone_heal_together(tmp_path_factory, names, has_blanks, seed):
    case, parity = made(tmp_path_factory.mktemp("case"), has_blanks)
    data = befall(case, seed, *names)
    report = repaired(case, parity, search=True)
    assert_shifts_are_true(report, case, data)
    for name in names if report.quarantined else ():
        befall(case, seed, name)
        assume(not repaired(case, parity, search=True).quarantined)
    assert not report.quarantined


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dropped sectors", "dropped bytes"])
def test_many_drops_heal_as_they_are_read(tmp_path, name):
    case, parity = made(tmp_path, has_blanks=False)
    data = befall(case, 1, name)
    with gffs.open(*case.paths, parity=parity) as image:
        assert image.read() == case.original
        assert_shifts_are_true(image.report(), case, data)


def test_flips_in_displaced_data_heal_from_the_matrix_alone(tmp_path):
    case, _ = made(tmp_path, has_blanks=True)
    befall(case, 2, "flips", "inserted bytes")
    assert repaired(case, search=True).quarantined.sectors == 0


def test_elimination_finds_the_vectors_that_make_up_a_target():
    assert combination([0b0011, 0b0110, 0b0101, 0b1000], 0b1101) == 0b1011
    assert combination([0b0011, 0b0110], 0b0001) is None


@pytest.mark.parametrize(
    ("made_with", "used_with"),
    [
        ({}, {"code": Gfiic(errors=6)}),
        ({"code": Gfiic(errors=6)}, {"mode": "direct"}),
        ({}, {"sector_size": 4096, "code": Gfiic(4, 3, 2)}),
        ({"sector_size": 4096}, {}),
    ],
)
def test_parity_and_shares_serve_another_matrix_of_the_image(tmp_path, made_with, used_with):
    case = sealed(tmp_path, 3 * MIB + 700, **made_with)
    parity, shares = protected(*case.paths, 20), dispersed(case, 2, 3)
    gffs.seal(*case.paths, force=True, **used_with)
    damage(case.image, [7, *range(2000, 2500), 3 * MIB // SECTOR])
    assert not repaired(case, parity).quarantined
    assert not repaired(case, shares=shares).quarantined


def test_parity_and_shares_of_an_image_that_differs_in_one_sector_are_refused(tmp_path):
    case = sealed(tmp_path, 3 * MIB)
    parity, shares = protected(*case.paths), dispersed(case, 2, 3)
    damage(case.image, [5000])
    gffs.seal(*case.paths, force=True)
    for healer in ({"parity": parity}, {"shares": shares}):
        with pytest.raises(gffs.InputError, match="belongs to another image"):
            repaired(case, **healer)
