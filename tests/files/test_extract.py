"""`gffs extract`, and what becomes of a mount whose parser fails."""

import hashlib
import os
import random
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest

import gffs
from gffs.errors import Shortage
from gffs.files.catalog import Catalog
from gffs.files.extraction import extract, open_folder
from gffs.files.worker import client
from gffs.files.worker.feeds import ViewFeed
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, damage, refusal, result, run, tool
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.trees import contents, copied, manifest

STARTED = "import os; from gffs.files.worker.process import confine; confine(); os.read(0, 999); "


def sector_of(case, name):
    return case.original.index(FILES[name][:SECTOR]) // SECTOR


def test_the_folder_equals_the_mounted_tree_and_the_manifest_has_its_hashes(image, tmp_path):
    case, out = copied(image("ntfs"), tmp_path), tmp_path / "out"
    run("extract", *case.paths, out)
    with case.mounted("--files"):
        assert contents(out / "0", times=True) == contents(case.folder / "files/0", times=True)
    for name, data in FILES.items():
        row = manifest(out)[f"0/{name}"]
        assert (row["sha256"], row["size"]) == (hashlib.sha256(data).hexdigest(), str(len(data)))
        assert row["status"] == "proven"


def test_a_damaged_file_never_gets_its_name_and_a_healed_one_does(image, tmp_path):
    case, out = copied(image("fat16"), tmp_path), tmp_path / "out"
    damage(case.image, [sector_of(case, "large.bin") + 1])
    run("extract", *case.paths, out, code=1)
    row = manifest(out)["0/large.bin"]
    assert (row["status"], row["sha256"]) == ("damaged", "")
    assert not list(out.rglob("large.bin")) and (out / "0/tiny.txt").exists()
    large = FILES["large.bin"]
    assert (out / row["written_as"]).read_bytes() == large[:512] + bytes(512) + large[1024:]
    run("extract", *case.paths, tmp_path / "healed", "--replica", image("fat16"))
    assert (tmp_path / "healed/0/large.bin").read_bytes() == large
    assert manifest(tmp_path / "healed")["0/large.bin"]["status"] == "healed"


def test_a_structure_that_only_a_scan_clears_is_not_called_damaged(tmp_path):
    (top := tmp_path / "top").mkdir()
    (top / "noise").write_bytes(noise := random.Random(1).randbytes(3000 * SECTOR))
    (top / "kept").write_bytes(b"kept")
    tool("mkfs.ext4", "-q", "-O", "^has_journal", "-d", top, image := tmp_path / "i.dd", "2M")
    run("seal", image, matrix := tmp_path / "matrix", "--wide-parity", 3)
    sealed, starts = image.read_bytes(), {noise[at : at + 8] for at in range(0, len(noise), SECTOR)}
    of_noise = [s for s in range(4096) if sealed[s * SECTOR : s * SECTOR + 8] in starts]
    damage(image, random.Random(1).sample(of_noise, 900))
    with gffs.open(image, matrix) as lazy, pytest.raises(OSError):
        lazy.read(4096)
    said = run("extract", image, matrix, out := tmp_path / "out", code=1).stdout
    assert "1 whole file (4 bytes)" in said
    statuses = {path: row["status"] for path, row in manifest(out).items()}
    assert statuses == {"0/noise": "damaged", "0/kept": "proven"}


