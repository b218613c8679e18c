"""What the tests work with: the real command, real mounts, the corpus and damaged copies."""

import bz2
import errno
import fcntl
import gzip
import json
import lzma
import os
import random
import shutil
import subprocess
import sys
import tarfile
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import pytest

import gffs
from scripts import corpus_download

ROOT = Path(__file__).parent.parent
CORPUS = corpus_download.default_folder().absolute()
CORPUS_FILES = [Path(file.name) for file in corpus_download.FileList.read().files]
GFFS = [sys.executable, "-m", "gffs"]
SECTOR = 512
MIB = 1 << 20


def require(present, what):
    """Declares that a test needs something of the machine, which leaves it out of a quick run."""
    if os.environ.get("GFFS_TEST_QUICK"):
        pytest.skip(f"a quick run does without {what}")
    skip_without(present, what)


def skip_without(present, what):
    """Skips the test if something is missing, or fails it in CI."""
    if present:
        return
    if os.environ.get("CI") == "true":
        pytest.fail(f"{what} is missing")
    pytest.skip(f"{what} is missing")


def require_root():
    require(os.geteuid() == 0, "root")


def corpus(name):
    """A public test image, or a folder of them."""
    listed = [file for file in CORPUS_FILES if file.is_relative_to(name)]
    assert listed, f"{name} is not listed in scripts/corpus.toml"
    present = all((CORPUS / file).exists() for file in listed)
    require(present, f"corpus file {name} (scripts/corpus downloads it)")
    return CORPUS / name


def unpacked(name):
    """A compressed corpus image as a sparse file, or a corpus tar archive as a folder.

    It is unpacked once for the whole run and all its workers, so copy it before you change it.
    A file that is not compressed is returned as it is.
    """
    packed = corpus(name)
    if packed.suffix not in DECOMPRESSORS:
        return packed
    inner = Path(os.environ["GFFS_TEST_UNPACKED"], name).with_suffix("")
    is_archive = inner.suffix == ".tar"
    path = inner.with_suffix("") if is_archive else inner
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{path}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not path.exists():
            partial = Path(f"{path}.partial")
            with DECOMPRESSORS[packed.suffix](packed) as stream:
                (_untar if is_archive else _write_sparse)(stream, partial)
            partial.rename(path)
    return path


@contextmanager
def _open_zstd(path):
    with subprocess.Popen([program("zstd"), "-dcq", path], stdout=subprocess.PIPE) as process:
        yield process.stdout
    assert process.returncode == 0, f"zstd cannot unpack {path}"


DECOMPRESSORS = {".bz2": bz2.open, ".gz": gzip.open, ".xz": lzma.open, ".zst": _open_zstd}


def _write_sparse(stream, path):
    zeros = bytes(1 << 16)
    with open(path, "wb") as file:
        while block := stream.read(len(zeros)):
            if block == zeros:
                file.seek(len(block), os.SEEK_CUR)
            else:
                file.write(block)
        file.truncate()


def _untar(stream, folder):
    with tarfile.open(fileobj=stream, mode="r|") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # new in 3.11.4
        archive.extractall(folder)


def program(name):
    """The path of another program."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")
    require(path, name)
    return path


def tool(name, *arguments, check=True, **options):
    """Runs another program and returns the finished process, with its output as bytes."""
    done = subprocess.run([program(name), *map(str, arguments)], capture_output=True, **options)
    assert not (check and done.returncode), done.stderr.decode(errors="replace")
    return done


def run(*arguments, code=0, env=None, **options):
    """Runs gffs, and holds it to an exit code and to the rule of no tracebacks."""
    done = subprocess.run(
        [*GFFS, *map(str, arguments)],
        capture_output=True,
        errors="surrogateescape",
        env=os.environ | {"GFFS_DEBUG": "1"} | (env or {}),
        **({"stdin": subprocess.DEVNULL} if "input" not in options else {}) | options,
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert "internal error" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout[-2000:] + done.stderr
    return done


def result(*arguments, **options):
    return json.loads(run(*arguments, "--format", "json", **options).stdout)


def refusal(*arguments, code=2, **options):
    """The one line with which gffs refuses."""
    done = run(*arguments, code=code, **options)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("gffs: warning")]
    assert len(lines) == 1, done.stderr
    return lines[0]


@contextmanager
def mounted(image, matrix, folder, *flags, **options):
    """Yields the mounted image's path."""
    require(os.path.exists("/dev/fuse") and shutil.which("fusermount3"), "FUSE")
    folder.mkdir(exist_ok=True)
    served = result("mount", image, matrix, folder, *flags, **options)["path"]
    try:
        yield Path(served)
    finally:
        subprocess.run(["fusermount3", "-uzq", folder], check=False)


@contextmanager
def loop_device(path, *flags):
    require_root()
    device = tool("losetup", "--find", "--show", *flags, path).stdout.decode().strip()
    try:
        yield device
    finally:
        tool("losetup", "--detach", device)


def random_image(path, size, seed=1):
    generator = random.Random(seed)
    with open(path, "wb") as file:
        for at in range(0, size, 16 * MIB):
            file.write(generator.randbytes(min(16 * MIB, size - at)))
    return path


def flip(path, offset, length=1):
    with open(path, "r+b") as file:
        data = os.pread(file.fileno(), length, offset)
        os.pwrite(file.fileno(), bytes(byte ^ 0x5A for byte in data), offset)


def damage(path, sectors, sector_size=SECTOR):
    """Changes two bytes in each sector, which is more than the matrix heals alone."""
    with open(path, "r+b") as file:
        for offset in (sector * sector_size for sector in sectors):
            os.pwrite(
                file.fileno(), bytes(b ^ 0x5A for b in os.pread(file.fileno(), 2, offset)), offset
            )


def sectors_of(runs, reason=None):
    """The sectors in a report's runs, from JSON or from the library."""
    rows = [
        tuple(r.values()) if isinstance(r, dict) else (r.first, r.count, r.reason) for r in runs
    ]
    return {s for first, n, why in rows if reason in (None, why) for s in range(first, first + n)}


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def failing_sectors(read, original, sector_size=SECTOR):
    """Reads every sector with read(length, offset). Those that come must be the original ones."""
    failing = set()
    for sector, offset in enumerate(range(0, len(original), sector_size)):
        try:
            assert read(sector_size, offset) == original[offset : offset + sector_size]
        except OSError as error:
            assert error.errno == errno.EIO
            failing.add(sector)
    return failing


@dataclass(frozen=True)
class Case:
    image: Path
    matrix: Path
    folder: Path
    original: bytes = field(repr=False)
    seal: str

    @classmethod
    def sealed(cls, place, image, **settings):
        matrix = place / "matrix.bin"
        seal = gffs.seal(image, matrix, force=True, **settings).seal
        (place / "evidence").mkdir(exist_ok=True)
        return cls(image, matrix, place / "evidence", image.read_bytes(), seal)

    @classmethod
    def from_corpus(cls, place, name):
        return cls.sealed(place, Path(shutil.copyfile(corpus(name), place / "image.dd")))

    def __repr__(self):
        return f"Case({self.image})"

    @property
    def paths(self):
        return self.image, self.matrix

    def mounted(self, *flags, **options):
        return mounted(self.image, self.matrix, self.folder, *flags, **options)
