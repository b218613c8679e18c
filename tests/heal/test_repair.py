import errno
import os
import random

import pytest

import gffs
from gffs.errors import GffsWarning, InputError
from gffs.sources.local.raw import RawSource
from gffs.view.view import View
from tests.heal.clinic import (
    alter_parity,
    differing,
    dispersed,
    protected,
    put,
    repaired,
    replica_of,
    sealed,
    zeroed,
)
from tests.lab import MIB, SECTOR, damage, flip, refusal, result, run, sectors_of


def test_a_whole_repair_exits_0_and_leaves_the_evidence_alone(case, tmp_path):
    parity, new = protected(*case.paths), tmp_path / "new.dd"
    damage(case.image, [0, 77, 10_240])
    before = case.image.read_bytes()
    said = run("repair", *case.paths, "--parity", parity, "-o", new).stdout
    assert "is the sealed image, whole: 3 sectors healed" in said
    assert new.read_bytes() == case.original
    assert case.image.read_bytes() == before


def test_what_is_past_the_reach_is_zero_filled_and_listed_with_exit_1(case, tmp_path):
    parity, new = protected(*case.paths), tmp_path / "new.dd"
    damage(case.image, range(4096, 8192))
    report = result("repair", *case.paths, "--parity", parity, "-o", new, code=1)
    assert sectors_of(report["quarantined"]) > set(range(4500, 7500))
    assert new.read_bytes() == zeroed(case.original, sectors_of(report["quarantined"]))
    assert report["checked"] == report["sectors"]


def test_with_no_output_it_says_what_to_give(case):
    assert "-o NEW_IMAGE, --matrix" in refusal("repair", *case.paths)


@pytest.mark.parametrize("size", [0, 1, 511, 512, 513, 4097])
@pytest.mark.parametrize("healer", ["parity", "replicas", "shares"])
def test_the_smallest_images_heal(tmp_path, size, healer):
    case = sealed(tmp_path, size)
    healers = {
        "parity": protected(*case.paths),
        "replicas": [replica_of(case, "replica")],
        "shares": dispersed(case, 2, 3)[1:],
    }
    flip(case.image, max(0, size - 1))
    report = repaired(case, **{healer: healers[healer]})
    assert (report.healed.sectors, report.quarantined) == (min(size, 1), [])


