"""What gffs itself lacks is an error of its own: never damage, and never an all-clear."""

import errno
import os
import resource
import sys
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count

import pytest

import gffs
from gffs.errors import Shortage, shortage_behind
from gffs.shares.shareset import ShareSet
from gffs.sources.local.raw import RawSource, open_read_only
from gffs.sources.outages import Fault, Kind, Retries
from tests.lab import GFFS, MIB, corpus, random_image, refusal, require, run, tool


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setenv("GFFS_RETRY", "0")


@contextmanager
def spare_descriptors(spare):
    """Leaves this process just so many descriptors to open."""
    limits, held = resource.getrlimit(resource.RLIMIT_NOFILE), []
    highest = max(map(int, os.listdir("/proc/self/fd")))
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + spare + 1, limits[1]))
    try:
        with pytest.raises(OSError, match="Too many"):
            while True:
                held.append(os.open(os.devnull, os.O_RDONLY))
        for _ in range(spare):
            os.close(held.pop())
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        for fd in held:
            os.close(fd)


def stored_as(kind, raw):
    if kind == "split":
        tool("split", "-d", "-a3", "-b1M", raw, f"{raw}.")
        return f"{raw}.000"
    if kind == "e01":
        tool("ewfacquire", "-uq", "-S", MIB, "-t", raw, raw)
        return f"{raw}.E01"
    return raw


@pytest.mark.parametrize("kind", ["raw", "split", "e01"])
def test_with_few_descriptors_an_intact_image_is_intact_or_has_no_verdict(tmp_path, kind):
    image = stored_as(kind, random_image(tmp_path / "disk", 3 * MIB))
    gffs.seal(image, matrix := tmp_path / "matrix")
    gffs.verify(image, matrix)
    outcomes = set()
    for spare in range(8):
        try:
            with spare_descriptors(spare):
                report = gffs.verify(image, matrix)
        except gffs.InputError as error:
            assert "ulimit -n" in str(error)
            outcomes.add("refused")
        else:
            assert not (report.container_damage or report.matrix_damaged)
            outcomes.add(report.verdict)
    assert outcomes == {"refused", "intact"}


def test_a_read_that_libewf_passes_over_is_no_lost_chunk(tmp_path, monkeypatch):
    image = corpus("ex01/zeros_128s_compressed.Ex01")
    gffs.seal(image, matrix := tmp_path / "matrix")
    for failing in count():
        calls = count()

        def opening(*arguments, calls=calls, failing=failing):
            if next(calls) == failing:
                raise OSError(errno.ENFILE, os.strerror(errno.ENFILE))
            return open_read_only(*arguments)

        monkeypatch.setattr("gffs.sources.local.raw.open_read_only", opening)
        with suppress(Shortage):
            report = gffs.verify(image, matrix)
            assert (report.verdict, len(report.container_damage)) == ("intact", 0)
        if next(calls) <= failing:
            break
    assert failing > 5


def test_the_page_cache_does_not_answer_for_the_medium_for_lack_of_a_descriptor(case):
    with RawSource(str(case.image)) as source:
        with spare_descriptors(0), pytest.raises(Shortage):
            source.bypass_cache()
        source.bypass_cache()
        with spare_descriptors(0), pytest.raises(Shortage):
            source.read(0, 512)
        assert source.read(0, 512) == case.original[:512]


@pytest.mark.parametrize(
    "lack", [MemoryError(), *(OSError(n, "") for n in (errno.EMFILE, errno.ENFILE, errno.ENOMEM))]
)
def test_a_request_that_keeps_lacking_something_is_no_bad_range(lack):
    def attempt():
        raise Fault(Kind.FAILED, "the connection failed") from lack

    with pytest.raises(Shortage, match=r"^image: "):
        Retries("image", object()).run(attempt, is_online=lambda: True)


def test_other_errors_are_no_shortage():
    for error in OSError(errno.EIO, "Input/output error"), ImportError("x"), RuntimeError("x"):
        assert shortage_behind(error) is None


@pytest.mark.parametrize("megabytes", [50, 80, 120, 160])
def test_with_little_memory_an_intact_image_is_never_damaged(case, megabytes):
    limited = f'ulimit -v {megabytes << 10} && exec "$@"'
    done = tool("sh", "-c", limited, "sh", *GFFS, "verify", *case.paths, check=False)
    assert done.returncode == 0 or (done.returncode, b"ulimit -v" in done.stderr) == (2, True)


def test_libfuse_is_not_called_missing_for_lack_of_descriptors(case):
    require(os.path.exists("/dev/fuse"), "FUSE")
    few = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (5, 5))
    assert "ulimit -n" in refusal("mount", *case.paths, case.folder, preexec_fn=few)


def test_a_closed_standard_input_is_not_sealed_as_an_empty_image(tmp_path):
    said = refusal("seal", "-", tmp_path / "matrix", preexec_fn=lambda: os.close(0))
    assert "standard input" in said and not (tmp_path / "matrix").exists()


WITHOUT_STREAMS = """
import os, sys, gffs
os.closerange(0, 3)
with gffs.open(*sys.argv[1:]) as image:
    assert {os.readlink(f"/proc/self/fd/{number}") for number in range(3)} == {os.devnull}
    image.read()
"""


def test_the_library_keeps_its_files_off_closed_standard_streams(case):
    assert tool(sys.executable, "-c", WITHOUT_STREAMS, *case.paths, check=False).returncode == 0


def test_a_share_is_not_called_damaged_for_lack_of_descriptors(case, tmp_path):
    shares = [str(tmp_path / f"share{number}") for number in range(3)]
    run("disperse", *case.paths, *shares, "--need", 2)
    with spare_descriptors(2), pytest.raises(Shortage):
        ShareSet(shares)
