"""The C code on its own: under the sanitizers, and on emulated processors."""

import platform
from functools import cache
from pathlib import Path
from random import Random

import pytest

from gffs import kernels
from gffs.kernels import twins
from tests.kernels import questions
from tests.lab import ROOT, tool

SOURCES = ROOT / "gffs" / "kernels" / "c"
on_x86 = pytest.mark.skipif(platform.machine() != "x86_64", reason="emulated from x86-64")


def compiled(folders, compiler, *flags):
    driver = folders.mktemp("driver") / "driver"
    sources = [Path(__file__).with_name("driver.c"), *SOURCES.glob("*.c")]
    sources = [source for source in sources if not source.name.startswith("module")]
    strict = ["-std=gnu11", "-Wall", "-Wextra", "-Werror", "-pthread"]
    tool(compiler, *strict, *flags, "-I", SOURCES, *sources, "-o", driver)
    return driver


@pytest.fixture(scope="module")
def sanitized(tmp_path_factory):
    flags = "-Og", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    return compiled(tmp_path_factory, "cc", *flags)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return compiled(tmp_path_factory, "cc", "-Og")


@pytest.fixture(scope="module")
def for_arm(tmp_path_factory):
    return compiled(tmp_path_factory, "aarch64-linux-gnu-gcc", "-O3", "-static")


def request(letter, *arguments):
    packed = letter.encode()
    for each in arguments:
        data = b"" if isinstance(each, int) else bytes(each)
        packed += (each if isinstance(each, int) else len(data)).to_bytes(8, "little") + data
    return packed


