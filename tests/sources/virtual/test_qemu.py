"""Trouble with qemu itself is never damage, and never an all-clear."""

import os
import resource
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import gffs
from gffs.errors import Outage
from tests.lab import refusal
from tests.sources.virtual.disks import DATA, convert, descriptor, open_disk


@pytest.fixture
def disk(tmp_path):
    gffs.seal(convert(tmp_path / "disk", "qcow2"), inside=True)
    return tmp_path / "disk"


def children():
    lists = Path("/proc/self/task").glob("*/children")
    return {int(pid) for each in lists for pid in each.read_text().split()}


def path_with(folder, program, script):
    """A search path on which `program` is a shell script."""
    (folder / program).write_text(f"#!/bin/sh\n{script}\n")
    (folder / program).chmod(0o755)
    return f"{folder}:{os.environ['PATH']}"


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_a_qemu_that_is_ended_is_replaced_under_its_readers(disk, ending):
    before = children()
    with open_disk(disk) as opened, ThreadPoolExecutor(8) as pool:
        for _ in range(3):
            (qemu,) = children() - before
            reads = [pool.submit(opened.read, 0, len(DATA)) for _ in range(16)]
            os.kill(qemu, ending)
            assert all(read.result() == DATA for read in reads)
            while qemu in children():
                assert opened.read(0, len(DATA)) == DATA
    assert children() == before


def test_reads_are_an_outage_while_no_qemu_starts_and_then_come_back(disk, monkeypatch):
    before = children()
    with open_disk(disk) as opened:
        os.kill(*(children() - before), signal.SIGKILL)
        with monkeypatch.context() as patched, pytest.raises(Outage):
            patched.setenv("PATH", path_with(disk.parent, "qemu-nbd", "exit 1"))
            opened.read(0, 512)
        assert opened.read(0, 512) == DATA[:512]


@pytest.mark.parametrize(
    ("program", "script"),
    [
        ("qemu-nbd", "kill -KILL $$"),
        ("qemu-nbd", "echo 'error while loading shared libraries' >&2; exit 127"),
        ("qemu-nbd", "echo 'Failed to bind socket' >&2; exit 1"),
        ("qemu-img", "kill -KILL $$"),
    ],
)
def test_a_qemu_that_cannot_run_gives_no_verdict(disk, program, script):
    path = path_with(disk.parent, program, script)
    assert "says nothing about the disk" in refusal("verify", disk, env={"PATH": path})


def test_a_qemu_with_too_few_descriptors_gives_no_verdict(tmp_path):
    (tmp_path / "flat").write_bytes(DATA)
    disk = descriptor(tmp_path / "disk", *(f'RW 8 FLAT "flat" {8 * n}' for n in range(100)))
    gffs.seal(disk, inside=True)
    script = f'ulimit -n 50; exec {shutil.which("qemu-nbd")} "$@"'
    path = path_with(tmp_path, "qemu-nbd", script)
    assert "Too many open files" in refusal("verify", disk, env={"PATH": path})


def test_with_any_number_of_descriptors_the_disk_is_whole_or_an_outage(disk, monkeypatch):
    monkeypatch.setenv("GFFS_RETRY", "0")
    limits, outcomes = resource.getrlimit(resource.RLIMIT_NOFILE), set()
    os.close(first_free := os.open(disk, os.O_RDONLY))
    for spare in (1, 2, 3, 4, 5, 6, 8, 1000):
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(first_free + spare, limits[0]), limits[1]))
        try:
            with open_disk(disk) as opened:
                outcomes.add(opened.read(0, len(DATA)) == DATA and not opened.flaws)
        except Outage:
            outcomes.add("outage")
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert outcomes == {True, "outage"}
