"""A disclosure of sectors: what it holds, what it proves, and what a change to it costs."""

import errno
import random
import struct
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.codes import Combinatorial, Gfiic
from gffs.disclosure.layout import Contents, Part
from gffs.intervals import Intervals
from tests.disclosure.making import disclose_sectors
from tests.lab import MIB, SECTOR, Case, damage, flip, sectors_of

CODES = {
    "default": {},
    "small groups": {"code": Gfiic(5, 2, 2), "hash": "sha1"},
    "combinatorial": {"code": Combinatorial(10, 3), "hash": "sha512"},
    "large sectors": {"sector_size": 4096, "code": Gfiic(4, 3, 1), "digest_parity": False},
}
SIZE = 5 * MIB + 300
RUNS = [(100, 140), (256, 512), (4000, 8300), (10_200, 10_241)]


def mixed(path):
    """Random sectors, with zeros and ones among them, a blank group and a short last sector."""
    data = bytearray(random.Random(1).randbytes(SIZE))
    for first, stop, fill in (120, 130, 0), (300, 310, 255), (600, 900, 0), (4096, 8192, 0):
        data[first * SECTOR : stop * SECTOR] = bytes([fill]) * ((stop - first) * SECTOR)
    path.write_bytes(data)
    return path


@pytest.fixture
def case(tmp_path):
    return Case.sealed(tmp_path, mixed(tmp_path / "image.dd"))


@pytest.fixture
def part(case, tmp_path):
    disclose_sectors(*case.paths, path := tmp_path / "part", RUNS)
    return path


