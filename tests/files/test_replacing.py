"""`gffs extract` harms nothing that it did not write, and nothing that it wrote stops it."""

import os
import shutil
from itertools import count

import pytest

import gffs
from gffs.files.extraction import MANIFEST, open_folder
from tests.lab import GFFS, refusal, run, tool
from tests.volumes import disks
from tests.volumes.trees import contents

ODD_NAMES = ["日本.txt", "new\nline", "a;=b", "\x85", 'quote",']
LEGACY = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}

FIRST_COLUMNS = (
    "path,inode,size,modified,accessed,changed,created,sha256,status,type,written_as,note"
)


@pytest.fixture(scope="module")
def evidence(tmp_path_factory):
    place = tmp_path_factory.mktemp("evidence")
    files = {"a": b"a", "docs/b": b"b", **{f"é/{name}": b"odd" for name in ODD_NAMES}}
    (disks.plant(place / "tree", files) / "link").symlink_to("é/日本.txt")
    tool("mkfs.ext4", "-q", "-d", place / "tree", place / "image.dd", "2M")
    gffs.seal(place / "image.dd", place / "matrix")
    return place / "image.dd", place / "matrix"


@pytest.fixture(scope="module")
def whole(evidence):
    run("extract", *evidence, folder := evidence[0].with_name("whole"))
    return folder


@pytest.fixture
def out(whole, tmp_path):
    """An earlier extraction."""
    return shutil.copytree(whole, tmp_path / "out", symlinks=True)


def write(folder, files, force=True):
    """Does to a folder what `extract` did before its manifest had owners, without an image."""
    with open_folder(str(folder), [], force) as output:
        rows = "".join(f"{path},,,,,,,,proven,file,,\n" for path in files)
        for path, text in {**files, MANIFEST: f"{FIRST_COLUMNS}\n{rows}"}.items():
            if "/" in path:
                os.mkdir(os.path.dirname(path), dir_fd=output.cursor.enter(""))
            parent, name = output.cursor.beside(path)
            with open(os.open(name, os.O_CREAT | os.O_WRONLY, 0o666, dir_fd=parent), "w") as file:
                file.write(text)
        output.commit()


def test_force_replaces_what_is_listed_and_keeps_what_lies_beside_it(evidence, out):
    own = {"2026-12-24-report.txt": b"1", "2026-0147/notes": b"2", "damaged/x": b"3", "7/x": b"4"}
    disks.plant(out, own)
    (out / "0/docs/to do").mkdir()
    assert "--force" in refusal("extract", *evidence, out)
    run("extract", *evidence, out, "--force", "--path", "/a")
    assert set(contents(out / "0")) == {".", "a", "docs", "docs/to do"}
    assert {name: (out / name).read_bytes() for name in own} == own


@pytest.mark.parametrize("planted", ["0/docs/notes.txt", "0/lost+found/new/notes.txt"])
def test_an_examiners_file_among_the_extracted_ones_is_never_replaced(evidence, out, planted):
    before = contents(disks.plant(out, {planted: b"mine"}))
    assert planted in refusal("extract", *evidence, out, "--force")
    assert contents(out) == before


@pytest.mark.parametrize("place", ["0", "0/docs", "0/a", MANIFEST])
def test_a_planted_link_is_neither_followed_nor_removed(out, tmp_path, place):
    (out / place).symlink_to((out / place).rename(tmp_path / "moved"))
    before = contents(tmp_path)
    with pytest.raises(gffs.InputError, match=f"out/{place}: "):
        write(out, {"0/new": "new"})
    assert contents(tmp_path) == before


@pytest.mark.parametrize("path", ["../outside", "/etc/x", "0/../notes/x", "notes/x", "9", None])
def test_a_manifest_that_gffs_did_not_write_replaces_nothing(out, path):
    with open(out / MANIFEST, "a" if path else "w") as file:
        file.write(f"{path},,,,,,,,proven,file,,,,,\n" if path else "path,owner\n0/a,me\n")
    before = contents(disks.plant(out, {"notes/x": b"mine", "9": b"mine"}))
    with pytest.raises(gffs.InputError, match="no manifest that gffs wrote"):
        write(out, {"0/new": "new"})
    assert contents(out) == before


@pytest.mark.parametrize("planted", ["0/meanwhile", "streams/mine"])
def test_a_file_that_comes_while_the_new_tree_is_written_is_safe_too(out, planted):
    with open_folder(str(out), [], True) as output:
        os.mkdir("streams", dir_fd=output.cursor.enter(""))
        disks.plant(out, {planted: b"mine"})
        with pytest.raises(gffs.InputError, match=planted):
            output.commit()
    assert (out / planted).read_bytes() == b"mine" and (out / "0/a").exists()


