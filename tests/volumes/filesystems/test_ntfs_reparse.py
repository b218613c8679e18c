"""Links, placeholders, files of `compact /exe`, and the metadata of WSL."""

import os
import random
import stat
import struct
from itertools import product

import pytest

from gffs.files.worker.protocol import Book
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.filesystems.ntfs.lzx import lzx
from tests.lab import ROOT, tool
from tests.volumes.filesystems.ntfs_volumes import (
    Volume,
    new_volume,
    set_attributes,
    set_reparse_point,
)

JUNCTION, SYMLINK, WOF, CLOUD = 0xA0000003, 0xA000000C, 0x80000017, 0x9000601A
TAGS = {
    "cloud files": CLOUD,
    "Data Deduplication": 0x80000013,
    "hierarchical storage": 0xC0000004,
    "Projected File System": 0x9000001C,
    "unknown": 0x1234,
}
FOLDERS = "plain", "packed"
GUID = "\\??\\Volume{11111111-2222-3333-4444-555555555555}\\"
LINKS = {
    "drive": (JUNCTION, 0, "\\??\\D:\\plain\\x", "/plain/x"),
    "guid": (JUNCTION, 0, GUID, GUID),
    "share": (SYMLINK, 0, "\\??\\UNC\\server/plain", "\\??\\UNC\\server\\plain"),
    "device": (SYMLINK, 0, "\\Device\\Harddisk1", "\\Device\\Harddisk1"),
    "relative": (SYMLINK, 1, "..\\plain", "../plain"),
    "rooted": (SYMLINK, 1, "\\plain", "/plain"),
}
TEXT = (ROOT / "LICENSE").read_bytes() * 100


