"""docs/format.md is all that another program needs to write the same matrix and judge alike."""

import ast
import json
import os
import random
from pathlib import Path

import pytest

import gffs
from gffs.codes import Combinatorial, Gfiic
from tests import second_verifier
from tests.lab import MIB, damage, random_image, sectors_of, tool
from tests.matrix.by_hand import shell_block
from tests.second_verifier import (
    HASHES,
    Scheme,
    matrix_of,
    notes_of,
    seal_of,
    verdicts,
    wide_parity,
)

PRIMES = [n for n in range(2, 257) if all(n % factor for factor in range(2, n))]
PRIME_POWERS = sorted(p**e for p in PRIMES for e in range(2, 9) if p**e <= 256)


def scheme_of(code=None, **settings):
    if isinstance(code, Combinatorial):
        return Scheme("combinatorial", hashes=code.hashes, weight=code.weight, **settings)
    numbers = {"order": code.order, "dim": code.dim, "errors": code.errors} if code else {}
    return Scheme(**numbers, **settings)


def both_write_the_same(image, **settings):
    sealed = gffs.seal(image, **settings)
    written = Path(sealed.matrix).read_bytes()
    scheme = scheme_of(**settings)
    expected = matrix_of(image, scheme, notes_of(written), wide_parity(image, scheme, written))
    assert sealed.seal == seal_of(expected)
    return written == expected


def dotted_image(path, size):
    """Holes, and some bytes in every mebibyte and at the very end."""
    generator = random.Random(1)
    with open(path, "wb") as file:
        for offset in [*range(0, size - 2000, MIB - 4099), size - 2000]:
            os.pwrite(file.fileno(), generator.randbytes(2000), offset)
    return path


@pytest.fixture
def image(tmp_path):
    return random_image(tmp_path / "image.dd", 2 * MIB + 70_001)


def test_the_second_verifier_imports_only_hashlib_and_struct():
    nodes = ast.walk(ast.parse(Path(second_verifier.__file__).read_text()))
    imports = [ast.unparse(node) for node in nodes if isinstance(node, ast.Import | ast.ImportFrom)]
    assert imports == ["import hashlib", "import struct"]


@pytest.mark.parametrize("mode", ["rehash", "direct"])
@pytest.mark.parametrize(
    "size", [0, 1, 511, 512, 513, 128 * 512, 128 * 512 + 1, 2 * MIB, 2 * MIB + 1, 5 * MIB + 300]
)
def test_edge_sizes_follow_the_doc(tmp_path, size, mode):
    assert both_write_the_same(random_image(tmp_path / "image.dd", size), mode=mode)


@pytest.mark.parametrize("sector_size", [512 << shift for shift in range(8)])
@pytest.mark.parametrize(("code", "mode"), [(None, "rehash"), (Gfiic(3, 2, 2), "direct")], ids=str)
def test_every_sector_size_follows_the_doc(image, sector_size, code, mode):
    assert both_write_the_same(image, sector_size=sector_size, code=code, mode=mode)


@pytest.mark.parametrize("digest_parity", [True, False])
@pytest.mark.parametrize("mode", ["rehash", "direct"])
@pytest.mark.parametrize("hash", HASHES)
def test_every_hash_follows_the_doc(image, hash, mode, digest_parity):
    assert both_write_the_same(image, hash=hash, mode=mode, digest_parity=digest_parity)


@pytest.mark.parametrize("digests", [(), ("md5",), ("sha1", "sha512"), HASHES], ids=str)
def test_whole_image_digests_follow_the_doc(image, digests):
    assert both_write_the_same(image, digests=digests)


@pytest.mark.parametrize("mode", ["rehash", "direct"])
@pytest.mark.parametrize(
    "code",
    [
        *(Gfiic(2, 2, 2), Gfiic(2, 3, 1), Gfiic(2, 9, 1), Gfiic(3, 5, 1), Gfiic(3, 3, 1)),
        *(Gfiic(4, 3, 2), Gfiic(4, 4, 1), Gfiic(7, 4, 2), Gfiic(8, 4, 2), Gfiic(9, 3, 4)),
        *(Gfiic(16, 3, 8), Gfiic(25, 2, 25), Gfiic(27, 3, 2)),
        *(Combinatorial(6, 3), Combinatorial(12, 4), Combinatorial(20, 4), Combinatorial(99, 2)),
    ],
    ids=str,
)
def test_every_kind_of_code_follows_the_doc(image, code, mode):
    assert both_write_the_same(image, code=code, mode=mode)


@pytest.mark.parametrize("order", [*PRIME_POWERS, 5, 7, 23, 41, 191])
def test_the_modulus_and_the_primitive_element_are_those_of_the_doc(tmp_path, order):
    """Column 3 multiplies the last digit by a, so the first q sectors show the whole field."""
    image = random_image(tmp_path / "image.dd", 2 * order * 512)
    assert both_write_the_same(image, code=Gfiic(order, 2, 3))


@pytest.mark.parametrize(
    ("size", "settings"),
    [
        (256 * MIB, {"sector_size": 65536}),
        (257 * MIB + 9, {"sector_size": 8192, "code": Gfiic(7, 3, 2)}),
    ],
    ids=["one whole stripe", "stripes short of 256 MiB"],
)
def test_stripes_follow_the_doc(tmp_path, size, settings):
    assert both_write_the_same(dotted_image(tmp_path / "image.dd", size), digests=(), **settings)


def test_the_shell_block_of_the_doc_leads_from_the_seal_to_the_sectors(tmp_path):
    image, matrix = dotted_image(tmp_path / "image.dd", 259 * MIB + 9), tmp_path / "matrix.bin"
    seal = gffs.seal(image, matrix, case="by hand").seal
    written = matrix.read_bytes()
    assert (
        matrix_of(image, Scheme(), notes_of(written), wide_parity(image, Scheme(), written))
        == written
    ) is True

    def by_hand():
        block = shell_block("format.md", "Check a proof by hand")
        first, *rest = tool("sh", "-ec", block, cwd=tmp_path).stdout.decode().split()
        return first, [a == b for a, b in zip(rest[::2], rest[1::2], strict=True)]

    assert by_hand() == (seal, [True, True, True, True])
    damage(image, [255])
    assert by_hand() == (seal, [True, True, True, False])


def test_names_and_case_details_stand_in_the_notes_and_outside_the_seal(image, tmp_path):
    plain = gffs.seal(image)
    details = {"case": "Fall 7/ü", "examiner": "李", "note": 'two\n"lines"'}
    noted = gffs.seal(image.rename(tmp_path / "other.dd"), jobs=1, **details)
    assert noted.seal == plain.seal
    notes = json.loads(notes_of(Path(noted.matrix).read_bytes()).decode("ascii"))
    assert notes.items() >= (details | {"image": "other.dd"}).items()


@pytest.mark.parametrize("changed", [1, 4, 9, 20, 60])
@pytest.mark.parametrize("code", [Gfiic(), Gfiic(5, 3, 2), Combinatorial(12, 4)], ids=str)
def test_the_rules_of_the_doc_give_the_same_verdicts(image, code, changed):
    matrix = Path(gffs.seal(image, code=code, digest_parity=False).matrix)
    damage(image, random.Random(changed).sample(range(3600, 4233), changed))
    found = gffs.verify(image).quarantined
    expected = verdicts(image.read_bytes(), matrix.read_bytes())
    assert (sectors_of(found, "corrupt"), sectors_of(found, "suspect")) == expected
