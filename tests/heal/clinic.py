"""The healing commands without a process each, and ways to spoil their files."""

import hashlib
import shutil
from contextlib import ExitStack
from unittest import mock

import numpy as np

from gffs.custody.trust import Trust
from gffs.heal.choice import HealerChoice
from gffs.heal.parity_file import ParityHeader
from gffs.heal.protect import protect
from gffs.heal.repair import Targets, repair
from gffs.matrix import frame
from gffs.parallel import no_progress
from gffs.proof.image.evidence import Evidence
from gffs.shares.disperse import disperse
from gffs.shares.gather import gather
from gffs.shares.share import SYMBOL, ShareHeader
from gffs.sources.local.raw import RawSource
from tests.lab import SECTOR, Case, damage, random_image, sectors_of


def sealed(place, size, seed=1, **settings):
    place.mkdir(exist_ok=True)
    return Case.sealed(place, random_image(place / "image.dd", size, seed), **settings)


def protected(image, matrix, percent=5):
    parity = matrix.with_name("image.parity")
    with Evidence.open(str(image), str(matrix)) as evidence:
        protect(evidence, str(parity), percent, True, 2, no_progress)
    return parity


def dispersed(case, need, count, secret=False, stem="share"):
    shares = [case.image.with_name(f"{stem}{number + 1}") for number in range(count)]
    with Evidence.open(*map(str, case.paths)) as evidence:
        disperse(evidence, list(map(str, shares)), need, secret, True, 2, no_progress)
    return shares


def gathered(shares, check_all=False, matrix=None):
    """The image's bytes, and the damaged shares."""
    target = shares[0].with_name("gathered.dd")
    locations, matrix = list(map(str, shares)), matrix and str(matrix)
    found = gather(locations, str(target), matrix, Trust(), check_all, True, 2, no_progress)
    return target.read_bytes(), found.damaged_shares


def repaired(case, parity=None, replicas=(), shares=(), jobs=2, search=False):
    """Holds the new image to its report: zeros where quarantined, else the original.

    Without `search` the matrix alone heals nothing, so that the named healers have to.
    """
    target = case.image.with_name("repaired.dd")
    choice = HealerChoice(parity and str(parity), [*map(str, replicas)], [*map(str, shares)], True)
    with ExitStack() as stack:
        if not search:
            stack.enter_context(mock.patch("gffs.heal.choice.searches", lambda *_: ([], [])))
        evidence = stack.enter_context(Evidence.open(*map(str, case.paths)))
        healers, files = choice.open(evidence, jobs, stack)
        report = repair(
            evidence, healers, files, Targets(str(target), force=True), jobs, no_progress
        )
    lost = sectors_of(report.quarantined)
    assert not differing(target.read_bytes(), zeroed(case.original, lost, report.sector_size))
    return report


def zeroed(data, sectors, sector_size=SECTOR):
    out = bytearray(data)
    for at in (sector * sector_size for sector in sectors):
        out[at : at + sector_size] = bytes(min(sector_size, len(data) - at))
    return out


def differing(one, other):
    """The sectors in which two images of one size differ."""
    assert len(one) == len(other)
    if one == other:
        return set()
    unequal = np.frombuffer(one, np.uint8) != np.frombuffer(other, np.uint8)
    return set(np.unique(np.flatnonzero(unequal) // SECTOR).tolist())


def replica_of(case, name, sectors=(), sector_size=SECTOR):
    replica = case.image.with_name(name)
    replica.write_bytes(case.original)
    damage(replica, sectors, sector_size)
    return replica


def copied(path, name):
    return shutil.copyfile(path, path.with_name(name))


def put(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def sha256(path):
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def share_header(share):
    with RawSource(str(share)) as file:
        return ShareHeader.read(file)


def record_of(share, codeword):
    """The bytes of a share's file that hold one codeword."""
    header = share_header(share)
    size = (header.file_size - 2 * frame.SIZE) // header.codewords
    return range(frame.SIZE + codeword * size, frame.SIZE + (codeword + 1) * size)


def alter_share(share, codeword, where=0.5):
    """Changes a symbol, and gives it checks that pass."""
    header = share_header(share)
    packets = np.zeros((header.shape.symbols, SYMBOL), np.uint8)
    symbols = header.cut(packets)
    with RawSource(str(share)) as file:
        assert header.fetch(file, codeword, header.shape.stored(header.number), symbols)
    symbols[int(where * len(symbols))] ^= 0x5A
    checks, data = header.record(codeword, packets)
    put(share, record_of(share, codeword).start, checks + data.tobytes())


def alter_parity(parity, symbols):
    """Changes symbols of the first codeword, and gives them checks that pass."""
    with RawSource(str(parity)) as file:
        header = ParityHeader.read(file)
        packets, _ = header.load(file, 0)
    packets[symbols] ^= 0x5A
    put(parity, frame.SIZE, b"".join(header.record(0, packets)))