@pytest.fixture(scope="module", params=CODES)
def coded(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("coded")
    return Case.sealed(folder, mixed(folder / "image.dd"), **CODES[request.param])


def served(path, original, **options):
    """The sectors that it gives, all of which must be the original ones."""
    with gffs.open(path, zero_fill=True, **options) as image:
        data, report = image.read(), image.report()
    size, refused = report.sector_size, report.zero_filled.intervals
    given = Intervals([0], [report.sectors]) - refused
    assert all(data[a:b] == original[a:b] for a, b in given.scaled(size))
    assert not any(any(data[a:b]) for a, b in refused.scaled(size))
    return set(given.numbers())


def numbers(runs):
    return set(Intervals.of(runs).numbers())


@settings(max_examples=8)
@given(seed=st.integers(0, 1 << 30))
def test_just_the_chosen_sectors_are_in_it_and_no_change_gives_another_byte(coded, seed):
    chance, path = random.Random(seed), coded.image.with_name("part")
    whole = gffs.verify(*coded.paths)
    size, starts = whole.sector_size, chance.choices(range(whole.sectors), k=6)
    runs = [(at, min(at + chance.choice([1, 9, 300, 5000]), whole.sectors)) for at in starts]
    disclose_sectors(*coded.paths, path, runs)
    content, report = path.read_bytes(), gffs.verify(path, expect_seal=coded.seal)
    assert served(path, coded.original) == numbers(runs)
    assert sectors_of(report.withheld) == set(range(whole.sectors)) - numbers(runs)
    assert (report.checked, report.quarantined, report.container_damage) == (
        len(numbers(runs)),
        [],
        (),
    )
    for edge in {n for a, b in runs for n in (a - 1, b)} - numbers(runs) - {-1}:
        sample = coded.original[edge * size :][:32]
        assert len(set(sample)) < 2 or sample not in content

    at = chance.choice([chance.randrange(len(content)), chance.randrange(20_000) % len(content)])
    if chance.random() < 0.3:
        path.write_bytes(content[: max(at, 512)])
    else:
        flip(path, at, chance.choice([1, 1, 700]))
    try:
        report, left = gffs.verify(path), served(path, coded.original)
    except gffs.DamageError:
        assert path.stat().st_size < Contents.unpack(content[:512]).records_at
    else:
        assert report.quarantined or report.container_damage
        assert left == numbers(runs) - sectors_of(report.quarantined)


def test_a_withheld_sector_reads_as_eio_and_is_no_finding(part):
    with gffs.open(part) as image:
        with pytest.raises(OSError, match="sector 140 is withheld") as raised:
            image.pread(2, 140 * SECTOR - 1)
        assert raised.value.errno == errno.EIO
        assert (image.report().verdict, image.report().quarantined) == ("partial", [])


@pytest.mark.parametrize("sector", [110, 400, 8200, 10_240])
def test_a_changed_sector_costs_itself_alone(case, part, sector):
    flip(part, part.read_bytes().index(case.original[sector * SECTOR :][:64]) + 70)
    assert sectors_of(gffs.verify(part).quarantined, "corrupt") == {sector}
    assert served(part, case.original) == numbers(RUNS) - {sector}


def test_every_byte_outside_the_records_has_a_copy_and_its_change_is_told(case, part):
    content = part.read_bytes()
    contents = Contents.unpack(content[:512])
    places = [at for each in Part if contents.lengths[each] for at in contents.copies(each)]
    for at in 0, 30, len(content) - 1, *places:
        part.write_bytes(content)
        flip(part, at)
        assert gffs.verify(part, expect_seal=case.seal).container_damage
        assert served(part, case.original) == numbers(RUNS)


def test_a_cut_costs_only_what_lay_behind_it(case, part):
    content = part.read_bytes()
    part.write_bytes(content[: content.index(case.original[8192 * SECTOR :][:64])])
    assert served(part, case.original) == {n for n in numbers(RUNS) if n < 8192}
    assert "cut short" in gffs.verify(part).container_damage[0].problem


def test_a_change_after_it_was_opened_is_not_served(case, part):
    with gffs.open(part) as image:
        assert image.pread(SECTOR, 400 * SECTOR) == case.original[400 * SECTOR :][:SECTOR]
        flip(part, part.read_bytes().index(case.original[400 * SECTOR :][:64]))
        with pytest.raises(OSError, match="corrupt"):
            image.pread(SECTOR, 400 * SECTOR)


def test_sectors_that_equal_a_withheld_one_stay_out_unless_they_are_blank(tmp_path):
    data = bytearray(mixed(tmp_path / "image.dd").read_bytes())
    data[9000 * SECTOR : 9002 * SECTOR] = data[118 * SECTOR : 120 * SECTOR]
    (tmp_path / "image.dd").write_bytes(data)
    case, path = Case.sealed(tmp_path, tmp_path / "image.dd"), tmp_path / "part"
    damage(case.image, [119])  # its sealed digest is in the digest parity
    written = disclose_sectors(*case.paths, path, [(0, 10_241)], [(115, 125), (305, 306)])
    assert (list(written.twins), list(written.lost)) == ([(9000, 9002)], [])
    left_out = numbers([(115, 125), (305, 306), (9000, 9002)])
    assert served(path, case.original) == set(range(10_241)) - left_out
    assert data[119 * SECTOR + 8 :][:32] not in path.read_bytes()


@pytest.mark.parametrize("digest_parity", [True, False])
def test_quarantine_at_the_sender_costs_just_those_sectors(tmp_path, digest_parity):
    case = Case.sealed(tmp_path, mixed(tmp_path / "image.dd"), digest_parity=digest_parity)
    damage(case.image, [99, 105, 125])
    written = disclose_sectors(*case.paths, path := tmp_path / "part", RUNS)
    assert set(written.lost.numbers()) == {105, 125}
    assert sectors_of(gffs.verify(path).quarantined, "missing") == {105, 125}
    assert served(path, case.original) == numbers(RUNS) - {105, 125}


def test_healed_sectors_go_in_as_they_were_sealed(case, tmp_path):
    flip(case.image, 105 * SECTOR + 3)
    written = disclose_sectors(*case.paths, path := tmp_path / "part", RUNS, search=True)
    assert (list(written.healed), list(written.lost)) == ([(105, 106)], [])
    assert served(path, case.original) == numbers(RUNS)


def test_direct_mode_discloses_whole_cells_and_refuses_less(tmp_path):
    case = Case.sealed(tmp_path, mixed(tmp_path / "image.dd"), mode="direct")
    path, whole_cells = tmp_path / "part", [(256, 600), (9984, 10_241)]  # the rest of one is blank
    disclose_sectors(*case.paths, path, whole_cells)
    assert served(path, case.original) == numbers(whole_cells)
    with pytest.raises(gffs.InputError, match=r"only whole cells of 128.* sector 100 .*rehash"):
        disclose_sectors(*case.paths, path, RUNS)
    damage(case.image, [7])
    assert list(disclose_sectors(*case.paths, path, [(0, 10_241)]).lost) == [(7, 8)]
    assert served(path, case.original) == set(range(10_241)) - {7}


def test_all_of_an_image_takes_no_more_than_its_matrix_and_its_data(case, tmp_path):
    disclose_sectors(*case.paths, path := tmp_path / "all", [(0, 10_241)])
    data = SIZE - (10 + 10 + 300 + 4096) * SECTOR
    assert data < path.stat().st_size < data + case.matrix.stat().st_size
    report = gffs.verify(path, digests="sha256")
    assert (report.verdict, report.computed_digests) == ("intact", report.digests)


@pytest.mark.parametrize(
    ("which", "claim", "message"),
    [(Part.TABLE, 1 << 60, "it claims"), (Part.OFFSETS, 8, "does not fit")],
)
def test_a_size_that_cannot_be_is_refused(part, which, claim, message):
    content = part.read_bytes()
    contents = Contents.unpack(content[:512])
    contents.lengths[which] = claim
    part.write_bytes(contents.pack() + content[512:-512] + contents.pack())
    with pytest.raises(gffs.InputError, match=message):
        gffs.verify(part)


def test_no_forged_list_makes_a_withheld_sector_pass(case, part):
    content = bytearray(part.read_bytes())
    contents, runs = Contents.unpack(content[:512]), [(90, 140), *RUNS[1:]]
    forged = b"".join(struct.pack("<QQ", first, stop - first) for first, stop in runs)
    for at in contents.copies(Part.RUNS):
        content[at : at + len(forged)] = forged
    contents.crcs[Part.RUNS] = zlib.crc32(forged)
    part.write_bytes(contents.pack() + content[512:-512] + contents.pack())
    assert served(part, case.original) == numbers(RUNS)
    assert gffs.verify(part).verdict == "damaged"


def test_a_disclosure_in_the_place_of_an_image_is_held_against_that_images_matrix(case, part):
    case.matrix.rename(part.with_name("part.gffs"))
    assert gffs.verify(part).verdict == "damaged"
