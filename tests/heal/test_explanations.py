"""Each entry of `explained` is true of each of its sectors, and no overwrite is called a move."""

import os
import random
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.codes import Gfiic
from tests.heal.clinic import put, repaired
from tests.heal.test_searches import made
from tests.lab import MIB, SECTOR, sectors_of

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 30))
IN_PLACE = ["overwrite", "wipe", "flip", "byte"]
ACCIDENTS = [*IN_PLACE, "slip", "slip", "drop", "insert", "swap", "copy", "cut"]


def varied_disk(generator):
    """Unique data, blank space, patterns, and things that the disk holds twice."""
    parts = [generator.randbytes(200 * SECTOR)]
    for _ in range(7):
        size = generator.randrange(1, 300) * SECTOR
        blank = generator.choice([b"\0", b"\xff", b"\xf6"]) * size
        parts.append(generator.choice([generator.randbytes(size), blank, generator.choice(parts)]))
    return b"".join(parts)


def befall(data, accident, generator):
    sectors = len(data) // SECTOR
    size = generator.randrange(1, max(2, sectors // generator.choice([3, 30]))) * SECTOR
    at, other = (generator.randrange(len(data) - size + 1) // SECTOR * SECTOR for _ in range(2))
    here, there = slice(at, at + size), slice(other, other + size)
    match accident:
        case "overwrite":
            data[here] = generator.randbytes(size)
        case "wipe":
            data[here] = generator.choice([b"\0", b"\xff", b"\xf6"]) * size
        case "flip":
            data[at + 77] ^= 4
        case "byte":
            data[at + 99] ^= 0x33
        case "slip":
            data[here] = data[at + SECTOR : at + size] + bytes(SECTOR)
        case "drop":
            del data[at : at + SECTOR]
        case "insert":
            data[at:at] = generator.randbytes(generator.choice([7, SECTOR, 3 * SECTOR]))
        case "swap":
            data[here], data[there] = data[there], data[here]
        case "copy":
            data[here] = data[there]
        case "cut":
            del data[-size:]


def assert_true(entry, original, found):
    start, stop = entry.first * SECTOR, (entry.first + entry.count) * SECTOR
    sealed, details = original[start:stop], entry.details
    if entry.how in ("bit flip", "changed byte"):
        differing = [at for at in range(start, stop) if original[at] != found[at]]
        assert differing == [details["byte"]]
        assert (original[differing[0]], found[differing[0]]) == (
            details["sealed"],
            details["found"],
        )
        assert entry.how == "changed byte" or details["sealed"] ^ details["found"] == (
            1 << details["bit"]
        )
    elif entry.how in ("sealed as zeros", "sealed as 0xFF"):
        assert set(sealed) == {0 if entry.how == "sealed as zeros" else 0xFF}
    elif "shift" in details:
        there = slice(start + details["shift"], stop + details["shift"])
        assert details["shift"] and there.start >= 0 and found[there] == sealed
        if entry.how == "displaced":
            assert found[start:stop] != sealed and original[there] != sealed
    else:
        assert all(sealed[at : at + SECTOR] in found for at in range(0, len(sealed), SECTOR))


@settings(max_examples=EXAMPLES)
@given(
    st.integers(0, 1 << 30),
    st.lists(st.sampled_from(ACCIDENTS), min_size=2, max_size=5)
    | st.lists(st.sampled_from(IN_PLACE), min_size=2, max_size=5),
    st.sampled_from([{}, {"code": Gfiic(4, 3, 2)}, {"code": Gfiic(4, 3, 2), "mode": "direct"}]),
)
def test_every_explanation_is_true_of_each_of_its_sectors(tmp_path_factory, seed, accidents, how):
    generator = random.Random(seed)
    case = made(tmp_path_factory.mktemp("case"), varied_disk(generator), **how)
    found = bytearray(case.original)
    for accident in accidents:
        befall(found, accident, generator)
    case.image.write_bytes(found)
    # The search for changed bytes gets a smaller budget, or it would take nearly all of the time.
    budget = mock.patch("gffs.heal.searches.flips._LARGEST_SEARCH", 70 << 20)
    least = mock.patch("gffs.heal.searches.flips._LEAST_BUDGET", 0)
    with budget, least, gffs.open(*case.paths, heal=True, zero_fill=True) as image:
        image.read()
        reports = image.report(), repaired(case, search=True), gffs.verify(*case.paths)
    for report in reports:
        reached = 0
        for entry in report.explained:
            assert_true(entry, case.original, found)
            assert entry.first >= reached
            reached = entry.first + entry.count
        assert not (report.looks_displaced and set(accidents) <= set(IN_PLACE))


def test_intact_sectors_between_two_slips_are_not_displaced(tmp_path):
    case = made(tmp_path, random.Random(1).randbytes(3 * MIB))
    for first in (255, 4351):
        put(case.image, first * SECTOR, case.original[(first + 1) * SECTOR :][: 512 * SECTOR])
    explained = repaired(case, search=True).explained
    assert [(e.first, e.count, e.how) for e in explained] == [
        (256, 511, "displaced"),
        (4352, 511, "displaced"),
    ]


@pytest.mark.parametrize("is_written_to", [False, True])
def test_one_shift_spans_blank_space_only_where_that_is_proven(tmp_path, is_written_to):
    data = random.Random(1).randbytes(2 * MIB)
    case = made(tmp_path, data[:MIB] + bytes(7 * MIB) + data[MIB:])
    found = bytearray(b"h" * SECTOR + case.original)
    if is_written_to:
        found[5 * MIB : 5 * MIB + 6] = b"secret"
    case.image.write_bytes(found)
    explained = repaired(case, search=True).explained
    assert [e.how for e in explained].count("displaced") == (2 if is_written_to else 1)
    for entry in explained:
        assert_true(entry, case.original, found)


@pytest.mark.parametrize("was_sealed_twice", [True, False])
def test_an_overwrite_of_data_that_has_a_copy_is_no_displacement(tmp_path, was_sealed_twice):
    generator = random.Random(1)
    file, gap = generator.randbytes(MIB), generator.randbytes(250 * 4096)
    case = made(tmp_path, file + gap + (file if was_sealed_twice else generator.randbytes(MIB)))
    put(case.image, MIB + len(gap), file)
    put(case.image, 129 * 4096, generator.randbytes(4096))
    report = repaired(case, search=True)
    assert sectors_of(report.healed) >= set(range(1032, 1040))
    assert {each.how for each in report.explained} == {"stands elsewhere"}
    assert not report.looks_displaced and not gffs.verify(*case.paths).looks_displaced
