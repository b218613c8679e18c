import errno
import os
import shutil
import sys
import time

import pytest

import gffs
from gffs import outputs
from gffs.sources.urls import redacted
from tests.lab import (
    MIB,
    SECTOR,
    corpus,
    damage,
    mounted,
    random_image,
    refusal,
    result,
    run,
    sectors_of,
    tool,
)
from tests.servers import LOOPBACK, NO_PROXY, closed_port, http_server, s3_server

SIZE = 5 * MIB + 100
FAILING = range(2 * MIB, 4 * MIB)


@pytest.fixture(scope="module")
def sealed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sealed")
    gffs.seal(random_image(folder / "disk.dd", SIZE))
    return folder


@pytest.fixture
def folder(sealed, tmp_path):
    return shutil.copytree(sealed, tmp_path / "served")


@pytest.fixture
def web(folder, monkeypatch):
    for name, value in NO_PROXY.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("GFFS_RETRY", "0.3")
    with http_server(folder) as server:
        yield server


@pytest.fixture(scope="module")
def store():
    with s3_server() as server:
        yield server


@pytest.fixture
def s3(store, monkeypatch):
    for name, value in store.env.items():
        monkeypatch.setenv(name, value)
    return store


def in_the_middle(fault):
    return lambda name, asked: (
        fault if name == "disk.dd" and asked and asked[0] in FAILING else None
    )


def test_image_matrix_parity_and_shares_are_read_over_http(web, folder, tmp_path):
    image, media = folder / "disk.dd", (folder / "disk.dd").read_bytes()
    local = gffs.verify(image)
    assert gffs.seal(web.url("disk.dd"), tmp_path / "matrix").seal == local.seal
    run("protect", web.url("disk.dd"), web.url("disk.dd.gffs"), folder / "parity")
    run("disperse", image, f"{image}.gffs", *(folder / name for name in "abc"), "--need", 2)
    damage(image, [77])
    assert sectors_of(gffs.verify(web.url("disk.dd")).quarantined, "corrupt") == {77}
    for healer in ({"parity": web.url("parity")}, {"shares": [web.url("a"), web.url("c")]}):
        with gffs.open(web.url("disk.dd"), **healer) as served:
            assert served.read() == media


@pytest.mark.parametrize("named", ["ext2.split.E02", "ext2.splitraw.001"])
def test_a_set_is_found_on_a_server(web, tmp_path, named):
    web.folder, web.token = corpus("dfvfs"), "token=1"
    gffs.seal(corpus("dfvfs/ext2.E01"), tmp_path / "matrix")
    report = gffs.verify(web.url(named), tmp_path / "matrix")
    assert (report.verdict, "in 2 segments" in report.source) == ("intact", True)


def test_an_e01_is_fetched_in_spans_and_not_chunk_by_chunk(web, folder):
    os.truncate(folder / "disk.dd", 5 * MIB)
    gffs.seal(folder / "disk.dd", folder / "matrix")
    tool("ewfacquire", "-u", "-c", "fast", "-t", "disk", "disk.dd", cwd=folder)
    with gffs.open(web.url("disk.E01"), folder / "matrix") as image:
        web.requests.clear()
        assert image.read() == (folder / "disk.dd").read_bytes()
    assert len(web.requests) < 20


def test_a_name_with_spaces_and_a_file_url_are_understood(web, folder):
    for suffix in ("", ".gffs"):
        os.rename(folder / f"disk.dd{suffix}", folder / f"Fall ä.dd{suffix}")
    for url in (web.url("Fall ä.dd"), web.url("Fall%20%C3%A4.dd"), f"file://{folder}/Fall ä.dd"):
        assert gffs.verify(url).verdict == "intact"


@pytest.mark.parametrize("fault", [503, 429, "cut"])
def test_a_passing_fault_is_retried(web, monkeypatch, fault):
    monkeypatch.delenv("GFFS_RETRY")
    faults = [fault] * 3
    web.fault = lambda name, asked: (
        faults.pop() if faults and in_the_middle(1)(name, asked) else None
    )
    assert gffs.verify(web.url("disk.dd")).verdict == "intact"
    assert not faults


