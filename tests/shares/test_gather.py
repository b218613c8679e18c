import os
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pytest

import gffs
from gffs.errors import GffsWarning, InputError
from gffs.shares.share import SYMBOL
from gffs.sources.local.raw import RawSource
from tests.heal.clinic import (
    alter_share,
    copied,
    dispersed,
    gathered,
    put,
    record_of,
    repaired,
    sealed,
    share_header,
)
from tests.lab import MIB, damage, flip, refusal, result, run, sectors_of

either_kind = pytest.mark.parametrize("secret", [False, True], ids=["plain", "secret"])


@pytest.fixture
def long(tmp_path):
    """Five codewords, where three shares are needed."""
    return sealed(tmp_path, 13 * MIB + 5, digests=())


@pytest.fixture
def fetched(monkeypatch):
    """The bytes that are read of each file."""
    counts, read_into = Counter(), RawSource.read_into

    def counting(source, offset, out):
        counts[source.name] += len(out)
        read_into(source, offset, out)

    monkeypatch.setattr(RawSource, "read_into", counting)
    return counts


def rot(share, codeword):
    where = record_of(share, codeword)
    flip(share, where[len(where) // 2])


@either_kind
@pytest.mark.parametrize(
    ("need", "count"), [(1, 1), (1, 4), (2, 3), (3, 5), (4, 8), (6, 6), (31, 32)]
)
def test_every_k_subset_in_any_order_gives_the_image(tmp_path, need, count, secret):
    case, generator = sealed(tmp_path, 70_001), random.Random(1)
    names = generator.sample(range(100), count)
    shares = dispersed(case, need, count, secret)
    shares = [s.rename(tmp_path / f"{name}.001") for s, name in zip(shares, names, strict=True)]
    for subset in combinations(shares, need):
        assert gathered(generator.sample(subset, need)) == (case.original, {})


@either_kind
@pytest.mark.parametrize("size", [0, 1, 513])
@pytest.mark.parametrize(("need", "count"), [(1, 2), (16, 32), (32, 32)])
def test_the_smallest_images_come_back(tmp_path, size, need, count, secret):
    case = sealed(tmp_path, size)
    shares = dispersed(case, need, count, secret)
    assert gathered(random.Random(size).sample(shares, need), True) == (case.original, {})


def test_the_command_gives_back_image_matrix_and_signatures(case, tmp_path):
    run("keygen", key := tmp_path / "key", env={"GFFS_PASSPHRASE": ""})
    run("keygen", stranger := tmp_path / "stranger", env={"GFFS_PASSPHRASE": ""})
    unsigned = dispersed(case, 1, 1, stem="unsigned")
    run("sign", case.matrix, "--key", key)
    shares = dispersed(case, 2, 3, True)[1:]
    new, matrix = tmp_path / "new.dd", tmp_path / "new.gffs"
    outs = "-o", new, "--matrix", matrix

    assert "not the expected" in refusal(
        "gather", *shares, *outs, "--expect-seal", "0" * 64, code=3
    )
    assert "no trusted key" in refusal(
        "gather", *shares, *outs, "--trust", f"{stranger}.pub", code=3
    )
    assert "unsigned" in refusal("gather", *unsigned, *outs, "--trust", f"{key}.pub", code=3)
    assert not list(tmp_path.glob("new*"))
    report = result("gather", *shares, *outs, "--expect-seal", case.seal, "--trust", f"{key}.pub")
    assert (report["verdict"], report["damaged_shares"]) == ("intact", [])
    assert report["authenticated_by"] == ["seal", "signature"]
    assert (new.read_bytes(), matrix.read_bytes()) == (case.original, case.matrix.read_bytes())
    assert Path(f"{matrix}.sig").read_bytes() == Path(f"{case.matrix}.sig").read_bytes()


def test_outputs_are_neither_one_file_nor_a_share(case, tmp_path):
    (share,) = dispersed(case, 1, 1)
    words = "gather", share, "--force", "-o"
    assert "named twice" in refusal(*words, "x", "--matrix", "./x", cwd=tmp_path)
    assert "is an input" in refusal(*words, share.name, cwd=tmp_path)


@either_kind
def test_exactly_l_symbols_a_codeword_are_fetched_from_k_shares(long, fetched, secret):
    shares = dispersed(long, 3, 5, secret)
    header = share_header(shares[0])
    fetched.clear()
    assert gathered(shares[1:])[0] == long.original
    headers, symbols = 4 * 512, header.codewords * header.length * SYMBOL
    for share in shares[1:4]:
        assert 4 * 5 <= fetched[str(share)] - headers - symbols <= 4 * 5 * 3
    assert fetched[str(shares[4])] == headers


def test_a_healer_reads_only_the_codeword_that_it_needs(long, fetched):
    shares = dispersed(long, 3, 5)
    shard = share_header(shares[0]).length * SYMBOL
    damage(long.image, [13_000])
    fetched.clear()
    assert sectors_of(repaired(long, shares=shares).healed) == {13_000}
    assert [fetched[str(share)] // shard for share in shares] == [1, 1, 1, 0, 0]


@either_kind
def test_all_shares_may_be_damaged_in_different_places(long, tmp_path, secret):
    shares = dispersed(long, 3, 5, secret)
    for codeword, share in enumerate(shares):
        rot(share, codeword)
    rot(shares[0], 3)
    assert gathered(shares) == (long.original, {str(shares[n]): 1 + (n == 0) for n in range(4)})
    report = result("gather", *shares, "-o", tmp_path / "new.dd", "--check-all")
    named = {each["share"]: each["stripes"] for each in report["damaged_shares"]}
    assert named == {str(share): 1 + (share == shares[0]) for share in shares}


def test_shares_that_are_cut_headless_or_gone_are_worked_around_and_named(long):
    shares = dispersed(long, 3, 6)
    os.truncate(shares[0], 2 * MIB)
    flip(shares[1], 0, 512)
    shares[2].unlink()
    put(shares[3], 0, bytes(shares[3].stat().st_size))
    with pytest.warns(GffsWarning, match="left out"):
        image, damaged = gathered(shares)
    assert (image, set(damaged)) == (long.original, set(map(str, shares[:4])))


@pytest.mark.parametrize("codeword", [0, 2])
def test_a_codeword_with_too_few_good_shares_names_them_and_leaves_no_image(long, codeword):
    shares = dispersed(long, 3, 4)
    rot(shares[0], codeword)
    rot(shares[3], codeword)
    with pytest.raises(InputError, match=f"codeword {codeword} .* in .*share1, .*share4"):
        gathered(shares)
    assert not long.image.with_name("gathered.dd").exists()


@either_kind
def test_a_healer_uses_the_codewords_beside_a_lost_one(long, secret):
    shares = dispersed(long, 3, 3, secret)
    rot(shares[1], 0)
    damage(long.image, [9, 20_000])
    with pytest.warns(GffsWarning, match="damaged shares: .*share2;"):
        report = repaired(long, shares=shares)
    assert (sectors_of(report.quarantined), sectors_of(report.healed)) == ({9}, {20_000})


@either_kind
@pytest.mark.parametrize(("codeword", "where"), [(0, 0), (0, 0.01), (2, 0.5), (4, 0.9)])
def test_a_share_altered_with_its_checks_is_outvoted_by_the_matrix(long, secret, codeword, where):
    shares, matrix = dispersed(long, 3, 4, secret), long.matrix.with_name("gathered.gffs")
    alter_share(shares[1], codeword, where)
    with pytest.raises(InputError, match="has been altered"):
        gathered(shares[:3])
    assert not long.image.with_name("gathered.dd").exists()
    assert gathered(shares, matrix=matrix) == (long.original, {str(shares[1]): 1})
    assert matrix.read_bytes() == long.matrix.read_bytes()


@either_kind
def test_every_share_may_be_altered_somewhere(long, secret):
    shares = dispersed(long, 3, 5, secret)
    for codeword, share in enumerate(shares):
        alter_share(share, codeword)
    alter_share(shares[0], 1)
    named = {str(share): 1 + (share == shares[0]) for share in shares}
    assert gathered(shares, check_all=True) == (long.original, named)
    long.image.write_bytes(b"")
    with gffs.open(*long.paths, shares=shares) as image:
        assert image.read() == long.original


def test_a_share_that_names_one_seal_and_holds_another_image_is_refused(case, tmp_path):
    (share,) = dispersed(sealed(tmp_path / "other", 9000, seed=2), 1, 1)
    header = replace(share_header(share), seal=case.seal).pack()
    put(share, 0, header)
    with pytest.raises(InputError, match="not the one they name"):
        gathered([share])


def test_a_matrix_that_was_dispersed_with_rot_is_reported(case, tmp_path):
    flip(case.matrix, 3000)
    shares = dispersed(case, 2, 3)
    report = result("gather", *shares, "-o", tmp_path / "new.dd", code=1)
    assert (report["matrix_damaged"], report["damaged_shares"]) == (True, [])
    assert (tmp_path / "new.dd").read_bytes() == case.original


def test_the_wrong_shares_are_refused_with_what_is_there_and_what_is_needed(tmp_path):
    case = sealed(tmp_path, 9000)
    one, two, three = dispersed(case, 3, 5)[:3]
    again = dispersed(case, 3, 5, stem="again")[2]
    foreign = dispersed(sealed(tmp_path / "other", 9000, seed=2), 3, 5)[2]
    for shares, words in [
        ([one, three], ["3 of the 5 are needed", "number 1, 3", "add 1 more"]),
        ([one, two, copied(two, "twin")], ["twin", "share2", "the same share", "3 different"]),
        ([one, two, again], ["again3", "different runs", "give 3 shares"]),
        ([one, two, foreign], [str(foreign), "different images"]),
        ([one, two, case.matrix], ["it is a gffs matrix", "add 1 more"]),
        ([case.image], ["no usable share"]),
    ]:
        line = refusal("gather", *shares, "-o", tmp_path / "new.dd")
        assert all(word in line for word in words), line
    assert not (tmp_path / "new.dd").exists()
