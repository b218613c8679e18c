"""The promises of the commands, on a disk with an encrypted and a plain partition."""

import json
import os
import pty
import shutil
import subprocess
from pathlib import Path

import pytest

import gffs
from gffs.files.catalog import Catalog
from gffs.files.settings import volume_options
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from tests.lab import GFFS, MIB, SECTOR, Case, damage, refusal, result, run, tool
from tests.volumes import bitlocker_volumes, disks
from tests.volumes.disks import FILES
from tests.volumes.luks_volumes import DATA_OFFSET, PASSPHRASE, luks
from tests.volumes.trees import contents, copied, manifest

LARGE = FILES["large.bin"]
LOST = slice(8192, 12288)
"""The cipher sector of `large.bin` that `sector` lies in."""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("encrypted")
    plain = disks.ext(folder / "plain.dd", "ext4", "-b4096")
    other = disks.plant(folder / "other", {"open.txt": b"in the clear"})
    volumes = (
        luks(plain, folder / "luks.dd", sector=4096),
        disks.ext(folder / "other.dd", tree=other),
    )
    return disks.partitioned(folder / "disk.dd", "gpt", volumes), plain.read_bytes()


@pytest.fixture
def case(made, tmp_path):
    return copied(made[0], tmp_path)


@pytest.fixture
def sector(made):
    return (MIB + DATA_OFFSET[2] + made[1].index(LARGE[LOST])) // SECTOR + 3


@pytest.fixture
def key(tmp_path):
    (path := tmp_path / "key.txt").write_text(PASSPHRASE.decode() + "\r\n", "utf-16")
    return path


def with_zeros(data, place):
    return data[: place.start] + bytes(place.stop - place.start) + data[place.stop :]


def test_a_mount_serves_the_plain_text_and_its_files(case, key, made):
    with case.mounted("--files", "--unlock", key):
        assert (case.folder / "volumes/4-unlocked.dd").read_bytes() == made[1]
        assert (case.folder / "volumes/4.dd").read_bytes() == case.original[MIB : 12 * MIB]
        found = contents(case.folder / "files/4-unlocked")
    assert {name: found[name] for name in FILES} == {n: (data,) for n, data in FILES.items()}


