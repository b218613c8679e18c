"""Digest parity makes the quarantine exact, and never clears a changed sector."""

import random

import pytest

import gffs
from gffs.codes import Gfiic
from gffs.matrix.file import Matrix
from tests.heal.clinic import put, sealed
from tests.lab import MIB, SECTOR, damage, flip, sectors_of

SCATTER = set(random.Random(1).sample(range(4096), 22))


@pytest.fixture
def case(tmp_path):
    """Without wide parity, which a lazy read does not wait for."""
    return sealed(tmp_path, 5 * MIB + 300, wide_parity=0)


def parity_bytes(matrix):
    with Matrix.open(str(matrix)) as opened:
        record = opened.layout.record(0)
        start = opened.layout.record_at(0) + record.parity_at
    return range(start, start + record.parity_bytes)


def stored_parity(matrix):
    where = parity_bytes(matrix)
    return matrix.read_bytes()[where.start : where.stop]


def quarantine(case):
    """What verify finds, which reading must find too."""
    runs = gffs.verify(*case.paths).quarantined
    with gffs.open(*case.paths, zero_fill=True) as image:
        image.read()
        assert image.report().quarantined == runs
    return runs


@pytest.fixture
def plain_answer(tmp_path):
    case = sealed(tmp_path / "plain", 5 * MIB + 300, digest_parity=False)
    damage(case.image, SCATTER)
    return quarantine(case)


def test_it_settles_the_suspects_that_the_cells_leave(case, plain_answer):
    damage(case.image, SCATTER)
    assert sectors_of(plain_answer) > SCATTER
    assert sectors_of(quarantine(case)) == sectors_of(quarantine(case), "corrupt") == SCATTER


def test_with_all_of_it_damaged_the_answer_of_the_cells_stands(case, plain_answer):
    damage(case.image, SCATTER)
    where = parity_bytes(case.matrix)
    flip(case.matrix, where.start, len(where))
    assert quarantine(case) == plain_answer
    assert gffs.verify(*case.paths).matrix_damaged


def test_its_good_fragments_still_help(case, plain_answer):
    damage(case.image, SCATTER)
    flip(case.matrix, parity_bytes(case.matrix)[-1])
    assert SCATTER <= sectors_of(quarantine(case)) < sectors_of(plain_answer)


def test_parity_taken_from_the_changed_image_clears_nothing(case, plain_answer, tmp_path):
    damage(case.image, SCATTER)
    gffs.seal(case.image, tmp_path / "forged")
    put(case.matrix, parity_bytes(case.matrix).start, stored_parity(tmp_path / "forged"))
    assert quarantine(case) == plain_answer


@pytest.mark.parametrize(("changed", "is_read"), [({7}, False), (SCATTER, True)])
def test_a_reader_looks_at_it_only_when_there_are_suspects(case, changed, is_read):
    damage(case.image, changed)
    flip(case.matrix, parity_bytes(case.matrix).start)
    with gffs.open(*case.paths, zero_fill=True) as image:
        image.read()
        assert image.report().matrix_damaged == is_read


def test_two_swapped_sectors_are_both_named(case):
    with Matrix.open(str(case.matrix)) as matrix:
        one, other = 5, 5 + matrix.layout.record(0).parity.length  # one equation holds both
    for here, there in ((one, other), (other, one)):
        put(case.image, here * SECTOR, case.original[there * SECTOR :][:SECTOR])
    assert sectors_of(quarantine(case), "corrupt") == {one, other}


def test_changes_whose_digests_cancel_in_every_equation_clear_nothing(tmp_path):
    """Equal sectors get equal changes, in places that each equation meets twice or never."""
    case = sealed(tmp_path, 0)
    case.image.write_bytes(b"a" * MIB)
    gffs.seal(*case.paths, code=Gfiic(4, 3, 1), wide_parity=0, force=True)
    with Matrix.open(str(case.matrix)) as matrix:
        shape = matrix.layout.record(0).parity
    corners = (0, 3), (1, 3), (1, 2), (1, 1), (2, 2), (2, 1), (2, 0), (3, 0)
    changed = {shard * shape.length + position for shard, position in corners}
    damage(case.image, changed)
    gffs.seal(case.image, tmp_path / "after", code=Gfiic(4, 3, 1))
    assert stored_parity(case.matrix) == stored_parity(tmp_path / "after")
    assert sectors_of(quarantine(case)) >= changed
