"""Guessed digests and wide parity make the quarantine exact, and can never make it wrong."""

import io
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.codes.wide import WideEncoder
from gffs.matrix.file import Matrix
from gffs.matrix.hashing import Hasher
from gffs.matrix.wide_parity import Zones
from tests.heal.clinic import put, sealed
from tests.lab import MIB, SECTOR, damage, flip, mounted, random_image, refusal, result, sectors_of


def overwrite(path, sectors, generator):
    with open(path, "r+b") as file:
        for sector in sectors:
            file.seek(sector * SECTOR)
            file.write(generator.randbytes(16))
    return set(sectors)


@pytest.mark.parametrize(("count", "length"), [(4500, 1), (700, 8)])
def test_scatter_in_a_stripe_is_exact_without_wide_parity(tmp_path, count, length):
    image, generator = random_image(tmp_path / "image.dd", 256 * MIB), random.Random(count)
    gffs.seal(image, digests=(), wide_parity=0)
    starts = generator.sample(range(0, 256 * MIB // SECTOR, length), count)
    changed = overwrite(image, [start + n for start in starts for n in range(length)], generator)
    quarantined = gffs.verify(image).quarantined
    image.unlink()
    assert sectors_of(quarantined) == sectors_of(quarantined, "corrupt") == changed


def test_wide_parity_settles_what_one_stripe_cannot_for_every_command(tmp_path):
    image, generator = random_image(tmp_path / "image.dd", 48 * MIB), random.Random(1)
    with open(image, "ab") as file:
        file.truncate(2048 * MIB)
    with_it = gffs.seal(image, digests=())
    assert gffs.seal(image, tmp_path / "bare", digests=(), wide_parity=0).seal == with_it.seal
    assert with_it.matrix_size < 0.008 * with_it.size
    changed = overwrite(image, generator.sample(range(48 * 2048), 30_000), generator)
    assert gffs.verify(image, tmp_path / "bare").quarantined.sectors > 2 * len(changed)
    assert sectors_of(gffs.verify(image).quarantined) == changed
    scrubbed = result("scrub", tmp_path, code=1, env={"XDG_STATE_HOME": str(tmp_path / "state")})
    assert len(changed) in [row["quarantined_sectors"] for row in scrubbed["images"]]
    with mounted(image, with_it.matrix, tmp_path / "mnt") as served, open(served, "rb", 0) as file:
        for sector in generator.sample(sorted(set(range(48 * 2048)) - changed), 50):
            assert file.seek(sector * SECTOR) >= 0 and len(file.read(SECTOR)) == SECTOR
        assert sectors_of(result("audit", tmp_path / "mnt", code=1)["quarantined"]) == changed


def forge_wide_parity(matrix, content):
    """Any content, under a directory and checks that pass."""
    with Matrix.open(str(matrix)) as opened:
        header, layout = opened.header, opened.layout
    section = replace(layout.sections[0], digest=bytes(32))
    put(matrix, layout.sections_at, b"".join(section.stored(io.BytesIO(content).read)))
    packed = replace(header, layout=replace(layout, sections=(section,))).packed
    for at in (0, layout.matrix_size - len(packed)):
        put(matrix, at, packed)


@settings(max_examples=30)
@given(st.integers(0, 1 << 30), st.sampled_from(["noise", "zeros", "hiding", "cancelling"]))
def test_no_wide_parity_clears_a_changed_sector_or_blames_an_intact_one(
    tmp_path_factory, seed, kind
):
    generator = random.Random(seed)
    case = sealed(tmp_path_factory.mktemp("case"), 4 * MIB, wide_parity=3)
    with Matrix.open(str(case.matrix)) as matrix:
        zones, hasher = Zones.of(matrix.layout), Hasher(matrix.parameters)
    code, content = zones.code(0), bytearray(case.original)
    changed = set(generator.sample(range(8192), generator.randrange(100, 900)))
    if kind == "cancelling":  # two sectors of one equation change places
        equations = code.equations(np.arange(8192))[:, generator.randrange(3)]
        for sector in list(changed):
            changed.discard(sector)
            other = int(generator.choice(np.flatnonzero(equations == equations[sector])))
            a, b = (slice(each * SECTOR, (each + 1) * SECTOR) for each in (sector, other))
            content[a], content[b] = content[b], content[a]
        case.image.write_bytes(content)
        rows = np.frombuffer(content, np.uint8) != np.frombuffer(case.original, np.uint8)
        changed = set(np.flatnonzero(rows.reshape(-1, SECTOR).any(axis=1)).tolist())
    else:
        damage(case.image, changed)
        encoder = WideEncoder(code, hasher.zero_digest)
        encoder.add(0, hasher.digests(np.fromfile(case.image, np.uint8)))
        forged = {
            "noise": generator.randbytes(code.symbols * 32),
            "zeros": bytes(code.symbols * 32),
        }
        forge_wide_parity(case.matrix, forged.get(kind) or encoder.packets(code).tobytes())
    runs = gffs.verify(*case.paths).quarantined
    assert sectors_of(runs, "corrupt") <= changed <= sectors_of(runs)


def test_rot_in_the_wide_parity_is_damage_to_the_matrix_and_costs_nothing_else(case):
    with Matrix.open(str(case.matrix)) as matrix:
        flip(case.matrix, matrix.layout.sections_at + 50)
    report = gffs.verify(*case.paths)
    assert (report.verdict, report.matrix_damaged) == ("intact", True)


def test_a_pipe_gets_the_same_wide_parity_and_the_flags_size_it(case, tmp_path):
    def sections(*flags, image=case.image, **options):
        result("seal", image, tmp_path / "other", "--force", *flags, **options)
        with Matrix.open(str(tmp_path / "other")) as matrix:
            return matrix.layout.sections

    with open(case.image, "rb") as piped:
        assert sections(image="-", stdin=piped) == sections()
    assert sections("--wide-parity", 0) == sections("--no-digest-parity") == ()
    assert sections("--wide-parity", 2)[0].length == pytest.approx(len(case.original) / 50, 0.01)
    assert "0 to 100" in refusal("seal", case.image, tmp_path / "m", "--wide-parity", -1)
