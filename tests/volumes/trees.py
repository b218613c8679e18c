"""Folders as values, to hold a mounted or extracted tree against its original."""

import csv
import errno
import os
import stat
from contextlib import contextmanager

from tests.lab import Case, require_root, tool

FAILED = "EIO"


def contents(root, times=False):
    """Every name under a folder with its bytes or its link. What fails with EIO is FAILED."""
    found = {}

    def describe(path):
        status = os.lstat(path)
        if stat.S_ISLNK(status.st_mode):
            return ("link", os.readlink(path))
        if stat.S_ISDIR(status.st_mode):
            for name in os.listdir(path):
                visit(os.path.join(path, name))
            return ("folder",)
        with open(path, "rb") as file:
            data = file.read()
        assert len(data) == status.st_size
        return (data, status.st_mtime_ns) if times else (data,)

    def visit(path):
        name = os.path.relpath(path, root)
        try:
            found[name] = describe(path)
        except OSError as error:
            assert error.errno == errno.EIO, error
            found[name] = FAILED

    visit(root)
    return found


def assert_original_or_failed(found, original):
    """Nothing differs, and a name is absent only below a folder that failed.

    A file whose name is lost may have become an orphan.
    """
    orphans = [name for name in found if "$OrphanFiles" in name]
    assert all(found[name] in (FAILED, *original.values()) for name in orphans)
    found = {name: what for name, what in found.items() if name not in orphans}
    assert not {name for name, what in found.items() if what not in (FAILED, original.get(name))}
    failed = {name for name, what in found.items() if what == FAILED}
    for name in original.keys() - found.keys():
        parts = name.split("/")
        assert failed & {".", *("/".join(parts[:depth]) for depth in range(len(parts)))}, name


def manifest(folder):
    with open(folder / "manifest.csv", newline="", encoding="utf-8") as file:
        return {row["path"]: row for row in csv.DictReader(file)}


def copied(image, folder):
    """A sealed copy."""
    tool("cp", "--no-preserve=mode", image, folder / "image.dd")
    return Case.sealed(folder, folder / "image.dd")


@contextmanager
def kernel_mount(image, folder, options="loop"):
    require_root()
    folder.mkdir(exist_ok=True)
    tool("mount", "-o", options, image, folder)
    try:
        yield folder
    finally:
        tool("umount", folder)
