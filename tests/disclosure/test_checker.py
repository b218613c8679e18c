"""The stand-alone checker: it agrees with gffs, and needs nothing but Python."""

import ast
import io
import random
import re
import struct
from contextlib import redirect_stdout, suppress

import pytest

import gffs
from gffs.codes import Combinatorial, Gfiic
from gffs.codes.code import Incidence
from gffs.disclosure.layout import Contents, Part
from scripts import check_disclosure
from scripts.fuzzing import forgery
from tests.disclosure.checking import SCRIPT, run_script
from tests.disclosure.making import disclose_sectors
from tests.lab import MIB, SECTOR, Case, damage, flip, sectors_of

SETTINGS = {
    "default": {},
    "prime": {"code": Gfiic(7, 3, 2), "hash": "sha1"},
    "power of three": {"code": Gfiic(9, 2, 3), "hash": "md5", "digest_parity": False},
    "more digits than elements": {"code": Gfiic(3, 5, 1), "sector_size": 1024},
    "four digits": {"code": Gfiic(4, 4, 1), "sector_size": 65536},
    "combinatorial": {"code": Combinatorial(10, 3), "hash": "sha512", "sector_size": 4096},
    "direct": {"code": Gfiic(8, 2, 2), "mode": "direct"},
    "direct combinatorial": {"code": Combinatorial(6, 2), "mode": "direct", "sector_size": 2048},
}
RUNS = [(100, 140), (4000, 4200)]


def mixed(path):
    data = bytearray(random.Random(1).randbytes(2 * MIB + 200_300))
    data[65536:196608] = bytes(65536) + b"\xff" * 65536
    path.write_bytes(data)
    return path


@pytest.fixture
def case(tmp_path):
    return Case.sealed(tmp_path, mixed(tmp_path / "image.dd"))


@pytest.fixture
def part(case, tmp_path):
    disclose_sectors(*case.paths, path := tmp_path / "part", RUNS)
    return path


def failures(text):
    runs = re.findall(r"NOT PROVEN: sectors (\d+) to (\d+)", text)
    return {sector for first, last in runs for sector in range(int(first), int(last) + 1)}


def only(original, sectors, size=SECTOR):
    image = bytearray(len(original))
    for at in (sector * size for sector in sectors):
        image[at : at + size] = original[at : at + size]
    return image


def compare(path, case):
    """Returns the script's exit code, and the disclosed sectors that it and gffs do not prove."""
    (raw := path.with_name("raw")).unlink(missing_ok=True)
    with open(path, "rb") as file, redirect_stdout(io.StringIO()) as text:
        code = check_disclosure.check(file, case.seal, str(raw))
    report, failed = gffs.verify(path), failures(text.getvalue())
    proven = set(range(report.sectors)) - sectors_of(report.withheld) - failed
    assert raw.read_bytes() == only(case.original, proven, report.sector_size)
    assert code == (1 if report.quarantined or report.container_damage else 0)
    return code, failed, sectors_of(report.quarantined)


@pytest.mark.parametrize("name", SETTINGS)
def test_it_proves_what_gffs_proves_and_after_a_change_no_more(name, tmp_path):
    case = Case.sealed(tmp_path, mixed(tmp_path / "image.dd"), **SETTINGS[name])
    chance, path = random.Random(name), tmp_path / "part"
    sectors = gffs.verify(*case.paths).sectors
    runs = [(at, at + chance.choice([1, 9, 300])) for at in chance.choices(range(sectors), k=5)]
    disclose_sectors(*case.paths, path, [(0, sectors)] if "direct" in name else runs)
    assert compare(path, case) == (0, set(), set())
    content = path.read_bytes()
    start = Contents.unpack(content[:512]).records_at
    for turn in range(6):
        at = chance.randrange(start, len(content))
        path.write_bytes(content[:at] if turn == 0 else content)
        if turn:
            flip(path, [at, chance.randrange(start), start + chance.randrange(90)][turn % 3])
        code, failed, quarantined = compare(path, case)
        assert code == 1 and failed >= quarantined


