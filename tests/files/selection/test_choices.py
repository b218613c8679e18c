"""Random choices on each file system, held against what the whole image gives.

GFFS_EXAMPLES sets the number of choices for each disk.
"""

import os
import random
from contextlib import suppress

import pytest

import gffs
from gffs.codes import Combinatorial, Gfiic
from gffs.files.selection.model import Choice
from tests.files.selection.handing_over import disclose, extracted, found_in, paths, pieces
from tests.lab import flip
from tests.volumes import disks, specimens
from tests.volumes.examiner import Case

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 1))
CODES = [
    {},
    {"code": Gfiic(5, 2, 2), "hash": "sha1"},
    {"code": Combinatorial(10, 3)},
    {"sector_size": 4096, "code": Gfiic(4, 3, 1)},
]
DISKS = {
    "ext2": None,
    "gpt": None,
    "exfat": None,
    "joliet": None,
    "dfvfs/hfsplus.raw": None,
    "dfvfs/apfs.raw": None,
    "xfs": lambda path, _: specimens.xfs(path),
    "inline": lambda path, _: disks.ext(path, "ext4", "-O", "inline_data", "-I512"),
    "lvm": lambda path, image: disks.lvm(
        path, {"a": image("fat12").read_bytes(), "b": image("ntfs").read_bytes()}
    ),
}


def is_below(path, tops):
    return any(path == top or path.startswith((f"{top}/", f"{top}:")) for top in tops)


def random_choice(chance, files):
    volumes = sorted({path.partition("/")[0] for path in files})
    places = sorted({"/".join(p.split("/")[:n]) for p in files for n in (2, 3, 9)})
    withheld = chance.sample(places, chance.choice([0, 1, 1, 2]))
    kind = chance.choice(["paths", "paths", "volume", "all"])
    if kind == "paths":
        chosen = chance.sample([*places, *volumes], chance.randint(1, 3))
        if chance.random() < 0.5:
            chosen += [path.rpartition("/")[0] for path in withheld]
        return Choice(paths=chosen, withheld_paths=withheld), chosen
    if kind == "volume":
        chosen = [chance.choice(volumes)]
        return Choice(volumes=chosen, withheld_paths=withheld), chosen
    return Choice(is_all=True, withheld_paths=withheld), volumes


def content(folder, row):
    return (folder / (row["written_as"] or row["path"])).read_bytes()


def assert_original_or_error(part, original, chance, sectors, size):
    for _ in range(3):
        flip(part, chance.randrange(part.stat().st_size))
    with suppress(gffs.Error), gffs.open(part) as image:
        for start, stop in list(sectors)[:40]:
            with suppress(OSError):
                image.seek(start * size)
                length = min(stop - start, 64) * size
                assert image.read(length) == original[start * size :][:length]


@pytest.mark.parametrize("name", DISKS)
def test_the_recipient_gets_what_is_chosen_and_nothing_that_is_withheld(name, image, tmp_path):
    source = DISKS[name](tmp_path / "made.img", image) if DISKS[name] else image(name)
    case, whole, part = Case(source, tmp_path), tmp_path / "whole", tmp_path / "part"
    original = source.read_bytes()
    rows = {p: r for p, r in extracted(whole, *(case.image, case.matrix))[1].items() if r["sha256"]}
    contents = {path: content(whole, row) for path, row in rows.items()}
    files = [path for path, row in rows.items() if row["type"] != "stream"]
    for number in range(EXAMPLES):
        chance = random.Random(f"{name} {number}")
        code = chance.choice(CODES)
        gffs.seal(case.image, case.matrix, digests=(), force=True, **code)
        choice, chosen = random_choice(chance, files)
        secret = {path for path in rows if is_below(path, choice.withheld_paths)}
        same = {path for path in files for s in secret if contents[path] == contents[s] != b""}
        try:
            written, told, _ = disclose(case, part, choice)
        except gffs.InputError as error:
            assert "both asked for and withheld" in str(error), choice
            assert any(is_below(p, choice.withheld_paths) or p in same for p in chosen), choice
            continue
        is_whole, got = extracted(tmp_path / "got", part)
        assert is_whole, (choice, got)
        assert not [row for row in got.values() if "quarantined" in row["note"]], choice

        excused = {*paths(told.withheld), *paths(told.costs)}
        for path in (path for path in rows if is_below(path, chosen)):
            if path not in excused and not is_below(path, paths(told.withheld)):
                assert (got[path]["status"], got[path]["sha256"]) == (
                    "proven",
                    rows[path]["sha256"],
                )
        assert secret & set(files) <= paths(told.withheld).keys()
        if (
            "apfs" not in name
            and "hfs" not in name
            and name != "inline"
            and not code.get("sector_size")
        ):
            assert paths(told.costs).keys() <= same, choice

        data = part.read_bytes()
        named = {*paths(told.withheld)}
        private = {p for p in rows if p in secret or is_below(p, named)}
        others = b"".join(contents[path] for path in rows if path not in private)
        own = {piece for path in private for piece in pieces(contents[path])}
        if choice.paths or "apfs" not in name:  # its free space has earlier copies of its records
            assert not found_in(data, own) - found_in(others, own), choice
        revealed = [
            p for p, what in paths(told.reveals).items() if "content" in what or "attr" in what
        ]
        allowed = {p for p in rows if is_below(p, chosen) or p.partition(":")[0] in revealed}
        unnamed = {piece for path in rows.keys() - allowed for piece in pieces(contents[path])}
        shown = b"".join(contents[path] for path in allowed)
        assert not found_in(data, unnamed) - found_in(shown, unnamed), choice

        assert_original_or_error(
            part, original, chance, written.disclosed, code.get("sector_size", 512)
        )