@cache
def hashing():
    random, exchanges = Random(1), []
    for size in questions.PADDINGS:
        for count in (0, 1, 2, 3, 4, 7, 8, 9, 15, 16, 17, 40):
            tail = random.randbytes(random.choice([0, random.randrange(size)]))
            for data in (random.randbytes(size * count), questions.sectors(random, size, count)):
                expected = questions.digests(questions.cut(data + tail, size))
                exchanges.append((request("P", data + tail, size), expected))
    for width in [*questions.PADDINGS[:-1], *[32] * 10]:
        for length in (0, 40 * width, 5 * width + random.randrange(width)):
            leaves = random.randbytes(length)
            cells = questions.cells_over(random, -(-length // width))
            expected = questions.cell_digests(leaves, width, cells)
            exchanges.append((request("C", leaves, width, *questions.indices(cells)), expected))
    return exchanges


def decoding():
    random = Random(2)
    for _ in range(60):
        shards, width, shifts = questions.dispersal(random)
        rows = questions.windows(shards, width, shifts)
        yield request("Z", rows, width, shifts), b"".join(shards)
        any_shifts, decoded = random.randbytes(len(shifts)), bytearray(rows)
        twins.zigzag(memoryview(decoded), width, any_shifts)
        yield request("Z", rows, width, any_shifts), decoded


def peeling():
    random = Random(4)
    for _ in range(60):
        parity, *rest = arguments = questions.runs_to_encode(random)
        yield request("X", *arguments), questions.encoded(twins, parity, *rest)
        arguments = questions.system_to_peel(random)
        yield request("L", *arguments), b"".join(questions.peeled(twins, *arguments)[:2])


def caching():
    random = Random(3)
    for shape in [(1, 1, 1), (165, 16, 4), (160, 16, 11), (5, 64, 2), (9000, 512, 7)]:
        image, twin = random.randbytes(shape[0]), twins.Cache(*shape)
        yield request("n", *shape), b""
        for method, *arguments in questions.cache_steps(random, image, shape[1], 400):
            found = questions.outcome(twin, method, *arguments)
            answer = b"\1" + found if isinstance(found, bytes) else bytes([found])
            if method == "clear":
                yield request("c", True), b""
            else:
                yield request(method[0], *arguments[: 1 if method == "has" else 3]), answer
        yield request("r", (1 << 64) - 1, 2, True), b"\0"


def loading():
    """Block 1 is changed, and block 3 is cut short."""
    for size, sector in [(512, 512), (1024 * 512, 512), (1 << 17, 1 << 16)]:
        image = Random(size).randbytes(4 * size)
        found = image[:size] + bytes(size) + image[2 * size : -1]
        yield request("n", len(image), size, 2), b""
        yield request("a", found, size, sector, questions.first_column(image, size, sector)), b""
        for block, data in enumerate(questions.cut(image, size)):
            yield request("r", block * size, size, True), b"\0" if block % 2 else b"\1" + data


def paging():
    """A small read keeps the digests of a block's pages, by which the later ones are proven."""
    size, generator = 1 << 17, Random(1)
    image = generator.randbytes(4 * size)
    yield request("n", len(image), size, 2), b""
    yield request("a", image, size, 512, questions.first_column(image, size, 512)), b""
    for _ in range(60):
        at, length = generator.randrange(3 * size), generator.choice([1, 512, 4097, 16384])
        yield request("c", False), b""
        yield request("r", at, length, False), b"\1" + image[at : at + length]


def wrong_answers(exchanges, *command):
    """The start of each request that the driver gets wrong."""
    exchanges, wrong, at = list(exchanges), [], 0
    answers = tool(*command, input=b"".join(asked for asked, _ in exchanges)).stdout
    for asked, expected in exchanges:
        if answers[at : at + len(expected)] != expected:
            wrong.append(asked[:9])
        at += len(expected)
    assert 0 < at == len(answers)
    return wrong


def listed(*command):
    return tool(*command).stdout.decode().split()


def test_the_driver_has_the_kernels_of_the_extension(native, sanitized):
    assert listed(sanitized) == list(kernels.available()[:-1])


@pytest.mark.parametrize("name", kernels.available()[:-1])
def test_every_kernel_equals_hashlib_under_the_sanitizers(sanitized, name):
    assert not wrong_answers(hashing(), sanitized, name)


@pytest.mark.parametrize("exchanges", [loading, paging])
def test_the_loader_serves_only_what_matches_under_the_sanitizers(sanitized, exchanges):
    assert not wrong_answers(exchanges(), sanitized, kernels.available()[0])


@pytest.mark.parametrize("exchanges", [decoding, peeling, caching])
def test_the_decoder_and_the_cache_equal_their_twins_under_the_sanitizers(sanitized, exchanges):
    assert not wrong_answers(exchanges(), sanitized, "portable")


def test_the_sanitizers_catch_a_read_of_one_leaf_too_many(sanitized):
    asked = request("C", bytes(64), 32, *questions.indices([[2]]))
    done = tool(sanitized, "portable", input=asked, check=False)
    assert done.returncode and b"heap-buffer-overflow" in done.stderr


@on_x86
@pytest.mark.parametrize(
    ("processor", "names"), [("Nehalem", ["portable"]), ("Haswell", ["avx2", "portable"])]
)
def test_an_older_processor_gets_only_instructions_that_it_has(plain, processor, names):
    command = "qemu-x86_64-static", "-cpu", processor, plain
    assert listed(*command) == names
    assert not wrong_answers(hashing()[::5], *command, names[0])


@on_x86
@pytest.mark.parametrize(
    ("name", "ran", "idle"),
    [("armv8", "armv8_one", "sha256_portable"), ("portable", "sha256_portable", "armv8_one")],
)
def test_each_arm_kernel_is_the_one_that_runs_and_equals_hashlib(
    for_arm, tmp_path, name, ran, idle
):
    assert listed("qemu-aarch64-static", for_arm) == ["armv8", "portable"]
    log = tmp_path / "translated.log"
    assert not wrong_answers(
        hashing(), "qemu-aarch64-static", "-d", "in_asm", "-D", log, for_arm, name
    )
    entered = {line[4:] for line in log.read_text().splitlines() if line.startswith("IN: ")}
    assert ran in entered and idle not in entered


@on_x86
@pytest.mark.parametrize("exchanges", [decoding, peeling, caching])
def test_the_decoder_and_the_cache_equal_their_twins_on_arm(for_arm, exchanges):
    assert not wrong_answers(exchanges(), "qemu-aarch64-static", for_arm, "armv8")