@pytest.mark.parametrize("q", [2, 3, 4, 5, 8, 9, 16, 25, 27, 31, 49, 256])
def test_it_puts_each_sector_in_the_same_cells_as_gffs(q):
    compared = 0
    for d, t in (2, 1), (2, min(q, 9)), (3, 1), (3, min(q // 2, 3)), (4, 1), (5, 1):
        if q**d <= 1 << 16:
            table = Incidence.of(Gfiic(q, d, t), q**d).table.T.tolist()
            assert list(map(list, check_disclosure.gfiic(q, d, (d - 1) * t + 1))) == table
            compared += 1
    assert compared


def test_it_computes_the_cells_of_a_short_blank_bundle(tmp_path):
    (image := tmp_path / "image.dd").touch()
    with open(image, "r+b") as file:
        file.truncate(333 * SECTOR + 7)
    case = Case.sealed(tmp_path, image)
    disclose_sectors(*case.paths, path := tmp_path / "part", [(0, 334)])
    assert compare(path, case) == (0, set(), set())


@pytest.mark.parametrize("name", ["default", "prime", "power of three", "combinatorial", "direct"])
def test_other_cells_get_round_a_sector_that_the_sender_had_in_quarantine(name, tmp_path):
    settings = SETTINGS[name] | {"digest_parity": False, "sector_size": SECTOR}
    case = Case.sealed(tmp_path, mixed(tmp_path / "image.dd"), **settings)
    damage(case.image, [20])
    disclose_sectors(*case.paths, path := tmp_path / "part", [(0, 5000)])
    assert compare(path, case) == (1, {20}, {20})


@pytest.mark.parametrize("digest_parity", [True, False])
def test_it_finds_the_index_of_each_stripe(tmp_path, digest_parity):
    with open(image := tmp_path / "image.dd", "wb") as file:
        file.seek(800 * MIB)
        file.write(b"end" * 300)
    seal = gffs.seal(image, digests="none", digest_parity=digest_parity).seal
    runs = [(first, first + 2) for first in (0, 600 * 2048, 800 * 2048)]
    disclose_sectors(image, f"{image}.gffs", path := tmp_path / "part", runs)
    done = run_script(path, seal, raw := tmp_path / "raw")
    assert done.returncode == 0 and "6 sectors of 512 bytes are proven" in done.stdout
    assert raw.stat().st_size == image.stat().st_size and raw.stat().st_blocks < 4096


def test_it_says_first_that_this_is_a_part_and_takes_a_seal_as_it_is_written(case, part):
    seal = " ".join(":".join(re.findall("..", half)) for half in (case.seal[:32], case.seal[32:]))
    done = run_script(part, seal.upper(), raw := part.with_name("raw"))
    first, second, *_ = done.stdout.splitlines()
    assert "PART" in first and "240 of 4,488 sectors" in first and "fair" in second
    assert done.returncode == 0 and "no evidence" in done.stdout
    assert raw.read_bytes() == only(case.original, [*range(*RUNS[0]), *range(*RUNS[1])])


def test_it_uses_the_second_copy_of_the_header_and_of_each_part(case, part):
    contents = Contents.unpack(part.read_bytes()[:512])
    for at in 0, *(contents.copies(each)[0] for each in Part if contents.lengths[each]):
        flip(part, at)
    assert compare(part, case) == (1, set(), set())


def test_another_seal_is_exit_3_and_writes_nothing(part):
    assert run_script(part, "0" * 64, raw := part.with_name("raw")).returncode == 3
    assert not raw.exists()


def test_what_it_cannot_use_is_one_line_and_exit_2_and_nothing_is_overwritten(case, part):
    (empty := part.with_name("empty")).touch()
    contents = Contents.unpack(part.read_bytes()[:512])
    contents.lengths[Part.TABLE] = 1 << 60
    (huge := part.with_name("huge")).write_bytes(contents.pack())
    files = [(path, case.seal) for path in (empty, huge, case.matrix, part.parent, "none")]
    for words in (), (part, "12"), (part, case.seal, case.image), *files:
        done = run_script(*words)
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert case.image.read_bytes() == case.original


def test_forged_checksums_get_no_other_byte_written(case, part):
    content, chance, raw = part.read_bytes(), random.Random(2), part.with_name("raw")
    start, written = Contents.unpack(content[:512]).records_at, 0
    for _ in range(40):
        forged = bytearray(content)
        forged[chance.choice([1024, 1040, start - 1, start + 12]) + chance.randrange(12)] ^= 1
        part.write_bytes(forgery.with_part_checks(bytes(forged)))
        raw.unlink(missing_ok=True)
        with open(part, "rb") as file, suppress(ValueError, struct.error):
            check_disclosure.check(file, case.seal, str(raw))
            data, written = raw.read_bytes(), written + 1
            filled = [n for n in range(4488) if data[n * SECTOR : (n + 1) * SECTOR].strip(b"\0")]
            assert data == only(case.original, filled)
    assert written > 10


def test_it_is_short_and_imports_only_portable_parts_of_the_standard_library():
    text = SCRIPT.read_text()
    nodes = list(ast.walk(ast.parse(text, feature_version=(3, 8))))
    names = {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    names |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    portable = "__future__ contextlib hashlib io itertools math struct sys typing zlib"
    assert names - {"ctypes", "msvcrt"} <= set(portable.split())  # those two only on Windows
    assert len(text.splitlines()) < 200
