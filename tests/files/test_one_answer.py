"""For one damaged sector, `verify --files`, a mount and `extract` agree on the files."""

import csv
import random

import pytest

import gffs
from tests.lab import GFFS, SECTOR, damage, tool
from tests.volumes.examiner import all_healed, list_files
from tests.volumes.trees import FAILED, assert_original_or_failed, contents, copied

VOLUMES = ["ext2", "ext4", "fat12", "exfat", "ntfs", "joliet"]
VOLUMES += ["dfvfs/hfsplus.raw", "dfvfs/apfs.raw"]


def volume_tree(folder):
    """Empty if the volume itself is lost."""
    try:
        (root,) = folder.glob("[0-9]*")
    except (OSError, ValueError):
        return {".": FAILED}
    return contents(root)


def sectors_to_try(whole, chance):
    """One of content, and some that describe a file or hold a folder."""
    for kind, count in ("content", 1), ("metadata", 2):
        areas = [area for area in whole.areas if area.kind == kind]
        for area in chance.choices([area for area in areas if area.files] or areas, k=count):
            yield area.first + chance.randrange(area.count)


@pytest.mark.parametrize("name", VOLUMES)
def test_all_commands_agree_on_the_files_that_one_sector_touches(name, image, tmp_path):
    case = copied(image(name), tmp_path)
    with case.mounted("--files"):
        original = volume_tree(case.folder / "files")
    files = {path for path, what in original.items() if what != ("folder",)}
    for sector in sectors_to_try(all_healed(case.image), random.Random(name)):
        damage(case.image, [sector])
        listing = list_files(gffs.verify(*case.paths), *map(str, case.paths))
        with case.mounted("--files"):
            served = volume_tree(case.folder / "files")
        assert_original_or_failed(served, original)
        refused = {path for path in files if served.get(path, FAILED) == FAILED}

        out = tmp_path / f"out{sector}"
        assert tool(*GFFS, "extract", *case.paths, out, check=False).returncode in (0, 1)
        with open(out / "manifest.csv", newline="", encoding="utf-8") as manifest:
            rows = [row for row in csv.DictReader(manifest) if row["status"] == "proven"]
        written = {row["path"].partition("/")[2] for row in rows}
        if all(what != FAILED for path, what in served.items() if path not in files):
            assert files - written == refused, sector
        else:  # `contents` does not enter a folder whose listing ends in EIO
            assert files - written <= refused, sector

        live = [file for file in listing.files if not file.deleted and file.stream is None]
        assert {file.path[1:] for file in live if file.damaged} & files <= files - written, sector
        if not listing.incomplete:
            assert refused <= {file.path[1:] for file in live}, sector
        with open(case.image, "r+b") as file:
            file.seek(sector * SECTOR)
            file.write(case.original[sector * SECTOR :][:SECTOR])