def test_a_second_run_is_refused_while_the_first_lives(evidence, out, whole):
    with open_folder(str(out), [], True):
        held = set(os.listdir(out))
        assert "another process" in refusal("extract", *evidence, out, "--force")
        assert set(os.listdir(out)) == held
    assert contents(out) == contents(whole)


def stopped_at(step, stop, work):
    """Does the work in a child, and calls `stop` before that change to a folder. False if the work
    ended first."""
    if not (child := os.fork()):
        steps = count()

        def counted(call):
            return lambda *a, **named: stop() if next(steps) == step else call(*a, **named)

        try:
            for name in ("mkdir", "rename", "unlink", "rmdir"):
                setattr(os, name, counted(getattr(os, name)))
            work()
        finally:
            os._exit(next(steps) > step)
    return os.waitpid(child, 0)[1] != 0


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("stop", [lambda: os._exit(9), interrupt], ids=["killed", "interrupted"])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_run_that_is_stopped_at_any_step_loses_and_blocks_nothing(tmp_path, stop, is_first):
    earlier, later = {"0/a": "old", "1/b": "old"}, {"0/c": "new", "2/d": "new"}
    for name, files in ("earlier", earlier), ("later", later):
        write(tmp_path / name, files)
    states = [contents(tmp_path / name) for name in ("earlier", "later")]
    for step in count():
        out = tmp_path / str(step)
        if not is_first:
            write(out, earlier)
        if not stopped_at(step, stop, lambda out=out: write(out, later)):
            break
        if has_manifest := (out / MANIFEST).exists():
            assert {k: v for k, v in contents(out).items() if ".gffs-" not in k} in states
        if not is_first:
            with open_folder(str(out), [], True):
                pass
            assert contents(out) in states
        write(out, later, force=has_manifest or not is_first)
        assert contents(out) == states[1]
    assert step > 8


def test_a_manifest_with_a_very_long_path_is_still_ours(out):
    with open(out / MANIFEST, "a") as file:
        file.write(f"0/{'deeper/' * 30_000}leaf,,,,,,,,proven,file,,,,,\n")
    write(out, {"0/new": "new"})
    assert os.listdir(out / "0") == ["new"]


def test_the_draft_of_an_earlier_release_is_cleared(tmp_path):
    disks.plant(tmp_path / ".gffs-0123456789abcdef.part", {"0/a": b"a", MANIFEST: b""})
    write(tmp_path, {"0/new": "new"}, force=False)
    assert sorted(os.listdir(tmp_path)) == ["0", MANIFEST]


def test_a_legacy_locale_gives_the_same_names(evidence, out, whole):
    run("extract", *evidence, out, "--force", "--path", "/é/日本.txt", env=LEGACY)
    assert set(contents(out / "0")) == {".", "é", "é/日本.txt"}
    run("extract", *evidence, out, "--force", env=LEGACY)
    assert contents(out) == contents(whole)


def test_no_depth_stops_writing_replacing_or_cleaning_up(tmp_path):
    depth, name = 1100, "deeper"  # past the recursion limit and PATH_MAX
    (tmp_path / "leaf").write_bytes(b"at the bottom")
    script = f"mkdir {name}\ncd {name}\n" * depth + f"write {tmp_path}/leaf leaf\n"
    tool("mkfs.ext4", "-q", "-N", 2000, image := tmp_path / "image.dd", "8M")
    tool("debugfs", "-w", "-f", "-", image, input=script.encode())
    gffs.seal(image, matrix := tmp_path / "matrix")
    out = tmp_path / "out"
    try:
        for flags in (), ("--force",):
            run("extract", image, matrix, out, *flags)
            found = tool("find", out, "-name", "leaf", "-printf", "%d %s").stdout
            assert found == f"{depth + 2} 13".encode()
        refusal("extract", image, matrix, out, "--force", "--path", name, "--path", "/absent")
        assert sorted(os.listdir(out)) == ["0", MANIFEST]
    finally:
        tool("rm", "-rf", out)


@pytest.mark.parametrize("limit", [7, 10, 13, 16])
def test_too_few_descriptors_leave_the_earlier_extraction(evidence, out, whole, limit):
    command = [f'ulimit -n {limit} && exec "$@"', "sh", *GFFS, "extract", *evidence, out, "--force"]
    done = tool("sh", "-c", *command, check=False)
    assert done.returncode == 0 or (done.returncode, b"ulimit" in done.stderr) == (2, True)
    assert contents(out / "0") == contents(whole / "0")
