"""The recipes of the guide, run as they stand there."""

import os
import re
import signal
import sys

from tests.lab import MIB, ROOT, SECTOR, Case, damage, tool, wait_until
from tests.volumes import bitlocker_volumes, disks


def follow(heading, number, case):
    section = (ROOT / "docs/guide.md").read_text().partition(f"## {heading}\n")[2]
    block = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[number]
    path = {"PATH": f"{os.path.dirname(sys.executable)}:{os.environ['PATH']}:/usr/sbin:/sbin"}
    script = block.replace("/mnt/evidence", str(case.folder))
    return tool("bash", "-ec", script, cwd=case.image.parent, env=os.environ | path)


def test_a_dirty_journal_is_replayed_into_an_overlay(tmp_path):
    tree = disks.plant(tmp_path / "tree", {"note": b"before" * 100})
    image = disks.ext(tmp_path / "image.dd", tree=tree)
    (tmp_path / "block").write_bytes((b"after!" * 100).ljust(1024, b"\0"))
    block = image.read_bytes().index(b"before") // 1024
    commands = f"journal_open\njournal_write -b {block} {tmp_path}/block\njournal_close\n"
    tool("debugfs", "-w", "-f-", image, input=commands.encode())
    case = Case.sealed(tmp_path, image)
    with case.mounted("--files"):
        try:
            follow("A write overlay", 0, case)
        finally:
            tool("fusermount3", "-uzq", tmp_path / "writable", check=False)
        assert (case.folder / "files/0/note").read_bytes() == b"before" * 100
    assert (tmp_path / "note").read_bytes() == b"after!" * 100
    assert image.read_bytes() == case.original


def test_qemu_writes_to_an_overlay_and_reads_what_is_proven(case, tmp_path):
    damage(case.image, [3 * MIB // SECTOR])
    before = case.image.read_bytes()
    with case.mounted():
        follow("A write overlay", 1, case)

        def qemu(command):
            return tool("qemu-io", "-c", command, tmp_path / "overlay.qcow2", check=False)

        for command in ("write -P 7 0 512", "read -P 7 0 512", "read 512 1M"):
            assert not qemu(command).returncode
        assert b"Input/output error" in qemu("read 3M 512").stdout
    assert case.image.read_bytes() == before


def test_nbdkit_exports_what_is_proven(case, tmp_path):
    damage(case.image, [100])
    address = f"nbd+unix:///?socket={tmp_path}/evidence.sock"
    with case.mounted():
        try:
            assert int(follow("An NBD export", 0, case).stdout) == len(case.original)

            def read(sector):
                words = "-r", "-f", "raw", "-c", f"read -v {sector * SECTOR} 16", address
                return tool("qemu-io", *words, check=False).stdout.decode()

            assert case.original[101 * SECTOR :][:16].hex(" ") in read(101)
            assert "Input/output error" in read(100)
        finally:
            pid = tmp_path / "nbdkit.pid"
            os.kill(int(wait_until(lambda: pid.exists() and pid.read_text())), signal.SIGTERM)


def test_the_first_example_of_files_opens_a_bitlocker_laptop(tmp_path):
    plain = bitlocker_volumes.reserve(disks.ntfs(tmp_path / "plain.dd"))
    recovery = bitlocker_volumes.RECOVERY_PASSWORD
    (volume := tmp_path / "c.dd").write_bytes(bitlocker_volumes.encrypt(plain, recovery=recovery))
    disk = disks.partitioned(tmp_path / "disk.dd", "gpt", [volume])
    tool("ewfacquire", "-uq", "-c", "fast", "-t", tmp_path / "laptop", disk)
    (tmp_path / "recovery.txt").write_text(f"Recovery Key:\r\n\r\n\t{recovery}\r\n", "utf-16")
    case = Case.sealed(tmp_path, tmp_path / "laptop.E01")
    case.matrix.rename(tmp_path / "laptop.E01.gffs")
    try:
        assert b"large.bin" in follow("Get at the files", 0, case).stdout
    finally:
        tool("fusermount3", "-uzq", case.folder, check=False)
    assert (tmp_path / "recovered/4-unlocked/large.bin").read_bytes() == disks.FILES["large.bin"]


def test_a_part_is_handed_over_and_extracted_against_the_seal(tmp_path, monkeypatch):
    case = Case.sealed(tmp_path, disks.ext(tmp_path / "image.dd"))
    monkeypatch.setenv("SEAL", case.seal)
    follow("Hand over a part", 0, case)
    name = "docs/deep/down/secret.bin"
    assert (tmp_path / "received/0" / name).read_bytes() == disks.FILES[name]
    assert not (tmp_path / "received/0/docs/letter.txt").exists()