def program_like(size):
    """Calls, and repeats at multiples of eight, which make LZX choose its aligned blocks."""
    rng = random.Random(1)
    words = [b"\xe8" + struct.pack("<i3x", rng.randrange(-9000, 9000)) for _ in range(20)]
    words += [rng.randbytes(8) for _ in range(400)]
    return b"".join(rng.choices(words, k=size // 8))


CONTENT = (TEXT[:40_000] + program_like(50_000) + random.Random(2).randbytes(45_000)) + b"end"


def compressed_by_wimlib(content, method, chunk, folder):
    """A WIM archive stores a file as WOF does: a table of chunks, and then the chunks."""
    (top := folder / f"{method}{chunk}").mkdir()
    (top / "file").write_bytes(content)
    wim = top.with_suffix(".wim")
    tool("wimcapture", top, wim, f"--compress={method}", f"--chunk-size={chunk}")
    data = wim.read_bytes()
    (table,) = struct.unpack_from("<Q", data, 56)
    for entry in range(table, len(data), 50):
        stored, start, size = struct.unpack_from("<I4xQQ", data, entry)
        if size == len(content):
            return data[start : start + stored]
    raise AssertionError("the archive lacks the file")


def hollow(path, size=200_000):
    with open(path, "wb") as file:
        file.truncate(size)
    return path


def extended_attribute(name, value):
    entry = struct.pack("<xBH", len(name), len(value)) + name + b"\0" + value
    entry += bytes(-len(entry) % 4)
    return struct.pack("<I", 4 + len(entry)) + entry


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reparse")
    with new_volume(path := folder / "a.img") as root:
        for name in FOLDERS:
            (top := root / name).mkdir()
            set_attributes(top, 0x810 if name == "packed" else 0x10)
            for driver, tag in TAGS.items():
                set_reparse_point(hollow(top / driver), tag)
            set_attributes(hollow(top / "offline"), 0x1020)
            for each in "downloaded", "partly", "evicted":
                (top / each).write_bytes(TEXT[:70_000])
            os.truncate(top / "partly", 300_000)
            set_attributes(top / "evicted", 0x1020)
            for each in "downloaded", "partly", "evicted":
                set_reparse_point(top / each, CLOUD)
        set_reparse_point(hollow(root / "stub", 0), 0x80000015)
        set_reparse_point(hollow(root / "alias", 0), 0x8000001B)
        os.mkfifo(root / "fifo")
        set_reparse_point(hollow(root / "wim"), WOF, struct.pack("<II", 1, 1) + bytes(80))
        for algorithm, how in enumerate([("xpress", 4096), ("lzx", 32768), ("xpress", 8192)]):
            file = hollow(root / f"wof{algorithm}", len(CONTENT))
            stream = root / f"{file.name}:WofCompressedData"
            stream.write_bytes(compressed_by_wimlib(CONTENT, *how, folder))
            set_reparse_point(file, WOF, struct.pack("<4I", 1, 2, 1, algorithm))
        set_reparse_point(hollow(root / "wof9"), WOF, struct.pack("<4I", 1, 2, 1, 9))
        for name, (tag, flags, stored, _) in LINKS.items():
            (root / name).mkdir()
            if name == "drive":
                (root / name / "hidden").touch()
            target = stored.encode("utf-16-le")
            head = struct.pack("<4HI", 0, len(target), len(target) + 2, 0, flags)
            set_reparse_point(
                root / name, tag, head[: 8 if tag == JUNCTION else 12] + target + bytes(4)
            )
        (root / "wsl link").symlink_to("../plain")
        values = {b"$LXUID": 1000, b"$LXGID": 100, b"$LXMOD": 0o104750}
        entries = [extended_attribute(name, struct.pack("<I", n)) for name, n in values.items()]
        os.setxattr(hollow(root / "wsl file", 0), "system.ntfs_ea", b"".join(entries))
    return Volume(path.read_bytes())


@pytest.mark.parametrize(("folder", "name"), list(product(FOLDERS, [*TAGS, "offline"])))
def test_a_placeholder_is_refused_by_name(volume, folder, name):
    with pytest.raises(Unsupported, match=f"kept elsewhere.*{name}"):
        volume.read(f"{folder}/{name}")


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_cloud_file_is_read_only_if_all_of_it_is_here(volume, folder):
    assert volume.read(f"{folder}/downloaded") == TEXT[:70_000]
    for name in "partly", "evicted":
        with pytest.raises(Unsupported, match="kept elsewhere"):
            volume.read(f"{folder}/{name}")


@pytest.mark.parametrize(
    ("name", "why"), [("stub", "placeholder"), ("wim", "WIM archive"), ("wof9", "algorithm 9")]
)
def test_an_empty_stub_and_other_kinds_of_overlay_are_refused_by_name(volume, name, why):
    with pytest.raises(Unsupported, match=why):
        volume.read(name)


@pytest.mark.parametrize("algorithm", range(3))
def test_a_file_of_compact_exe_gives_what_wimlib_compressed(volume, algorithm):
    assert volume.read(f"wof{algorithm}") == CONTENT
    assert not volume.node(f"wof{algorithm}").streams


def test_an_uncompressed_lzx_block_is_copied():
    header = struct.pack("<2H", 0b011_0 << 12, 5 << 12)
    assert lzx(header + struct.pack("<3I", 1, 1, 1) + b"plain", 5) == b"plain"


def test_an_lzx_chunk_that_is_cut_short_is_refused(tmp_path):
    chunk = compressed_by_wimlib(content := program_like(32768), "lzx", 32768, tmp_path)
    assert lzx(chunk, len(content)) == content
    with pytest.raises(Malformed):
        lzx(chunk[:-40], len(content))


@pytest.mark.parametrize("name", LINKS)
def test_a_link_keeps_its_stored_target_and_leads_only_where_it_can(volume, name):
    node = volume.node(name)
    assert (node.stored_target, node.target) == LINKS[name][2:]
    assert any("assumed" in note for note in node.notes) == (name == "drive")


def test_a_file_behind_a_junction_is_an_orphan_and_the_books_balance(volume):
    ((kind, folder, entry),) = volume.books()
    assert (kind, folder, entry.name) == (Book.UNLISTED, None, "hidden")


def test_an_app_execution_alias_is_an_empty_file(volume):
    assert volume.read("alias") == b""


def test_wsl_has_its_links_special_files_modes_and_owners(volume):
    assert volume.node("wsl link").target == "../plain"
    assert stat.S_ISFIFO(volume.node("fifo").mode)
    node = volume.node("wsl file")
    assert (node.stored_mode, node.notes) == (0o4750, ["in WSL it has uid 1000 and gid 100"])
