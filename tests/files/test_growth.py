"""The work of `extract` grows with the job: hard links, large folders and large holes."""

import errno
import hashlib
import os
import random
from contextlib import closing, contextmanager

import pytest

from gffs.files import catalog
from gffs.files.extraction import extract, open_folder
from gffs.files.extraction.links import HardLinks
from gffs.files.extraction.walk import Walk
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions
from scripts.benchmarks import crafted
from tests.lab import Case, require_root, tool
from tests.volumes.trees import manifest

DATA = random.Random(1).randbytes(70_000)
NAMES = "a/first", "a/second", "b/third"


def fill(top):
    for folder in "ab":
        (top / folder).mkdir(parents=True)
    for name in NAMES[0], "twin":
        (top / name).write_bytes(DATA)
        os.utime(top / name, (1e9, 1e9))
    for name in NAMES[1:]:
        os.link(top / NAMES[0], top / name)
    os.link(top / "twin", top / "twin's link")


def on_ntfs(image, folder, write, *options):
    require_root()
    tool("truncate", "-s", "8M", image)
    tool("mkntfs", "-FQq", "-c", "4096", image)
    folder.mkdir()
    tool("ntfs-3g", *options, image, folder)
    try:
        write(folder)
    finally:
        tool("umount", folder)


def linked_case(folder, kind):
    image, top = folder / "image.dd", folder / "top"
    if kind == "ntfs":
        on_ntfs(image, top, fill)
    elif kind == "iso":
        fill(top)
        tool("genisoimage", "-quiet", "-R", "-o", image, top)
    else:
        fill(top)
        tool("mke2fs", "-qt", "ext4", "-d", top, image, "4M")
        tool("debugfs", "-w", "-R", "ea_set a/first user.note hello", image)
    return Case.sealed(folder, image)


@contextmanager
def view_of(case):
    with Evidence.open(*map(str, case.paths)) as evidence, View(evidence, 1) as view:
        yield view


def extracted(case, out, force=False, progress=lambda *_: None):
    with view_of(case) as view, open_folder(str(out), [], force) as folder:
        result = extract(view, folder, (), VolumeOptions(), progress)
        folder.commit()
    return result


@pytest.mark.parametrize("kind", ["ext4", "ntfs", "iso"])
def test_hard_links_stay_links_and_equal_files_stay_apart(tmp_path, kind):
    result = extracted(linked_case(tmp_path, kind), out := tmp_path / "out")
    assert result.is_whole and result.bytes >= 5 * len(DATA)
    assert [(out / "0" / name).stat().st_nlink for name in (*NAMES, "twin")] == [3, 3, 3, 2]
    for name in NAMES:
        assert manifest(out)[f"0/{name}"]["sha256"] == hashlib.sha256(DATA).hexdigest()
        assert (out / "0" / name).read_bytes() == DATA


def test_each_link_has_its_streams_and_force_replaces_them(tmp_path):
    case, out = linked_case(tmp_path, "ext4"), tmp_path / "out"
    extracted(case, out)
    extracted(case, out, force=True)
    assert [(out / f"streams/0/{name}:user.note").read_text() for name in NAMES] == ["hello"] * 3


def test_a_target_that_refuses_links_gets_copies(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EPERM, "no links")

    case, out = linked_case(tmp_path, "ext4"), tmp_path / "out"
    monkeypatch.setattr(os, "link", refuse)
    assert extracted(case, out).is_whole
    assert [(out / "0" / name).read_bytes() for name in NAMES] == [DATA] * 3


def test_files_that_only_share_a_number_are_not_links(tmp_path):
    case = linked_case(tmp_path, "ext4")
    with view_of(case) as view, closing(catalog.Catalog(view, VolumeOptions())) as files:
        found = {each.path: each.file for each in Walk(files, ())}
        first, twin, links = found["0/a/first"], found["0/twin"], HardLinks(files)
        links.put(first, "known")
        assert links.get(found["0/b/third"]) == "known"
        name = twin.name._replace(inode=first.name.inode)
        assert links.get(first._replace(name=name, extents=twin.extents)) is None
        assert links.get(first._replace(size=1)) is None


def test_inodes_are_read_in_their_order_and_rows_keep_the_folders(tmp_path, monkeypatch):
    crafted.with_names(image := tmp_path / "image.dd", 600)
    asked, files = [], catalog.Catalog.files

    def noting(self, volume, names):
        asked.extend(name.inode for name in names if name.inode > 31)
        return files(self, volume, names)

    monkeypatch.setattr(catalog.Catalog, "files", noting)
    monkeypatch.setattr(catalog, "_UNPACKED_FILES", 100)
    out = tmp_path / "out"
    assert extracted(Case.sealed(tmp_path, image), out).is_whole
    rows = manifest(out)
    assert list(rows) == [f"0/big/f{number:07}" for number in range(600)]
    listed = [int(row["inode"]) for row in rows.values()][1:]
    assert asked == sorted(listed) != listed


def test_holes_of_compressed_files_are_not_decoded_and_progress_moves_in_them(
    tmp_path, monkeypatch
):
    text, sizes = b"compressible " * 9000, {"huge": 1 << 40, "modest": (8 << 20) + 5}

    def write(top):
        (top / "c").mkdir()
        os.setxattr(top / "c", "system.ntfs_attrib", (0x800).to_bytes(4, "little"))
        for name, size in sizes.items():
            (top / "c" / name).write_bytes(text)
            os.truncate(top / "c" / name, size)

    on_ntfs(image := tmp_path / "image.dd", tmp_path / "top", write, "-o", "compression")
    units, unit, steps = [], catalog.Catalog.unit, set()
    monkeypatch.setattr(catalog.Catalog, "unit", lambda *a: units.append(a[2]) or unit(*a))
    case, out = Case.sealed(tmp_path, image), tmp_path / "out"
    extracted(case, out, progress=lambda done, _: steps.add(done))
    assert 4 <= len(units) <= 6 and len(steps) > 8
    modest, rows = text.ljust(sizes["modest"], b"\0"), manifest(out)
    assert rows["0/c/modest"]["sha256"] == hashlib.sha256(modest).hexdigest()
    assert (out / "0/c/modest").read_bytes() == modest
    assert (out / "0/c/huge").stat().st_size == sizes["huge"]
    assert not rows["0/c/huge"]["sha256"] and "not hashed" in rows["0/c/huge"]["note"]


def test_a_long_list_of_extents_gives_the_same_file(tmp_path, monkeypatch):
    crafted.with_fragments(image := tmp_path / "image.dd", 250)
    monkeypatch.setattr(catalog, "_MANY_EXTENTS", 100)
    extracted(Case.sealed(tmp_path, image), out := tmp_path / "out")
    tool("debugfs", "-R", f"dump big/f0000000 {tmp_path}/dumped", image)
    assert (out / "0/big/f0000000").read_bytes() == (tmp_path / "dumped").read_bytes()
