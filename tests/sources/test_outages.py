"""An outage is waited for, or ends the run. It is never a finding."""

import errno
import time

import pytest

import gffs
from gffs.errors import Outage
from gffs.sources.locations import open_file, shorten_retries
from tests.lab import MIB, mounted, refusal, result
from tests.servers import NO_PROXY, http_server, s3_server

QUICK = NO_PROXY | {"GFFS_RETRY": "0.3"}


@pytest.fixture
def web(case):
    with http_server(case.image.parent) as server:
        yield server


def after_the_start(status, while_=lambda: True):
    return lambda name, part: status if part and part.start >= 2 * MIB and while_() else None


def test_a_short_outage_is_waited_out(case, web):
    ends = []

    def lasts():
        ends.append(time.monotonic() + 1.5)
        return time.monotonic() < ends[0]

    web.fault = after_the_start(503, lasts)
    assert result("verify", web.url("image.dd"), case.matrix, env=NO_PROXY)["verdict"] == "intact"


@pytest.mark.parametrize("status", [503, 429, 403, 404])
@pytest.mark.parametrize("command", ["verify", "protect", "repair"])
def test_a_store_that_stays_away_is_exit_2_with_the_cause(case, web, tmp_path, status, command):
    web.fault = after_the_start(status)
    out = tmp_path / "out"
    more = {"verify": [], "protect": [out], "repair": ["--replica", case.image, "-o", out]}
    line = refusal(command, web.url("image.dd"), case.matrix, *more[command], env=QUICK)
    assert str(status) in line and not out.exists()


def test_a_mount_gives_eio_meanwhile_even_with_zero_fill_and_recovers(case, web):
    flags = "--lazy", "--zero-fill"
    with mounted(web.url("image.dd"), case.matrix, case.folder, *flags, env=QUICK) as served:
        web.fault = lambda *_: 503
        with pytest.raises(OSError) as error:
            served.read_bytes()
        assert error.value.errno == errno.EIO
        web.fault = None
        assert served.read_bytes() == case.original
        assert result("audit", case.folder)["verdict"] == "intact"


def test_retries_are_shortened_for_the_named_servers_alone(case, web, monkeypatch):
    for name, value in NO_PROXY.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("GFFS_RETRY", raising=False)
    monkeypatch.setattr("gffs.sources.outages._SHORT", 0.1)
    with http_server(case.image.parent) as other:
        named, unnamed = (open_file(server.url("image.dd")) for server in (web, other))
        shorten_retries([str(case.matrix), *named.files])
        statuses = iter([503] * 3)
        web.fault, other.fault = lambda *_: 503, lambda *_: next(statuses, None)
        with pytest.raises(Outage, match=r"longer than 0\.1 s"):
            named.read(0, 512)
        assert unnamed.read(0, 512) == case.original[:512]


def test_an_object_is_pinned_and_a_version_is_honoured(case, monkeypatch):
    with s3_server() as store:
        for name, value in store.env.items():
            monkeypatch.setenv(name, value)
        versioned = {"Status": "Enabled"}
        store.client.put_bucket_versioning(Bucket=store.bucket, VersioningConfiguration=versioned)
        spoiled = b"x" + case.original[1:]
        old = store.client.put_object(Bucket=store.bucket, Key="i.dd", Body=spoiled)["VersionId"]
        url = store.put("i.dd", case.original)
        assert gffs.verify(url, case.matrix).verdict == "intact"
        assert gffs.verify(f"{url}?versionId={old}", case.matrix).quarantined.sectors == 1
        with gffs.open(url, case.matrix) as image:
            store.put("i.dd", spoiled)
            with pytest.raises(OSError, match="replaced"):
                image.pread(512, 3 * MIB)
            assert image.report().source_changed and not image.report().quarantined
        line = refusal("seal", "-", "s3://no-such-bucket/m", input="data", env=store.env)
        assert "bucket" in line
