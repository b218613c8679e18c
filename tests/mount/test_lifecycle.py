import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import gffs
from tests.lab import (
    GFFS,
    ROOT,
    Case,
    damage,
    mounted,
    random_image,
    refusal,
    require_root,
    result,
    run,
    tool,
    wait_until,
)


def is_mounted(folder):
    return str(folder) in Path("/proc/self/mounts").read_text(errors="replace")


def test_unmount_ends_the_mount_and_the_daemon(case):
    with case.mounted("--log", case.image.with_name("log")):
        assert "an image is mounted here" in refusal("mount", *case.paths, case.folder)
        assert result("unmount", case.folder)["mountpoint"] == str(case.folder)
        assert not is_mounted(case.folder)
        last = case.image.with_name("log").read_text().splitlines()[-1]
    assert json.loads(last)["event"] == "unmount"
    assert "no gffs mount" in refusal("unmount", case.folder)
    assert "no gffs mount" in refusal("audit", case.folder)


def test_mount_and_unmount_need_no_optional_part_of_os(case, tmp_path):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(
        "import os\nfor name in 'memfd_create', 'pidfd_open': vars(os).pop(name, None)"
    )
    env = {"PYTHONPATH": f"{site}:{ROOT}"}
    probe = [sys.executable, "-c", "import os; os.memfd_create"]
    assert subprocess.run(probe, env=env, capture_output=True).returncode
    with case.mounted("--log", log := tmp_path / "log", env=env) as path:
        assert path.read_bytes() == case.original
        run("unmount", case.folder, env=env)
        assert json.loads(log.read_text().splitlines()[-1])["event"] == "unmount"