def test_a_walk_that_differs_after_the_scan_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(Catalog, "balance", lambda *_: False)  # or that would meet the damage first
    for folder in "ab":
        (tmp_path / "top" / folder).mkdir(parents=True)
        (tmp_path / "top" / folder / f"only-in-{folder}").write_bytes(b"kept")
    tool("mkfs.ext4", "-q", "-b", 4096, "-d", tmp_path / "top", image := tmp_path / "i.dd", "8M")
    run("seal", image, matrix := tmp_path / "matrix")
    run("extract", image, matrix, tmp_path / "whole")
    first, last = (path.rpartition("/")[2].encode() for path in manifest(tmp_path / "whole"))
    sealed = image.read_bytes()
    damage(image, [sealed.index(last) // SECTOR])
    with (
        Evidence.open(str(image), str(matrix)) as evidence,
        View(evidence, 1) as view,
        open_folder(str(tmp_path / "out"), [], False) as out,
    ):

        def spoil_the_first_folder(*_):
            damage(image, [sealed.index(first) // SECTOR])
            view.forget()

        with pytest.raises(gffs.Error, match="read differently"):
            extract(view, out, (), VolumeOptions(), spoil_the_first_folder)


def test_a_folder_that_lost_names_does_not_pass_for_complete(image, tmp_path):
    case, out = copied(image("ext4"), tmp_path), tmp_path / "out"
    damage(case.image, [case.original.index(b"a rather long name 7.txt") // SECTOR])
    run("extract", *case.paths, out, code=1)
    assert manifest(out)["0/many"]["status"] == "incomplete"
    with case.mounted("--files"), pytest.raises(OSError, match="Input/output"):
        os.listdir(case.folder / "files/0/many")


def test_paths_choose_and_a_wrong_one_is_refused(image, tmp_path):
    case, out = copied(image("fat12"), tmp_path), tmp_path / "out"
    run("extract", *case.paths, out, "--path", "/docs/deep", "--path", "0/tiny.txt")
    assert set(manifest(out)) == {"0/docs/deep/down/secret.bin", "0/tiny.txt"}
    assert "/nothing" in refusal("extract", *case.paths, tmp_path / "other", "--path", "/nothing")
    assert not (tmp_path / "other").exists()


def test_the_folder_of_the_evidence_is_never_replaced(image, tmp_path):
    case = copied(image("fat12"), tmp_path)
    for flags in ((), ("--force",)):
        refusal("extract", *case.paths, tmp_path, *flags)
    assert case.image.read_bytes() == case.original


def test_no_link_leads_out_of_the_folder(tmp_path):
    (outside := tmp_path / "outside").mkdir()
    tree = disks.plant(tmp_path / "tree", {"twin2/planted": b"x"})
    (tree / "twin1").symlink_to(outside)
    made = disks.ext(tmp_path / "made.img", "ext2", tree=tree)
    made.write_bytes(made.read_bytes().replace(b"twin2", b"twin1"))
    run("extract", *copied(made, tmp_path).paths, out := tmp_path / "out")
    assert not list(outside.iterdir()) and (b"x",) in contents(out).values()
    assert all(path.resolve().is_relative_to(out) for path in out.rglob("*"))


def test_a_mount_outlives_its_parser(image, tmp_path):
    case = copied(image("ext4"), tmp_path)
    case.folder.mkdir(exist_ok=True)
    pid = result("mount", *case.paths, case.folder, "--files")["pid"]
    try:
        assert (case.folder / "files/0/tiny.txt").read_bytes() == FILES["tiny.txt"]
        tasks = Path(f"/proc/{pid}/task").glob("*/children")
        (parser,) = (int(child) for task in tasks for child in task.read_text().split())
        os.kill(parser, signal.SIGKILL)
        assert (case.folder / "image.dd").read_bytes() == case.original
        assert (case.folder / "files/0/large.bin").read_bytes() == FILES["large.bin"]
    finally:
        tool("fusermount3", "-uz", case.folder)


@pytest.mark.parametrize(
    ("program", "words"),
    [
        ("os.abort()", "crashed"),
        ("import time; time.sleep(600)", "no progress"),
        ("print('nonsense' * 99, flush=True); os.read(0, 1)", "makes no sense"),
    ],
)
def test_a_parser_that_fails_costs_one_question(image, tmp_path, monkeypatch, program, words):
    case = copied(image("fat12"), tmp_path)
    monkeypatch.setattr(client, "COMMAND", [sys.executable, "-c", STARTED + program])
    patience = 0.1 if "sleep" in program else 30  # it never answers, so no machine is too slow
    with (
        Evidence.open(*map(str, case.paths)) as evidence,
        View(evidence, 1) as view,
        closing(
            client.Worker(view.size, ViewFeed(view), VolumeOptions(), patience=patience)
        ) as parser,
    ):
        assert words in parser.ask([], print)[1].text


@pytest.mark.parametrize(
    ("program", "words"),
    [
        ("import no_such_parser", "could not be started .ModuleNotFoundError"),
        ("import os; os.abort()", "could not be started .it crashed"),
        (STARTED + "os.kill(os.getpid(), 9)", "was killed"),
    ],
    ids=["import", "crash", "killed"],
)
def test_a_parser_that_is_not_at_fault_is_an_error(image, tmp_path, monkeypatch, program, words):
    case = copied(image("fat12"), tmp_path)
    monkeypatch.setattr(client, "COMMAND", [sys.executable, "-c", program])
    with (
        Evidence.open(*map(str, case.paths)) as evidence,
        View(evidence, 1) as view,
        closing(client.Worker(view.size, ViewFeed(view), VolumeOptions())) as parser,
    ):
        with pytest.raises(Shortage, match=words):
            parser.ask(["volumes"], print)
        monkeypatch.undo()
        assert parser.ask(["volumes"], print) == (b"", None)