@pytest.mark.parametrize("fault", [500, "cut", "stall"])
def test_a_lasting_fault_while_the_rest_answers_is_unreadable_and_never_corrupt(
    web, monkeypatch, fault
):
    monkeypatch.setenv("GFFS_TIMEOUT", "0.4" if fault == "stall" else "30")
    web.fault = in_the_middle(fault)
    quarantined = gffs.verify(web.url("disk.dd")).quarantined
    lost = set(range(FAILING.start // SECTOR, FAILING.stop // SECTOR))
    assert sectors_of(quarantined, "unreadable") == sectors_of(quarantined) == lost
    assert sum(bool(web.fault(*request)) for request in web.requests) <= 8


def test_a_silent_server_cannot_hold_a_long_scan(web, folder, monkeypatch):
    os.truncate(folder / "disk.dd", 100 * MIB)
    gffs.seal(folder / "disk.dd", digests="none", force=True)
    monkeypatch.setenv("GFFS_TIMEOUT", "0.2")
    web.fault = lambda name, asked: "stall" if name == "disk.dd" and asked else None
    with pytest.raises(gffs.InputError, match="did not answer"):
        gffs.verify(web.url("disk.dd"), jobs=4)
    assert len(web.requests) < 50  # fewer than the image has groups


@pytest.mark.parametrize("down", ["disk.dd", "disk.dd.gffs"])
def test_a_later_read_tries_again(web, folder, down):
    with gffs.open(web.url("disk.dd")) as image:
        web.fault = lambda name, _: 503 if name == down else None
        image.seek(3 * MIB)
        with pytest.raises(OSError, match=rf"Errno {errno.EIO}\b"):
            image.read(100)
        web.fault = None
        image.seek(0)
        assert image.read() == (folder / "disk.dd").read_bytes()
        assert (image.report().verdict, image.report().matrix_damaged) == ("intact", False)


@pytest.mark.parametrize("fault", [503, "cut", "stall"])
def test_an_object_store_that_fails_gives_eio_until_it_recovers(web, s3, monkeypatch, fault):
    """To read, S3 needs no more than the web server has; the folder's name is the bucket's."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url())
    monkeypatch.setenv("GFFS_TIMEOUT", "0.3" if fault == "stall" else "30")
    web.folder = web.folder.parent
    with gffs.open("s3://served/disk.dd", zero_fill=True) as image:
        web.fault = lambda name, _: fault if name.endswith(".dd") else None
        with pytest.raises(OSError, match=rf"Errno {errno.EIO}\b"):
            image.read(100)
        assert not image.report().quarantined
        web.fault = None
        time.sleep(0.7 * (fault == "stall"))  # a silent server is left alone for a while
        image.seek(0)
        assert image.read() == (web.folder / "served/disk.dd").read_bytes()


def test_a_server_that_ignores_ranges_is_refused_without_a_download(web, folder):
    os.truncate(folder / "disk.dd", 1024 * MIB)
    web.ignore_ranges = True
    line = refusal("verify", web.url("disk.dd"), folder / "disk.dd.gffs")
    assert "the server ignores range requests" in line
    assert web.sent < 64 * MIB


def test_what_cannot_be_opened_is_one_clear_error(web, monkeypatch):
    def complaint(*locations):
        with pytest.raises(gffs.InputError) as caught:
            gffs.seal(*locations)
        return str(caught.value)

    assert "no such file" in complaint(web.url("other.dd"))
    assert "does not upload over HTTP" in complaint(web.url("disk.dd"))
    assert "this kind of URL" in complaint("nonsense://place/disk.dd")
    with closed_port() as port:
        assert "the connection failed" in complaint(f"http://{LOOPBACK}:{port}/disk.dd")
    monkeypatch.setenv("GFFS_TIMEOUT", "soon")
    assert "GFFS_TIMEOUT=soon" in complaint(web.url("disk.dd"))
    monkeypatch.delenv("GFFS_TIMEOUT")
    monkeypatch.setitem(sys.modules, "fsspec", None)
    assert "pip install 'gffs[remote]'" in complaint(web.url("disk.dd"))


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:secret@host/a.dd?token=secret#secret", "https://host/a.dd"),
        ("https://me:se@cret@host:8/a.dd", "https://host:8/a.dd"),
        ("https://me:se/c#r?et@host/a.dd", "https://host/a.dd"),
        ("https://host:8/me@lab/a.dd", "https://host:8/me@lab/a.dd"),
        ("s3://key:sec/ret@bucket/case#1/a.dd", "s3://bucket/case#1/a.dd"),
    ],
)
def test_a_url_is_shown_without_its_secrets(url, shown):
    assert redacted(url) == shown


def test_credentials_are_in_no_report_error_matrix_or_log(web, folder, tmp_path):
    web.login, web.token = "SECRETuser:SECRETword", "signature=SECRET%2Ftoken"
    image, matrix, log = web.url("disk.dd"), web.url("disk.dd.gffs"), tmp_path / "log"
    (folder / "sums").write_text(gffs.verify(image).digests["sha256"])
    runs = [run("seal", image, tmp_path / "matrix", "--acquisition-log", web.url("sums"))]
    damage(folder / "disk.dd", [5])
    runs += [run("verify", image, "--format", kind, code=1) for kind in ("json", "html", "dfxml")]
    runs += [run("verify", image.replace("word", "wrong"), code=2)]
    assert "status 401); check the credentials" in runs[-1].stderr
    with mounted(image, matrix, tmp_path / "mount", "--lazy", "--zero-fill", "--log", log) as path:
        web.fault = in_the_middle(500)
        assert len(path.read_bytes()) == SIZE
        files = [*(path.parent / "audit").iterdir(), log, tmp_path / "matrix"]
        texts = [file.read_text("latin-1") for file in files]
        with open("/proc/mounts") as mounts:
            texts += [str(path), mounts.read()]
    assert "unreadable" in log.read_text()
    for text in (*texts, *(done.stdout + done.stderr for done in runs)):
        assert "SECRET" not in text


def test_a_login_is_taken_from_netrc(web, tmp_path):
    url, web.login = web.url("disk.dd"), "me:dummy"
    (tmp_path / "netrc").write_text(f"machine {LOOPBACK} login me password dummy\n")
    assert result("verify", url, env={"NETRC": str(tmp_path / "netrc")})["verdict"] == "intact"


def test_a_lazy_mount_of_a_gibibyte_fetches_little_more_than_is_read(web, folder, tmp_path):
    wanted, at = os.urandom(MIB), 700 * MIB + 12345
    with open(folder / "large.dd", "wb") as file:
        file.truncate(1024 * MIB)
        os.pwrite(file.fileno(), wanted, at)
    gffs.seal(folder / "large.dd", digests="none")
    urls = web.url("large.dd"), web.url("large.dd.gffs")
    with mounted(*urls, tmp_path / "mount", "--lazy") as path, open(path, "rb", 0) as file:
        file.seek(at)
        assert b"".join(file.read(MIB // 16) for _ in range(16)) == wanted
    assert MIB <= web.sent < 8 * MIB


def test_matrix_parity_and_repair_go_to_s3_and_come_back(s3, folder):
    media = (folder / "disk.dd").read_bytes()
    image, parity = s3.put("case #1/disk.dd", media), s3.url("case #1/parity")
    assert gffs.seal(image).seal == gffs.verify(folder / "disk.dd").seal
    run("protect", image, f"{image}.gffs", parity, env=s3.env)
    s3.put("case #1/disk.dd", media[:1000] + bytes(9) + media[1009:])
    assert sectors_of(gffs.verify(image).quarantined, "corrupt") == {1}
    done = run(
        "repair", image, f"{image}.gffs", "--parity", parity, "-o", s3.url("new"), env=s3.env
    )
    assert (s3.get("new"), done.stderr) == (media, "")


def test_an_object_is_replaced_only_by_force_and_never_if_it_is_an_input(s3):
    image, matrix = s3.put("guard/disk.dd", b"evidence"), s3.url("guard/matrix")
    gffs.seal(s3.put("guard/other.dd", b"other evidence"), matrix)
    with pytest.raises(gffs.InputError, match="it exists"):
        gffs.seal(image, matrix)
    with pytest.raises(gffs.InputError, match="it is an input"):
        gffs.seal(image, image.replace("s3:", "s3a:"), force=True)
    gffs.seal(image, matrix, force=True)
    assert gffs.verify(image, matrix).verdict == "intact"
    with outputs.create(s3.url("guard/late"), [], force=False) as out:
        out.write(b"ours")
        s3.put("guard/late", b"theirs")
        with pytest.raises(gffs.InputError, match="it exists"):
            out.commit()
    assert s3.get("guard/late") == b"theirs"


def test_swapped_arguments_never_replace_an_image_behind_a_url(s3, folder):
    image, matrix = folder / "disk.dd", folder / "disk.dd.gffs"
    original = image.read_bytes()
    for url in (f"file://{image}", s3.put("swapped.dd", original)):
        assert "is no matrix" in refusal("seal", matrix, url, "--force", env=s3.env)
    assert image.read_bytes() == s3.get("swapped.dd") == original


@pytest.mark.parametrize("size", [0, 9 * MIB])
def test_an_upload_shows_only_once_it_is_committed(s3, size):
    content, key = os.urandom(size), f"upload/{size}"
    for commit in (False, True):
        with outputs.create(s3.url(key), [], force=False, size=size) as out:
            out.write(content)
            assert s3.keys(key) == []
            if commit:
                out.commit()
        assert "Uploads" not in s3.client.list_multipart_uploads(Bucket=s3.bucket)
    assert s3.get(key) == content


def test_s3_errors_name_the_cause_and_no_credential(s3, folder):
    url = s3.put("errors/disk.dd", b"evidence")
    nobody = s3.env | {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}
    assert "no credentials were found" in refusal("seal", url, env=nobody)
    with pytest.raises(gffs.InputError, match=r"^s3://evidence/errors/disk\.dd: put S3 cred"):
        gffs.seal(url.replace("//", "//key:SEC/RET@"))
    with pytest.raises(gffs.InputError, match="no such file"):
        gffs.seal(s3.url("errors/other.dd"))
    with pytest.raises(gffs.InputError, match=r"cannot write it: the server .* 404"):
        gffs.seal(folder / "disk.dd", "s3://no-such-bucket/matrix")


def test_shares_on_s3_and_in_a_folder_are_gathered_with_either_store_down(s3, folder, tmp_path):
    image, media = folder / "disk.dd", (folder / "disk.dd").read_bytes()
    shares = [s3.url("shares/1"), s3.url("shares/2"), tmp_path / "3", tmp_path / "4"]
    run("disperse", image, f"{image}.gffs", *shares, "--need", 2, env=s3.env)
    with closed_port() as port:
        down = s3.env | {"AWS_ENDPOINT_URL": f"http://{LOOPBACK}:{port}"}
        done = run("gather", *shares, "-o", tmp_path / "without-s3", env=down)
    assert "a share is left out: s3://evidence/shares/1" in done.stderr
    for share in shares[2:]:
        share.unlink()
    run("gather", *shares, "-o", tmp_path / "without-folder", env=s3.env)
    assert (tmp_path / "without-s3").read_bytes() == media
    assert (tmp_path / "without-folder").read_bytes() == media


@pytest.mark.parametrize("algorithm", ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"])
def test_a_checksum_that_is_not_that_of_the_range_is_passed_over(s3, web, folder, algorithm):
    shutil.copytree(folder, folder.with_name("bucket")).rename(folder / "bucket")
    web.headers = {f"x-amz-checksum-{algorithm}": "AAAAAA=="}
    env = {"AWS_ENDPOINT_URL": web.url(), "AWS_RESPONSE_CHECKSUM_VALIDATION": "when_supported"}
    assert result("verify", "s3://bucket/disk.dd", env=env)["verdict"] == "intact"
