"""scripts/corpus against a server on loopback, and the list that it works from."""

import hashlib
import os
import random
import re
import subprocess
import sys
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from scripts.corpus_download import LIST, FileList, has_sha256
from tests.lab import CORPUS_FILES, ROOT, corpus
from tests.servers import LOOPBACK, NO_PROXY, closed_port, http_server

CONTENTS = {name: random.Random(name).randbytes(70_000) for name in ("a.img", "b #2.img")}
PUBLISHED = "owner/project/raw/1234567/data"


@pytest.fixture
def web(tmp_path):
    """A server with two images, and list.toml, which names it as their host."""
    (tmp_path / "host" / PUBLISHED).mkdir(parents=True)
    with http_server(tmp_path / "host") as server:
        lines = [f'host = "{server.url()}"', "[[sources]]", 'folder = "disks"']
        lines += ['repository = "owner/project"', 'commit = "1234567"', "[sources.files]"]
        for name, content in CONTENTS.items():
            (server.folder / PUBLISHED / name).write_bytes(content)
            sha256 = hashlib.sha256(content).hexdigest()
            lines.append(f'"{name}" = {{ path = "data/{name}", sha256 = "{sha256}" }}')
        (tmp_path / "list.toml").write_text("\n".join(lines))
        yield server


@pytest.fixture
def fetch(web, tmp_path):
    """Runs the script on list.toml, and returns its one line of error, if any."""

    def fetch(*arguments, mirror_variable=""):
        variables = {"PYTHON": sys.executable, "GFFS_CORPUS": "corpus"}
        done = subprocess.run(
            [ROOT / "scripts/corpus", "--list", "list.toml", *arguments],
            cwd=tmp_path,
            env=os.environ | NO_PROXY | variables | {"GFFS_CORPUS_MIRROR": mirror_variable},
            capture_output=True,
            text=True,
        )
        assert (done.returncode, len(done.stderr.splitlines())) in [(0, 0), (1, 1)], done.stderr
        return done.stderr

    return fetch


def stored(folder):
    return {path.name: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_files_go_to_the_given_folder_or_else_to_that_of_the_variable(fetch, tmp_path):
    assert not fetch("given")
    assert stored(tmp_path / "given/disks") == CONTENTS
    assert not (tmp_path / "corpus").exists()
    assert not fetch()
    assert stored(tmp_path / "corpus/disks") == CONTENTS


@pytest.mark.parametrize(
    ("fault", "served", "reason"),
    [
        (404, None, "answered HTTP 404"),
        ("cut", None, "broke off after 35000 of 70000 bytes"),
        (None, b"other bytes", "has the SHA-256"),
        (None, b"version https://git-lfs.github.com/spec/v1\n", "is a Git LFS pointer"),
    ],
)
def test_a_failed_file_leaves_nothing_and_is_all_that_the_next_run_fetches(
    web, fetch, tmp_path, fault, served, reason
):
    published = web.folder / PUBLISHED / "a.img"
    published.write_bytes(served or CONTENTS["a.img"])
    web.fault = lambda name, _: fault if name.endswith("a.img") else None
    error = fetch()
    assert "disks/a.img is missing" in error and reason in error
    assert list(stored(tmp_path / "corpus")) == ["b #2.img"]

    published.write_bytes(CONTENTS["a.img"])
    web.fault, web.requests = None, []
    assert not fetch()
    assert stored(tmp_path / "corpus") == CONTENTS
    assert web.requests == [(f"{PUBLISHED}/a.img", None)]


def test_a_changed_file_loses_its_name_even_if_the_download_fails(web, fetch, tmp_path):
    (tmp_path / "corpus/disks").mkdir(parents=True)
    (tmp_path / "corpus/disks/a.img").write_bytes(b"changed")
    web.fault = lambda *_: 500
    assert "HTTP 500 (also missing: disks/b #2.img)" in fetch()
    assert stored(tmp_path / "corpus") == {"a.img.wrong": b"changed"}


def test_a_mirror_replaces_the_host_and_may_redirect_as_for_git_lfs(web, fetch, tmp_path):
    (web.folder / "owner").rename(web.folder / "media")

    class Redirect(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(302)
            self.send_header("Location", web.url(self.path.replace("/mirror/owner", "media")))
            self.end_headers()

    with HTTPServer((LOOPBACK, 0), Redirect) as mirror:
        threading.Thread(target=mirror.serve_forever, args=(0.02,)).start()
        try:
            assert not fetch("--mirror", f"http://{LOOPBACK}:{mirror.server_port}/mirror/")
        finally:
            mirror.shutdown()
    assert stored(tmp_path / "corpus") == CONTENTS


def test_a_host_that_is_down_is_one_error(fetch):
    with closed_port() as port:
        assert "cannot reach" in fetch("--mirror", f"http://{LOOPBACK}:{port}")


def test_a_folder_that_cannot_be_made_is_one_error(fetch):
    assert "cannot update list.toml" in fetch("list.toml")


def test_the_environment_of_the_tests_keeps_the_script_from_the_listed_host(web, fetch):
    assert "cannot reach file:" in fetch(mirror_variable=os.environ["GFFS_CORPUS_MIRROR"])
    assert not web.requests


def test_every_listed_file_has_one_name_a_commit_a_licence_and_a_sha256():
    assert len(set(CORPUS_FILES)) == len(CORPUS_FILES)
    for source in tomllib.loads(LIST.read_text())["sources"]:
        assert re.fullmatch("[0-9a-f]{7,40}", source["commit"]) and source["licence"]
        assert all(re.fullmatch("[0-9a-f]{64}", f["sha256"]) for f in source["files"].values())


def test_the_corpus_has_the_listed_sha256():
    files = FileList.read().files
    assert [file.name for file in files if not has_sha256(corpus(file.name), file.sha256)] == []
