import hashlib
import os
from itertools import combinations

import pytest

from gffs.errors import InputError
from gffs.proof.image.evidence import Evidence
from gffs.shares.disperse import disperse
from gffs.shares.share import SYMBOL, Contents, ShareHeader
from tests.heal.clinic import dispersed, record_of, sealed, share_header
from tests.lab import MIB, Case, refusal, result, run


def test_the_result_and_info_say_what_each_share_is(case, tmp_path):
    shares = [tmp_path / name for name in "abc"]
    made = result("disperse", *case.paths, *shares, "--need", 2)
    about = {"schema": 1, "run": made["run"], "need": 2, "count": 3, "secret": False}
    about |= {"seal": case.seal, "image": "image.dd", "size": len(case.original)}
    assert made == about | {"shares": [{"share": str(s), "size": s.stat().st_size} for s in shares]}
    assert result("info", shares[1]) == about | {"kind": "share", "number": 2, "truncated": False}
    os.truncate(shares[2], 9000)
    assert "TRUNCATED gffs share, number 3 of 3" in run("info", shares[2], code=1).stdout


@pytest.mark.parametrize(("need", "count"), [(1, 3), (3, 5), (4, 4), (3, 8), (6, 8)])
def test_stored_lengths_equal_the_formula(case, need, count):
    for i, share in enumerate(dispersed(case, need, count), 1):
        low, high = max(1, need + 1 - i), min(need, count + 1 - i)
        symbols = share_header(share).length + (i - 1) * (high - low)
        checks = 2 * (high - low) + 1 if i > 1 else 1
        assert len(record_of(share, 0)) == SYMBOL * symbols + 4 * checks
        assert share.stat().st_size == share_header(share).file_size


def test_no_share_of_64_mib_is_2_percent_over_its_part(tmp_path):
    case = sealed(tmp_path, 64 * MIB, digests=())
    matrix = case.matrix.stat().st_size
    for share in dispersed(case, 16, 32, secret=True):
        assert share.stat().st_size <= 1.02 * (64 * MIB + matrix) / 16
    for need, count in combinations(range(1, 34), 2):
        run = ShareHeader.plan(Contents("", 0, matrix), 64 * MIB, "", need, count - 1, True)
        largest = max(run.numbered(number).file_size for number in range(run.count))
        assert largest <= 1.02 * (64 * MIB + matrix) / need


@pytest.mark.parametrize(("need", "count"), [(0, 2), (-1, 2), (3, 2), (2, 33)])
def test_impossible_counts_are_refused(case, need, count):
    with pytest.raises(InputError, match=f"cannot make {count} shares of which {need}"):
        dispersed(case, need, count)


def test_one_place_for_two_shares_is_refused(case, tmp_path):
    names = tmp_path / "a", f"{tmp_path}/./a"
    assert "named twice" in refusal("disperse", *case.paths, *names, "--need", 1, "--force")


def test_a_store_that_vanishes_is_named_and_no_share_is_left(case, tmp_path):
    (store := tmp_path / "store").mkdir()
    targets = [str(tmp_path / "a"), str(store / "b"), str(tmp_path / "c")]

    def vanish(*_):
        if store.exists():
            store.rmdir()

    with (
        Evidence.open(*map(str, case.paths)) as evidence,
        pytest.raises(InputError, match="store/b"),
    ):
        disperse(evidence, targets, 2, False, False, 2, vanish)
    assert not any(map(os.path.exists, targets))


def test_secret_shares_hold_no_plaintext_seal_digest_or_name(tmp_path):
    (image := tmp_path / "suspect-laptop.dd").write_bytes(b"the plain truth " * 200_000)
    case = Case.sealed(tmp_path, image, examiner="An Examiner")
    seal, digest = bytes.fromhex(case.seal), hashlib.sha256(case.original).digest()
    telling = [b"plain truth", b"suspect-laptop", b"An Examiner", b"GFFSMTX", seal, digest]
    plain = b"".join(share.read_bytes() for share in dispersed(case, 1, 1))
    assert all(each in plain for each in telling)
    telling += [seal.hex().encode(), digest.hex().encode()]
    shares = dispersed(case, 1, 1, True, "one") + dispersed(case, 3, 5, True)
    assert not any(each in share.read_bytes() for share in shares for each in telling)
    told = result("info", shares[-1])
    assert (told["secret"], told["seal"], told["image"]) == (True, None, None)


def test_every_secret_codeword_has_a_key_of_its_own(tmp_path):
    (image := tmp_path / "zeros.dd").write_bytes(bytes(3 * MIB))
    case = Case.sealed(tmp_path, image)
    symbols = []
    for stem in ("first", "second"):
        (share,) = dispersed(case, 1, 1, True, stem)
        body = share.read_bytes()[512:-512]
        symbols += [body[at : at + 16] for at in range(0, len(body) - 16, 4)]
    assert len(set(symbols)) == len(symbols)


def test_too_few_secret_shares_are_512_bits_short_of_even_the_smallest_codeword():
    for need, count in ((k, n) for n in range(2, 33) for k in range(2, n + 1)):
        run = ShareHeader.plan(Contents("", 0, 2000), 0, "", need, count, True)
        stored = sorted(len(run.shape.stored(number)) for number in range(count))
        assert SYMBOL * (need * run.length - sum(stored[1 - need :])) >= 64
