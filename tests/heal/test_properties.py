"""What holds for any code, mode and sector size, however heavy the damage."""

import os
import random
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.codes import Combinatorial, Gfiic
from gffs.heal.parity_file import ParityHeader
from gffs.sources.local.raw import RawSource
from tests.heal.clinic import alter_parity, protected, put, repaired, replica_of, sealed, zeroed
from tests.lab import MIB, damage, flip, sectors_of

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 60))
SCHEMES = st.fixed_dictionaries(
    {
        "code": st.sampled_from(
            [
                Gfiic(),
                Gfiic(2, 4, 1),
                Gfiic(4, 3, 2),
                Gfiic(5, 2, 3),
                Gfiic(9, 3, 1),
                Combinatorial(6, 3),
                Combinatorial(12, 4),
            ]
        ),
        "mode": st.sampled_from(["rehash", "direct"]),
        "hash": st.sampled_from(["sha256", "sha512", "sha1"]),
        "sector_size": st.sampled_from([512, 1024, 4096, 8192]),
        "digest_parity": st.booleans(),
    }
)


def some_sectors(generator, sectors):
    """From nothing to nearly everything: a scatter and a run."""
    scatter = generator.sample(range(sectors), int(sectors * generator.random() ** 4))
    start = generator.randrange(sectors)
    return {*scatter, *range(start, sectors)[: int(sectors * generator.random() ** 3)]}


def any_case(factory, scheme, generator):
    size = generator.randrange(1, generator.choice([20_000, 600_000, 2_500_000]))
    case = sealed(factory.mktemp("case"), size, **scheme)
    return case, -(-size // scheme["sector_size"])


def header_of(parity):
    with RawSource(str(parity)) as file:
        return ParityHeader.read(file)


@pytest.mark.timeout(600)
@settings(max_examples=EXAMPLES)
@given(SCHEMES, st.integers(0, 1 << 30))
def test_no_changed_sector_is_cleared_and_no_wrong_byte_healed(tmp_path_factory, scheme, seed):
    generator, sector_size = random.Random(seed), scheme["sector_size"]
    case, sectors = any_case(tmp_path_factory, scheme, generator)
    parity = protected(*case.paths, generator.choice([0.1, 5, 30, 100]))
    changed = some_sectors(generator, sectors)
    damage(case.image, changed, sector_size)
    if generator.random() < 0.3:
        alter_parity(parity, np.arange(0, header_of(parity).shape(0).symbols, 7))
    if generator.random() < 0.3:
        flip(parity, generator.randrange(parity.stat().st_size))
    spoiled = some_sectors(generator, sectors) if sectors > 200 else set()
    spoiled = {sector for sector in spoiled if sector > 100} if scheme["code"].span else set()
    replicas = [replica_of(case, "replica", spoiled, sector_size)][: generator.randrange(2)]

    runs = gffs.verify(*case.paths).quarantined
    assert sectors_of(runs, "corrupt") <= changed <= sectors_of(runs)
    with warnings.catch_warnings(action="ignore"):
        try:
            report = repaired(case, parity, replicas, search=True)
        except gffs.InputError as error:
            assert spoiled and "most likely another image" in str(error)
            return
        with gffs.open(*case.paths, parity=parity, replicas=replicas, zero_fill=True) as image:
            served, seen = image.read(), image.report()
    lost = sectors_of(report.quarantined)
    assert changed - lost <= sectors_of(report.healed)
    assert lost <= sectors_of(runs)
    assert not (lost and replicas and not spoiled)
    assert served == zeroed(case.original, sectors_of(seen.quarantined), sector_size)
    assert sectors_of(seen.quarantined) <= sectors_of(runs)


@settings(max_examples=EXAMPLES // 2)
@given(
    st.integers(0, 1 << 30),
    st.sampled_from([5, 10, 50, 100]),
    st.sampled_from(["rehash", "direct"]),
)
def test_any_r_lost_shards_of_a_band_come_back(tmp_path_factory, seed, percent, mode):
    """With cells shorter than half a shard, as the default code has from 20 MiB on."""
    generator = random.Random(seed)
    size = generator.randrange(2_500_000, 4_000_000)
    case = sealed(tmp_path_factory.mktemp("case"), size, mode=mode, code=Gfiic(4, 3, 2))
    parity = protected(*case.paths, percent)
    shape = header_of(parity).shape(0)
    for shard in generator.sample(range(shape.shards), shape.packets):
        start = shard * shape.length * 512
        put(case.image, start, bytes(min(shape.length * 512, size - start)))
    assert not repaired(case, parity).quarantined


@pytest.mark.parametrize("shards", [(0, 1, 2), (3, 5, 40), (10, 30, -1)])
def test_three_lost_shards_come_back_despite_the_suspects_around_them(tmp_path, shards):
    case = sealed(tmp_path, 24 * MIB)
    parity = protected(*case.paths)
    shape = header_of(parity).shape(0)
    for shard in shards:
        start = shard % shape.shards * shape.length
        put(case.image, start * 512, bytes(len(case.original[start * 512 :][: shape.length * 512])))
    assert not repaired(case, parity).quarantined


def test_a_scatter_whose_suspects_outnumber_the_parity_comes_back(case):
    generator = random.Random(1)
    gffs.seal(*case.paths, digest_parity=False, force=True)
    parity = protected(*case.paths)
    for sector in generator.sample(range(4096), 40):
        put(case.image, sector * 512, generator.randbytes(8))
    assert gffs.verify(*case.paths).quarantined.sectors > header_of(parity).shape(0).symbols
    assert not repaired(case, parity).quarantined
