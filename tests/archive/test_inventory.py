"""A scrub accounts for everything under its root, and for what was there before."""

import os
import shutil

import pytest

import gffs
from tests.archive.test_scrub import archive, sealed, state, statuses
from tests.lab import MIB, damage, random_image, refusal, result, run
from tests.servers import NO_PROXY, http_server, s3_server

__all__ = ["archive", "state"]

NAMES = ["Lab's.dd", "R&D/a b.dd", "what?.dd", "50%.dd", "#1.dd", "a+b=c;d.dd", "Grüße [1]*.dd"]


@pytest.fixture
def odd_names(archive):
    (archive / "R&D").mkdir()
    for name in NAMES:
        damage(sealed(archive / name), [1])
    return archive


def test_any_name_is_found_on_a_web_server_and_in_a_store(odd_names):
    with http_server(odd_names) as web, s3_server() as store:
        for path in odd_names.rglob("*.dd*"):
            store.put(f"ev/{path.relative_to(odd_names)}", path.read_bytes())
        for root in (odd_names, web.url(), store.url("ev")):
            counts = result("scrub", root, code=1, env=store.env)["counts"]
            assert {name: n for name, n in counts.items() if n} == {"damaged": len(NAMES)}


def test_a_flipped_bit_is_healable_on_disk_and_is_not_searched_for_at_a_url(archive):
    content = bytearray((image := sealed(archive / "a.dd")).read_bytes())
    content[5000] ^= 1
    image.write_bytes(content)
    assert statuses(result("scrub", archive, code=1)) == {"a.dd": "healable"}
    with http_server(archive) as server:
        assert statuses(result("scrub", server.url(), code=1, env=NO_PROXY)) == {"a.dd": "damaged"}


def test_a_folder_that_cannot_be_listed_is_a_failed_row(archive):
    sealed(archive / "a.dd")
    sealed(archive / "deep/b.dd")
    with http_server(archive) as web:
        web.fault = lambda name, _: 403 if name.startswith("deep") else None
        summary = result("scrub", web.url(), code=2, env=NO_PROXY)
    assert statuses(summary) == {"a.dd": "intact", "deep": "failed"}


def test_each_file_is_in_a_row_or_among_the_others(archive, tmp_path):
    sealed(archive / "laptop.20260101")
    random_image(archive / "laptop.20260601", MIB)
    (archive / "notes.txt").write_text("no image")
    (archive / "dangling").symlink_to("nowhere")
    (archive / "inside").symlink_to("deep")
    (archive / "outside").symlink_to(tmp_path)
    summary = result("scrub", archive, code=2)
    assert statuses(summary) == {
        "laptop.20260101": "intact",
        "laptop.20260601": "unsealed",
        "dangling": "failed",
        "outside": "failed",
    }
    assert summary["other_files"] == [str(archive / "notes.txt")]


@pytest.mark.parametrize("place", ["matrices", "archive/matrices"])
def test_matrices_and_parity_may_lie_in_a_tree_of_their_own(archive, tmp_path, place):
    (mirror := tmp_path / place / "deep").mkdir(parents=True)
    image = sealed(archive / "deep/a.dd", mirror / "a.dd.gffs")
    sealed(archive / "b.dd", mirror.parent / "any name")
    run("protect", image, mirror / "a.dd.gffs", mirror / "a.parity")
    damage(image, range(10, 14))
    summary = result("scrub", archive, "--matrix-dir", mirror.parent, code=1)
    assert statuses(summary) == {"a.dd": "healable", "b.dd": "intact"}
    assert "no such folder" in refusal("scrub", archive, "--matrix-dir", tmp_path / "typo")


def test_what_vanished_or_was_sealed_anew_is_reported_wherever_the_archive_lies(archive, tmp_path):
    for name in ("same", "gone", "anew", "image-gone", "matrix-gone"):
        sealed(archive / f"{name}.dd")
    earlier = tmp_path / "earlier.json"
    run("scrub", archive, "--format", "json", "-o", earlier)
    run("scrub", archive, "--previous", earlier)
    assert "input" in refusal("scrub", archive, "--previous", earlier, "-o", earlier, "--force")
    for name in ("gone.dd", "gone.dd.gffs", "image-gone.dd", "matrix-gone.dd.gffs"):
        os.unlink(archive / name)
    damage(archive / "anew.dd", [1])
    gffs.seal(archive / "anew.dd", force=True)
    moved = shutil.move(archive, tmp_path / "moved")
    expected = dict.fromkeys(["gone.dd", "image-gone.dd", "matrix-gone.dd"], "vanished")
    summary = result("scrub", moved, "--previous", earlier, code=1)
    assert statuses(summary) == expected | {"same.dd": "intact", "anew.dd": "resealed"}
    (tmp_path / "empty").mkdir()
    assert (
        result("scrub", tmp_path / "empty", "--previous", earlier, code=1)["counts"]["vanished"]
        == 5
    )
    assert "no summary" in refusal("scrub", moved, "--previous", moved / "same.dd")


def test_whatever_looks_like_evidence_is_unsealed_and_papers_are_not(archive):
    noise = random_image(archive / "noise", MIB + 1).read_bytes()
    (archive / "noise").unlink()
    evidence = {
        **dict.fromkeys(["ram.lime", "vm.vmem", "MEMORY.DMP", "phone.ufdr", "phone.ab"], b"x"),
        **dict.fromkeys(["mail.L01", "home.ad1", "usb.dd.gz", "hiberfil.sys"], b"x"),
        "files_full.zip": b"PK\3\4" + noise,
        "capture": b"EMiL\1\0\0\0" + noise,
        "crash-7": b"PAGEDU64" + noise,
        "guest": b"\x7fELF\2\1\1" + bytes(9) + b"\4\0" + noise,
    }
    papers = {
        "front.jpg": b"\xff\xd8\xff" + noise,
        "report.docx": b"PK\3\4" + noise,
        "forms.zip": b"PK\3\4",
        "imager": b"\x7fELF\2\1\1" + bytes(9) + b"\2\0" + noise,
    }
    for name, content in (evidence | papers).items():
        (archive / name).write_bytes(content)
    summary = result("scrub", archive, code=2)
    assert statuses(summary) == dict.fromkeys(evidence, "unsealed")
    assert {os.path.basename(each) for each in summary["other_files"]} == set(papers)
