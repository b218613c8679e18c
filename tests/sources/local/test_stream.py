import hashlib
import os
import shlex

import pytest

import gffs
from tests.lab import GFFS, MIB, corpus, random_image, refusal, result, run, tool

COMMAND = shlex.join(GFFS)


@pytest.mark.parametrize("size", [1, 2 * MIB, 4 * MIB + 700])
def test_a_pipe_is_sealed_during_acquisition(tmp_path, size):
    random_image(tmp_path / "disk", size)
    script = f"dd if=disk bs=3000 | tee image.dd | {COMMAND} seal - matrix"
    tool("bash", "-o", "pipefail", "-c", script, cwd=tmp_path)
    report = gffs.verify(tmp_path / "image.dd", tmp_path / "matrix")
    assert (report.verdict, report.seal) == ("intact", gffs.seal(tmp_path / "disk").seal)


def test_the_image_and_its_checksum_may_both_be_named_pipes(tmp_path):
    image = random_image(tmp_path / "disk", 5000)
    script = f"{COMMAND} seal <(cat disk) matrix --acquisition-log <(md5sum <disk)"
    tool("bash", "-c", script, cwd=tmp_path)
    digests = result("info", tmp_path / "matrix")["digests"]
    assert digests["md5"] == hashlib.md5(image.read_bytes()).hexdigest()


def test_a_pipe_needs_a_name_for_its_matrix(tmp_path):
    assert "standard input" in refusal("seal", "-", input="data", cwd=tmp_path)
    assert not os.listdir(tmp_path)


def test_a_piped_e01_draws_a_warning(tmp_path):
    with open(corpus("dfvfs/ext2.E01"), "rb") as container:
        done = run("seal", "-", tmp_path / "matrix", stdin=container)
    assert "standard input is an EWF container" in done.stderr


def test_only_seal_reads_standard_input(tmp_path):
    assert "only `seal`" in refusal("verify", "-", tmp_path / "matrix")


def test_a_terminal_is_not_waited_for(tmp_path):
    ours, theirs = os.openpty()
    with open(ours, "rb"), open(theirs, "rb") as terminal:
        assert "terminal" in refusal("seal", "-", tmp_path / "matrix", stdin=terminal)


def test_a_redirected_image_is_never_replaced(tmp_path):
    image = random_image(tmp_path / "disk", 5000)
    with open(image, "rb") as file:
        assert "is an input" in refusal("seal", "-", image, "--force", stdin=file)
    assert image.stat().st_size == 5000