@pytest.mark.parametrize("closed", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
def test_a_mount_with_closed_standard_streams_serves_the_image(case, closed):
    try:
        tool("sh", "-c", f'exec "$@" {closed}', "sh", *GFFS, "mount", *case.paths, case.folder)
        assert (case.folder / "image.dd").read_bytes() == case.original
        assert result("audit", case.folder)["verdict"] == "intact"
    finally:
        tool("fusermount3", "-uzq", case.folder, check=False)


def test_a_busy_mount_stays_and_says_why(case):
    with case.mounted() as path, open(path, "rb") as file:
        assert "close the programs" in refusal("unmount", case.folder)
        assert file.read(9) == case.original[:9]


def test_a_dead_mount_is_explained_and_cleared(case):
    pid = result("mount", *case.paths, case.folder)["pid"]
    try:
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: not os.path.exists(case.folder))
        assert f"gffs unmount {case.folder}" in refusal("mount", *case.paths, case.folder)
        assert "has died" in refusal("audit", case.folder)
    finally:
        run("unmount", f"{case.folder}/")
    with case.mounted() as path:
        assert path.read_bytes() == case.original


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, None])
def test_a_foreground_mount_ends_cleanly(case, stop):
    command = [*GFFS, "mount", *case.paths, case.folder, "--foreground"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline().startswith(b"Mounted")
            assert (case.folder / "image.dd").read_bytes() == case.original
        finally:
            process.send_signal(stop) if stop else run("unmount", case.folder)
        assert (process.wait(), process.stderr.read()) == (0, b"")
    assert not is_mounted(case.folder)


def test_bad_mount_points_are_refused_with_a_remedy(case):
    assert "mkdir" in refusal("mount", *case.paths, case.folder / "absent")
    assert "no folder" in refusal("mount", *case.paths, case.image)
    assert "would hide" in refusal("mount", *case.paths, case.image.parent)
    assert "swapped" in refusal("mount", case.matrix, case.image, case.folder)
    assert not is_mounted(case.image.parent)


def test_another_seal_mounts_nothing(case):
    assert case.seal in refusal(
        "mount", *case.paths, case.folder, "--expect-seal", "0" * 64, code=3
    )
    assert not is_mounted(case.folder)
    with case.mounted("--expect-seal", case.seal.upper()):
        assert result("audit", case.folder)["authenticated_by"] == ["seal"]


@pytest.mark.parametrize("flags", [[], ["--lazy"]])
def test_the_matrix_of_another_image_is_called_that(case, flags):
    random_image(case.image, len(case.original), seed=2)
    try:
        assert "another image" in run("mount", *case.paths, case.folder, *flags).stdout
    finally:
        run("unmount", case.folder)


def test_without_fuse_the_cause_is_named(case):
    require_root()
    hide = 'mount -t tmpfs none /dev && exec "$@"'
    command = ["sh", "-c", hide, "sh", *GFFS, "mount", *case.paths, case.folder]
    done = tool("unshare", "--mount", *command, check=False)
    assert (done.returncode, done.stderr.count(b"\n")) == (2, 1)
    assert b"/dev/fuse" in done.stderr


@pytest.mark.parametrize("locale", ["C.UTF-8", "C"])
@pytest.mark.parametrize("name", ["a,b c\\d\n'é☃", "\udcff\udcfe", "audit", "n" * 255])
def test_any_legal_name_works_in_any_locale(tmp_path, name, locale):
    env = {"LC_ALL": locale, "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    image, folder = random_image(tmp_path / name, 3000), tmp_path / f"m{name}"[:99]
    matrix = tmp_path / f"x{name}"[:99]
    run("seal", image, matrix, env=env)
    with mounted(image, matrix, folder, env=env):
        assert (folder / name.replace("audit", "audit.dd")).read_bytes() == image.read_bytes()
        assert "intact" in run("audit", folder, env=env).stdout
        run("unmount", folder, env=env)


def test_a_report_never_replaces_what_is_mounted(case, tmp_path):
    with case.mounted():
        for path in case.paths:
            assert "never replaced" in refusal("audit", case.folder, "-o", path, "--force")
        run("audit", case.folder, "-o", tmp_path / "report.html", "--format", "html")
    assert case.seal in (tmp_path / "report.html").read_text()
    assert gffs.verify(*case.paths).verdict == "intact"


# Python and the checkout may lie where only root can read, so all is loaded before the change of
# user. The node is made anew since a container's /dev/fuse may lack the stock mode of 666.
AS_NOBODY = """
import os, subprocess, sys
place = sys.argv.pop(1)
os.mkdir(f"{place}/dev")
script = f"mount -t tmpfs none {place}/dev && mknod -m 666 {place}/dev/fuse c 10 229"
subprocess.run(f"{script} && mount --bind {place}/dev/fuse /dev/fuse", shell=True, check=True)
from gffs.cli import main
from gffs.cli.root import root
from gffs.mount import fuse
import concurrent.futures.thread, gffs.audit.formats.json, gffs.audit.formats.text, numpy.ma
[root.get_command(None, name) for name in root.list_commands(None)], fuse.require_usable(None)
os.setgroups([]), os.setgid(65534), os.setuid(65534)
os.chdir(place)

def gffs(*arguments):
    sys.stdout.flush()
    if not (child := os.fork()):
        sys.argv[1:] = arguments
        try:
            main()
        except SystemExit as done:
            os._exit(done.code)
    print("exit", os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))

gffs("mount", "image.dd", "matrix.bin", "evidence", "--allow-other")
gffs("mount", "image.dd", "matrix.bin", "evidence")
try:
    print("read", len(open("evidence/image.dd", "rb", 0).read(512)))
    gffs("audit", "evidence")
finally:
    gffs("unmount", "evidence")
"""


def test_an_ordinary_user_can_mount_with_a_stock_fuse_conf():
    require_root()
    place = Path(tempfile.mkdtemp())
    try:
        case = Case.sealed(place, random_image(place / "image.dd", 9000))
        damage(case.image, [5])
        for path in (place, case.folder):
            os.chown(path, 65534, 65534)
        done = tool("unshare", "--mount", sys.executable, "-c", AS_NOBODY, place)
    finally:
        shutil.rmtree(place)
    steps = [line for line in done.stdout.decode().splitlines() if line[:5] in ("exit ", "read ")]
    assert steps == ["exit 2", "exit 0", "read 512", "exit 1", "exit 0"], done.stderr
    assert b"user_allow_other" in done.stderr
