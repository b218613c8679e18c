"""How often the trees of a mount ask the parser, and how long the kernel may keep the answers."""

import errno
import os
import struct
from collections import Counter
from contextlib import closing
from types import SimpleNamespace

import pytest

import gffs
from gffs.files import lookup
from gffs.files.worker.client import Worker
from gffs.files.worker.protocol import Word
from gffs.mount.files import FileTrees
from gffs.mount.image_reads import ImageReads
from gffs.mount.lifetimes import Lifetimes
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions
from tests.lab import mounted, tool

NAMES = 5120
LOST = b"a0002560"


def invert(image, offset):
    with open(image, "r+b") as file:
        byte = os.pread(file.fileno(), 1, offset)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 0xFF]), offset)


@pytest.fixture
def image(tmp_path):
    """Folders `a` and `b`, whose names all lead to `scattered`, a file of 1,000 fragments."""
    path, script = tmp_path / "ext2.dd", tmp_path / "script"
    (tmp_path / "scattered").write_bytes((b"x" * 4096 + bytes(4096)) * 1000)
    lines = [f"write {tmp_path}/scattered scattered"]
    for inode, name in enumerate("ab", 13):
        dots = struct.pack("<IHBB4sIHBB4076s", inode, 12, 1, 2, b".", 2, 4084, 2, 2, b"..")
        names = (b"%s%07d" % (name.encode(), number) for number in range(NAMES))
        entries = (struct.pack("<IHBB8s", 12, 16, 8, 1, each) for each in names)
        (tmp_path / name).write_bytes(dots + b"".join(entries))
        lines += [f"write {tmp_path / name} {name}", f"sif {name} mode 040755"]
    script.write_text("\n".join(lines) + "\n")
    tool("mke2fs", "-qt", "ext2", "-b", "4096", path, "8M")
    tool("debugfs", "-wf", script, path)
    gffs.seal(path, f"{path}.gffs")
    return path


@pytest.fixture
def damaged(image):
    """Returns the place of the byte that was changed."""
    invert(image, offset := image.read_bytes().index(LOST))
    return offset


@pytest.fixture
def asked(monkeypatch):
    counts, ask = Counter(), Worker.ask

    def counting(self, question, *rest):
        counts[question[0]] += 1
        return ask(self, question, *rest)

    monkeypatch.setattr(Worker, "ask", counting)
    return counts


@pytest.fixture
def trees(image):
    with Evidence.open(str(image), f"{image}.gffs") as evidence, View(evidence, 2) as view:
        view.scan()
        with closing(FileTrees(ImageReads(view, False), VolumeOptions())) as found:
            yield found


def test_two_folders_larger_than_the_cache_are_each_parsed_once(monkeypatch, request, asked):
    monkeypatch.setattr(lookup, "_NAMES_KEPT", lookup._NAMES_KEPT // 100)
    monkeypatch.setattr(lookup, "_LARGEST_COST", lookup._LARGEST_COST // 100)
    trees = request.getfixturevalue("trees")
    for number in range(999, NAMES, 999):
        for name in "ab":
            trees.file(f"/files/0/{name}/{name}{number:07}")
    assert asked[Word.NAMES] == 3


def test_an_open_folder_is_not_parsed_again_when_the_cache_is_full(monkeypatch, request, asked):
    monkeypatch.setattr(lookup, "_NAMES_KEPT", 1)
    trees = request.getfixturevalue("trees")
    held = trees.listing("/files/0/a")
    trees.listing("/files/0/b")
    asked.clear()
    trees.file(f"/files/0/a/{held.names[4000]}")
    assert not asked[Word.NAMES]


def test_a_reader_who_starts_within_a_large_folder_gets_batches(trees, asked):
    for name in trees.names("/files/0/a")[0][2040:4000]:
        trees.file(f"/files/0/a/{name}")
    assert asked[Word.NODES] < 25


def test_a_long_list_of_extents_is_fetched_once(trees, asked):
    for _ in range(3):
        assert trees.attributes("/files/0/scattered")["st_blocks"] == 8000
        assert len(trees.open("/files/0/scattered").placement.extents) == 1000
    assert asked[Word.EXTENTS] == 1


def test_a_damaged_folder_is_parsed_again_only_after_a_change(
    image, damaged, trees, asked, monkeypatch
):
    monkeypatch.setattr(lookup, "_RETRY_SECONDS", -1)
    assert not trees.names("/files/0/a")[1]
    asked.clear()
    assert not trees.names("/files/0/a")[1]
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        trees.file(f"/files/0/a/{LOST.decode()}")
    assert not asked[Word.NAMES]
    invert(image, damaged)
    trees.names("/files/0/a")
    assert asked[Word.NAMES] == 1


def test_a_listing_gives_types_and_inodes_and_a_lost_name_is_never_absent(image, damaged, tmp_path):
    (point := tmp_path / "mnt").mkdir()
    with mounted(image, f"{image}.gffs", point, "--files"):
        top = point / "files/0"
        for entry in os.scandir(top):
            assert entry.inode() == os.lstat(entry).st_ino
        assert (top / "scattered").stat().st_size == 8192 * 1000
        for _ in range(2):
            with pytest.raises(FileNotFoundError):
                (top / "absent").stat()
            with pytest.raises(OSError, match=os.strerror(errno.EIO)):
                (top / "a" / LOST.decode()).stat()


def test_no_long_lifetime_is_set_while_an_audit_file_may_be_answered_for():
    lifetimes, config = Lifetimes(), SimpleNamespace()
    lifetimes.control(config)
    lifetimes.set_for("/files/0/name")
    assert config.attr_timeout > 1 and config.negative_timeout > 1
    lifetimes.set_for("/files/1")
    assert config.negative_timeout == 0
    lifetimes.set_for("/audit/status.json")
    assert config.attr_timeout == 0
    lifetimes.set_for("/files/0/name")
    assert config.attr_timeout == 1