@pytest.mark.parametrize("cut", [1, 300, 301, 100_000])
def test_a_shortened_image_gets_its_tail_back(case, cut):
    parity, size = protected(*case.paths), len(case.original)
    os.truncate(case.image, size - cut)
    report = repaired(case, parity)
    assert not report.quarantined
    assert sectors_of(report.healed) == set(range((size - cut) // SECTOR, report.sectors))


def test_an_emptied_image_comes_back_from_a_replica_and_a_longer_one_is_cut(case):
    replica = replica_of(case, "replica")
    for content in (b"", case.original + b"more"):
        case.image.write_bytes(content)
        assert not repaired(case, replicas=[replica]).quarantined


@pytest.mark.parametrize("mode", ["rehash", "direct"])
def test_replicas_that_overlap_in_one_group_heal_together(tmp_path, mode):
    case = sealed(tmp_path, 5 * MIB, mode=mode)
    damage(case.image, range(4200, 7000))
    one = replica_of(case, "one", range(4100, 5500))
    other = replica_of(case, "other", range(5500, 8000))
    assert repaired(case, replicas=[one]).quarantined
    assert not repaired(case, replicas=[one, other]).quarantined
    assert not repaired(case, replicas=[other, one]).quarantined


def test_a_sector_that_is_bad_in_every_copy_is_the_only_one_lost(case):
    damage(case.image, [9, 500, 501])
    replicas = [replica_of(case, "one", [9, 500]), replica_of(case, "other", [500, 501])]
    assert sectors_of(repaired(case, replicas=replicas).quarantined) == {500}


def test_a_replica_and_parity_heal_what_neither_can_alone(case):
    parity = protected(*case.paths)
    damage(case.image, range(4096, 8192))
    replica = replica_of(case, "replica", range(5000, 5100))
    assert repaired(case, parity).quarantined
    assert repaired(case, replicas=[replica]).quarantined
    assert not repaired(case, parity, [replica]).quarantined


def test_a_replica_whose_start_is_wiped_is_still_of_use(tmp_path):
    case = sealed(tmp_path, 16 * MIB)
    replica = replica_of(case, "replica")
    put(replica, 0, bytes(9 * MIB))
    damage(case.image, [30_000])
    assert not repaired(case, replicas=[replica]).quarantined


@pytest.mark.parametrize("flag", ["--parity", "--replica", "--share", "secret"])
def test_a_healer_of_another_image_is_refused_by_name(case, tmp_path, flag):
    other = sealed(tmp_path / "other", len(case.original), seed=2)
    foreign = {"--parity": protected(*other.paths), "--replica": other.image}.get(flag)
    foreign = foreign or dispersed(other, 1, 1, flag == "secret")[0]
    flag = flag.replace("secret", "--share")
    line = refusal("repair", *case.paths, flag, foreign, "-o", tmp_path / "new.dd")
    assert f"{foreign}: " in line and "another image" in line
    assert not (tmp_path / "new.dd").exists()


def test_a_file_that_is_no_parity_is_refused_for_what_it_is(case):
    with pytest.raises(InputError, match=r"not a gffs parity file \(it is a gffs matrix\)"):
        repaired(case, case.matrix)


def test_parity_and_shares_serve_an_extended_matrix(case, tmp_path):
    parity, shares = protected(*case.paths), dispersed(case, 1, 1)
    run("extend", *case.paths, "--errors", 6, "-o", tmp_path / "wider")
    damage(case.image, [3])
    for healer in ({"parity": parity}, {"shares": shares}):
        with gffs.open(case.image, tmp_path / "wider", **healer) as image:
            assert image.read() == case.original


@pytest.mark.parametrize("spoil", ["header", "fragments", "cut"])
def test_a_partly_damaged_parity_file_heals_what_it_can(case, spoil, recwarn):
    parity = protected(*case.paths)
    size = parity.stat().st_size
    if spoil == "cut":
        os.truncate(parity, size // 2)
    else:
        flip(parity, *{"header": (0, 512), "fragments": (size // 2, size // 4)}[spoil])
    damage(case.image, random.Random(1).sample(range(10_000), 10))
    assert not repaired(case, parity).quarantined
    assert [str(parity) in str(each.message) for each in recwarn] == [True] * (spoil != "header")


def test_a_parity_file_cut_to_its_header_heals_nothing(case):
    parity = protected(*case.paths)
    os.truncate(parity, 512)
    damage(case.image, [5])
    with pytest.warns(GffsWarning, match="cut short"):
        assert sectors_of(repaired(case, parity).quarantined) == {5}
    assert result("info", parity, code=1)["truncated"]


def test_parity_that_was_altered_with_its_checks_yields_no_byte(case):
    parity = protected(*case.paths)
    alter_parity(parity, slice(None))
    damage(case.image, [5, 6000])
    assert sectors_of(repaired(case, parity).quarantined) == {5, 6000}


def test_a_sector_that_was_written_as_zeros_stays_listed_though_it_recovers(tmp_path, monkeypatch):
    """The disk fails under sector 5 until a later piece is read for the copy."""
    case = sealed(tmp_path, 12 * MIB)
    replica = replica_of(case, "replica", [5])
    fill, read_piece, failing = RawSource._fill, View.read_piece, [True]

    def flaky(source, offset, out, uncached):
        if source.name == str(case.image) and failing and offset <= 5 * SECTOR < offset + len(out):
            raise OSError(errno.EIO, "Input/output error")
        fill(source, offset, out, uncached)

    def recovering(view, sectors):
        if sectors.start and failing:
            failing.clear()
            assert read_piece(view, range(256))[1] is None
        return read_piece(view, sectors)

    monkeypatch.setattr(RawSource, "_fill", flaky)
    monkeypatch.setattr(View, "read_piece", recovering)
    report = repaired(case, replicas=[replica], jobs=1)
    assert sectors_of(report.quarantined, "unreadable") == {5}
    assert 5 in differing((tmp_path / "repaired.dd").read_bytes(), case.original)


@pytest.mark.parametrize("link", [None, os.link, os.symlink], ids=["name", "hard", "symbolic"])
def test_no_input_is_ever_the_output(case, tmp_path, link):
    inputs = [*case.paths, protected(*case.paths), replica_of(case, "r"), *dispersed(case, 1, 1)]
    flags = "--parity", inputs[2], "--replica", inputs[3], "--share", inputs[4].name, "--force"
    (tmp_path / "here").symlink_to(tmp_path)
    for file in inputs if link is None else inputs[:1]:
        target, before = tmp_path / "here" / file.name, file.stat()
        if link:
            link(file, target := tmp_path / "link")
        assert "is an input" in refusal("repair", *case.paths, *flags, "-o", target, cwd=tmp_path)
        assert os.path.samestat(file.stat(), before)
