"""Every command that writes, on a disk whose reads fail for a while or for good, on two threads."""

import errno
import os
import random
import threading
from contextlib import contextmanager, suppress
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.extend import extend
from gffs.parallel import no_progress
from gffs.proof.image.evidence import Evidence
from tests.heal import clinic
from tests.lab import MIB, SECTOR

SIZE = 9 * MIB + 300
FOR_GOOD = 1 << 30
FAULTS = st.dictionaries(
    st.integers(0, SIZE // SECTOR), st.sampled_from([1, 2, 3, 4, 5, 8, FOR_GOOD]), min_size=1
)


@contextmanager
def failing(path, faults):
    """Reads of `path` that touch a sector fail as many times as `faults` says."""
    left, lock, real, file = dict(faults), threading.Lock(), os.preadv, os.stat(path)
    pause = threading.Event()

    def preadv(fd, buffers, offset):
        if os.path.samestat(os.fstat(fd), file):
            pause.wait(random.Random(offset).random() / 500)  # lets the other thread overtake
            touched = range(offset // SECTOR, -(-(offset + len(buffers[0])) // SECTOR))
            with lock:
                for sector in left:
                    if sector in touched and left[sector]:
                        left[sector] -= 1
                        raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(fd, buffers, offset)

    with mock.patch("os.preadv", preadv):
        yield


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    case = clinic.sealed(tmp_path_factory.mktemp("case"), SIZE)
    return case, clinic.sha256(clinic.protected(*case.paths)), extended(case)


def extended(case):
    with Evidence.open(*map(str, case.paths)) as evidence:
        return extend(evidence, 5, str(case.image.with_name("wider")), True, 2, no_progress).seal


def outcome(case, faults, command):
    """The command's result, or None if it refused, as it must for a lasting fault."""
    try:
        with failing(case.image, faults):
            result = command()
    except (gffs.DamageError, gffs.InputError):
        return None
    assert FOR_GOOD not in faults.values()
    return result


@settings(max_examples=15)
@given(FAULTS)
def test_seal_and_extend_give_the_right_seal_or_nothing(sound, faults):
    case, _, wider = sound
    target = case.image.with_name("again")
    target.unlink(missing_ok=True)
    seal = outcome(case, faults, lambda: gffs.seal(case.image, target, jobs=2).seal)
    assert seal == (case.seal if target.exists() else None)
    with suppress(gffs.DamageError), failing(case.image, faults):  # C may read past the fault
        assert extended(case) == wider


@settings(max_examples=15)
@given(FAULTS)
def test_protect_and_disperse_never_take_in_zeros(sound, faults):
    case, parity, _ = sound
    made = outcome(case, faults, lambda: clinic.sha256(clinic.protected(*case.paths)))
    assert made in (None, parity)
    if shares := outcome(case, faults, lambda: clinic.dispersed(case, 2, 3)):
        assert clinic.gathered(shares) == (case.original, {})


@settings(max_examples=15)
@given(FAULTS)
def test_repair_reports_exactly_the_sectors_that_it_filled(sound, faults):
    with failing(sound[0].image, faults):
        report = clinic.repaired(sound[0])  # it holds the copy to the report
    assert report.quarantined.sectors <= len(faults) * 8


@settings(max_examples=15)
@given(FAULTS)
def test_gather_writes_the_image_or_nothing(sound, faults):
    case = sound[0]
    shares = clinic.dispersed(case, 2, 2)
    target = shares[0].with_name("gathered.dd")
    target.unlink(missing_ok=True)
    try:
        with failing(shares[0], {sector // 2: times for sector, times in faults.items()}):
            assert clinic.gathered(shares)[0] == case.original
    except gffs.InputError:
        assert not target.exists()