def test_a_bad_sector_costs_its_cipher_sector_and_is_traced_to_its_file(case, key, sector):
    damage(case.image, [sector])
    with case.mounted("--files", "--unlock", key):
        path = case.folder / "files/4-unlocked/large.bin"
        with open(path, "rb", buffering=0) as file:
            for offset in LOST.start, LOST.stop - 1:
                with pytest.raises(OSError, match="Input/output"):
                    os.pread(file.fileno(), 1, offset)
            assert os.pread(file.fileno(), LOST.start, 0) == LARGE[: LOST.start]
            assert os.pread(file.fileno(), MIB // 2, LOST.stop) == LARGE[LOST.stop :]
        assert os.getxattr(path, "user.gffs.proven") == b"no"
        audit = result("audit", case.folder, "--files", code=1)
    report = result("verify", *case.paths, "--files", "--unlock", key, code=1)
    (file,) = report["files"]
    assert (file["path"], file["volume"]) == ("/large.bin", "unlocked")
    assert file["damaged"] == [{"offset": LOST.start, "length": 4096}]
    assert [(a["first"], a["count"], a["kind"]) for a in report["areas"]] == [
        (sector, 1, "content")
    ]
    assert not report["files_incomplete"]
    assert all(audit[name] == report[name] for name in ("files", "areas", "files_incomplete"))


def test_zero_fill_and_a_damaged_copy_have_zeros_in_the_plain_text(case, key, sector, tmp_path):
    damage(case.image, [sector])
    with case.mounted("--files", "--zero-fill", "--unlock", key):
        assert (case.folder / "files/4-unlocked/large.bin").read_bytes() == with_zeros(LARGE, LOST)
    run("extract", *case.paths, out := tmp_path / "out", "--unlock", key, code=1)
    row = manifest(out)["4-unlocked/large.bin"]
    assert (out / row["written_as"]).read_bytes() == with_zeros(LARGE, LOST)


def test_an_imagers_filler_is_never_decrypted(made, key, sector, tmp_path):
    image = Path(shutil.copyfile(made[0], tmp_path / "image.dd"))
    with open(image, "r+b") as file:
        os.pwrite(file.fileno(), bytes(SECTOR), start := sector * SECTOR)
    rest = image.stat().st_size - start - SECTOR
    rows = f"0 + 1\n0 {start} +\n{start} {SECTOR} -\n{start + SECTOR} {rest} +\n"
    (mapfile := tmp_path / "rescue.map").write_text(rows)
    case = Case.sealed(tmp_path, image, mapfile=mapfile)
    with gffs.open(*case.paths, unlock=key) as opened, pytest.raises(OSError, match="Input/out"):
        (opened.volumes[1].root / "large.bin").read_bytes()
    with gffs.open(*case.paths, unlock=key, zero_fill=True) as opened:
        assert (opened.volumes[1].root / "large.bin").read_bytes() == with_zeros(LARGE, LOST)
    run("extract", *case.paths, out := tmp_path / "out", "--unlock", key, code=1)
    assert manifest(out)["4-unlocked/large.bin"]["status"] == "damaged"


def test_healing_needs_no_key_and_a_healed_file_is_decrypted(case, key, sector, tmp_path):
    run("protect", *case.paths, parity := tmp_path / "parity")
    damage(case.image, [sector, *range(MIB // SECTOR, MIB // SECTOR + 100)])
    run("repair", *case.paths, "--parity", parity, "-o", tmp_path / "healed.dd")
    assert (tmp_path / "healed.dd").read_bytes() == case.original
    run("extract", *case.paths, out := tmp_path / "out", "--parity", parity, "--unlock", key)
    assert manifest(out)["4-unlocked/large.bin"]["status"] == "healed"
    assert (out / "4-unlocked/large.bin").read_bytes() == LARGE


@pytest.mark.parametrize("given", [False, True])
def test_without_the_right_key_one_line_says_so_and_the_other_volumes_go_on(case, given, tmp_path):
    (wrong := tmp_path / "wrong").write_text("not the password\n")
    flags = ["--unlock", wrong] if given else []
    done = run("extract", *case.paths, tmp_path / "out", *flags, code=1)
    (line,) = [line for line in done.stdout.splitlines() if line.startswith("  volume 4")]
    assert ("does not unlock it" if given else "--unlock FILE") in line
    assert "key file" in line
    assert (tmp_path / "out/6/open.txt").read_bytes() == b"in the clear"


def test_each_of_several_keys_is_tried(case, key, tmp_path):
    (wrong := tmp_path / "wrong").write_bytes(bytes(range(256)))
    run("extract", *case.paths, tmp_path / "out", "--unlock", wrong, "--unlock", key)
    assert (tmp_path / "out/4-unlocked/large.bin").read_bytes() == LARGE


def test_a_password_is_asked_for_at_the_terminal_and_not_shown(case, tmp_path):
    tool("setsid", "--version")
    ours, theirs = pty.openpty()
    words = *GFFS, "extract", *case.paths, tmp_path / "out", "--unlock", "-", "-q"
    with subprocess.Popen(
        ["setsid", "--ctty", "--wait", *words], stdin=theirs, stdout=theirs, stderr=theirs
    ) as process:
        shown = b""
        while b"password:" not in shown or not shown.endswith(b" "):
            shown += os.read(ours, 1000)
        os.write(ours, PASSPHRASE + b"\n")
    shown += os.read(ours, 4000)
    os.close(ours), os.close(theirs)
    assert (process.returncode, PASSPHRASE in shown) == (0, False)
    assert (tmp_path / "out/4-unlocked/large.bin").read_bytes() == LARGE


def test_a_password_may_come_through_a_pipe(case, tmp_path):
    run("extract", *case.paths, tmp_path / "out", "--unlock", "-", input="correct horse\n")
    assert (tmp_path / "out/4-unlocked/large.bin").read_bytes() == LARGE


def test_a_password_given_in_the_place_of_its_file_is_not_repeated(case, tmp_path):
    line = refusal("extract", *case.paths, tmp_path / "out", "--unlock", "correct horse")
    assert "not the password itself" in line
    assert "horse" not in line


def test_no_output_replaces_a_key_file(case, key):
    before = key.read_bytes()
    assert "input" in refusal(
        "verify", *case.paths, "--files", "--unlock", key, "-o", key, "--force"
    )
    assert key.read_bytes() == before


def test_no_key_is_in_a_command_line_an_environment_a_log_or_a_file(case, key, sector, tmp_path):
    dump = "luksDump", "-q", "--dump-volume-key", "--key-file=-", "--volume-key-file"
    (header := tmp_path / "header").write_bytes(case.original[MIB : 3 * MIB])
    tool("cryptsetup", *dump, tmp_path / "volume.key", header, input=PASSPHRASE)
    secrets = [PASSPHRASE, (tmp_path / "volume.key").read_bytes()]
    secrets += [each.hex().encode() for each in secrets]
    damage(case.image, [sector])
    (temporary := tmp_path / "tmp").mkdir()
    flags = "--files", "--unlock", key, "--log", tmp_path / "log", "--format", "json"
    case.folder.mkdir(exist_ok=True)
    told = run("mount", *case.paths, case.folder, *flags, env={"TMPDIR": str(temporary)}).stdout
    try:
        contents(case.folder / "files/4-unlocked")
        seen = [told.encode(), run("audit", case.folder, "--files", code=1).stdout.encode()]
        daemon = json.loads(told)["pid"]
        lists = Path(f"/proc/{daemon}/task").glob("*/children")
        workers = [int(pid) for each in lists for pid in each.read_text().split()]
        assert workers
        for pid in daemon, *workers:
            seen += [Path(f"/proc/{pid}/{name}").read_bytes() for name in ("cmdline", "environ")]
            assert "Max core file size 0 0" in " ".join(
                Path(f"/proc/{pid}/limits").read_text().split()
            )
            targets = [os.readlink(each) for each in Path(f"/proc/{pid}/fd").iterdir()]
            assert not [each for each in targets if each.startswith(str(temporary))]
        seen += [each.read_bytes() for each in (case.folder / "audit").iterdir()]
    finally:
        run("unmount", case.folder)
    seen.append((tmp_path / "log").read_bytes())
    assert not [secret for secret in secrets for each in seen if secret in each]
    assert not list(temporary.iterdir())


def test_a_new_worker_does_not_derive_the_key_again(case, key):
    options = volume_options(False, False, None, None, [str(key)])
    with Evidence.open(*map(str, case.paths)) as evidence, View(evidence, 1) as view:
        first = Catalog(view, options)
        first.close()
        assert "4-unlocked" in first.volumes
        # Only a worker that takes the kept results for true can now fail to unlock it.
        kept = options.keyring.derivations
        kept |= {name: value[::-1] for name, value in kept.items()}
        second = Catalog(view, options)
        second.close()
        assert "4-unlocked" not in second.volumes


def test_damage_that_the_search_for_a_lost_header_has_read_is_not_called_metadata(tmp_path):
    plain = bitlocker_volumes.reserve(disks.ntfs(tmp_path / "plain.dd"))
    (image := tmp_path / "image.dd").write_bytes(bitlocker_volumes.encrypt(plain, password="a"))
    case, content = Case.sealed(tmp_path, image), plain.data.index(LARGE[:4096]) // SECTOR
    damage(image, [0, content])
    areas = result("verify", *case.paths, "--files", code=1)["areas"]
    assert [(each["first"], each["kind"]) for each in areas] == [
        (0, "metadata"),
        (content, "unknown"),
    ]
