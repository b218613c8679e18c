"""Time stamps from `openssl ts -reply` behind a server on loopback."""

import hashlib
import random
import threading
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from asn1crypto import cms, parser, tsp, x509

import gffs
from gffs.custody import time_stamps
from gffs.custody.time_stamps import BadStamp, TimeStamp
from tests.lab import flip, random_image, refusal, result, run, tool
from tests.servers import LOOPBACK, NO_PROXY, closed_port

SETTINGS = """\
[ca]
default_ca = root
[root]
database = index
serial = serial
new_certs_dir = .
default_md = sha256
policy = any
unique_subject = no
[any]
commonName = supplied
[issuer]
basicConstraints = critical,CA:true
[plain]
basicConstraints = CA:false
[stamper]
extendedKeyUsage = critical,timeStamping
[tsa]
default_tsa = only
[only]
serial = serial
signer_cert = tsa.pem
signer_key = tsa.key
certs = root.pem
signer_digest = sha256
default_policy = 1.2.3.4
digests = sha256
"""
SEAL = "5e" * 32
TST_INFO = "1.2.840.113549.1.9.16.1.4"
NEW_KEY = "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"


class Authority(HTTPServer):
    """Its root is valid since 2020, and so is the certificate `tsa` with which it answers."""

    def __init__(self, folder):
        super().__init__((LOOPBACK, 0), _Handler)
        folder.mkdir()
        self.folder, self.root, self.queries, self.answer = folder, folder / "root.pem", [], None
        self.url = f"http://{LOOPBACK}:{self.server_port}/"
        for name, text in {"settings": SETTINGS, "index": "", "serial": "01\n"}.items():
            (folder / name).write_text(text)
        self.issue("root", "/CN=Root", "issuer")
        self.issue("tsa", "/CN=Test TSA")
        threading.Thread(target=self.serve_forever, args=[0.02]).start()

    def issue(self, name, subject, extensions="stamper", until=2090, key=NEW_KEY):
        self.openssl("req", *key, "-keyout", f"{name}.key", "-out", "csr", "-subj", subject)
        issuer = "-selfsign" if name == "root" else "-cert root.pem"
        command = (
            f"ca -config settings -batch {issuer} -keyfile root.key -in csr -out {name}.pem "
            f"-extensions {extensions} -startdate 20200101000000Z -enddate {until}0101000000Z"
        )
        self.openssl(*command.split())

    def sign(self, seal, signer="tsa", flags=("-cades",), content_type=TST_INFO, **fields):
        """A reply made by `openssl cms`, which signs whatever `fields` of a TSTInfo it is given."""
        digest = {"hash_algorithm": {"algorithm": "sha256"}, "hashed_message": bytes.fromhex(seal)}
        usual = {"version": "v1", "policy": "1.2.3", "message_imprint": digest, "serial_number": 1}
        info = tsp.TSTInfo(usual | {"gen_time": datetime(2020, 6, 1, tzinfo=UTC)} | fields)
        command = (
            "cms -sign -binary -nodetach -nosmimecap -md sha256 -outform DER "
            f"-econtent_type {content_type} -signer {signer}.pem -inkey {signer}.key"
        )
        token = self.openssl(*command.split(), *flags, input=info.dump())
        return parser.emit(0, 1, 16, tsp.PKIStatusInfo({"status": "granted"}).dump() + token)

    def read(self, reply, *trusted):
        """As judged by the named certificates, or by the root."""
        pems = [(self.folder / f"{name}.pem").read_bytes() for name in trusted or ["root"]]
        return time_stamps.read(reply, SEAL, b"".join(pems))

    def openssl(self, *words, **options):
        return tool("openssl", *words, cwd=self.folder, **options).stdout

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_POST(self):
        server, query = self.server, self.rfile.read(int(self.headers["Content-Length"]))
        server.queries.append(query)
        (server.folder / "query").write_bytes(query)
        reply = server.answer or server.openssl(
            "ts", "-reply", "-config", "settings", "-queryfile", "query"
        )
        self.send_response(200)
        self.end_headers()
        self.wfile.write(reply)


@pytest.fixture
def authority(tmp_path):
    with Authority(tmp_path / "authority") as server:
        yield server


def stamp(case, authority, *flags):
    return result("stamp", case.matrix, "--tsa", authority.url, *flags, env=NO_PROXY)["time_stamp"]


def test_a_stamp_is_about_the_seal_alone_and_openssl_accepts_it(case, authority):
    made = stamp(case, authority)
    assert (made["authority"], made["checked"]) == ("CN=Test TSA", False)
    assert bytes.fromhex(case.seal) in authority.queries[0] and len(authority.queries[0]) < 80
    authority.openssl(
        "ts", "-verify", "-digest", case.seal, "-in", f"{case.matrix}.tsr", "-CAfile", "root.pem"
    )
    assert result("verify", *case.paths)["time_stamp"] == made
    assert gffs.verify(*case.paths, tsa_ca=authority.root).time_stamp.checked
    for format_ in ("text", "html", "dfxml"):
        assert made["time"] in run("verify", *case.paths, "--format", format_).stdout
    assert "exists" in refusal("stamp", case.matrix, "--tsa", authority.url, env=NO_PROXY)


def test_it_travels_with_shares_and_with_a_repaired_matrix(case, authority, tmp_path):
    stamp(case, authority)
    trust = "--tsa-ca", authority.root
    run("disperse", *case.paths, tmp_path / "share", "--need", 1, *trust)
    run("gather", tmp_path / "share", "-o", tmp_path / "a.dd", "--matrix", tmp_path / "a", *trust)
    run("repair", *case.paths, "--matrix", tmp_path / "b", *trust)
    for name in "ab":
        assert result("info", tmp_path / name, *trust)["time_stamp"]["checked"]
        assert not (tmp_path / f"{name}.sig").exists()


@pytest.mark.parametrize("fault", ["absent", "altered", "another seal", "another authority"])
def test_a_stamp_that_is_absent_or_wrong_is_exit_3(case, authority, tmp_path, fault):
    root, file = authority.root, tmp_path / "matrix.bin.tsr"
    if fault != "absent":
        stamp(case, authority)
    if fault == "altered":
        flip(file, file.read_bytes().index(f"{datetime.now(UTC):%Y%m}".encode()) + 3)
    if fault == "another seal":
        gffs.seal(random_image(case.image, 999), case.matrix, force=True)
        assert "INVALID" in run("verify", *case.paths).stdout
    if fault == "another authority":
        with Authority(tmp_path / "other") as other:
            root = other.root
        refusal(
            "stamp",
            case.matrix,
            "--tsa",
            authority.url,
            "--tsa-ca",
            root,
            "--force",
            code=3,
            env=NO_PROXY,
        )
    for command in (
        ["verify", *case.paths],
        ["mount", *case.paths, case.folder],
        ["info", case.matrix],
    ):
        assert "time stamp" in refusal(*command, "--tsa-ca", root, code=3)
    run("scrub", tmp_path, "--tsa-ca", root, code=3, env={"XDG_STATE_HOME": str(tmp_path / "s")})


def test_certificates_are_judged_as_of_the_time_of_the_stamp(authority):
    authority.issue("old", "/CN=Expired", until=2021)
    found = authority.read(authority.sign(SEAL, "old"))
    assert found == TimeStamp("2020-06-01T00:00:00Z", "CN=Expired", valid=True, checked=True)
    for year, cause in ((2019, "not yet valid"), (2022, "expired")):
        with pytest.raises(BadStamp, match=cause):
            authority.read(authority.sign(SEAL, "old", gen_time=datetime(year, 6, 1, tzinfo=UTC)))


def test_a_renamed_copy_of_the_certificate_never_gives_the_name(authority):
    forged = authority.sign(SEAL).replace(b"Test TSA", b"A Notary")
    assert authority.read(forged, "root", "tsa").authority == "CN=Test TSA"
    assert time_stamps.read(forged, SEAL, None).authority == "unspecified"
    with pytest.raises(BadStamp, match="certificate of its signer"):
        authority.read(forged)


def test_a_stamp_without_certificates_is_named_after_the_trusted_one(authority):
    reply = authority.sign(SEAL, flags=["-cades", "-nocerts"])
    assert authority.read(reply, "root", "tsa").authority == "CN=Test TSA"


def test_rsa_pss_and_indefinite_lengths_are_accepted(authority):
    authority.issue("rsa", "/CN=PSS", key=["-newkey", "rsa:2048", "-nodes"])
    pss = authority.sign(SEAL, "rsa", ["-cades", "-keyopt", "rsa_padding_mode:pss"])
    assert authority.read(pss).authority == "CN=PSS"
    assert authority.read(authority.sign(SEAL, flags=["-cades", "-stream"])).checked


def naming_too(authority, certificate):
    """A reply whose signed list of certificates names one more, behind the signer's."""
    reply = tsp.TimeStampResp.load(authority.sign(SEAL))
    signer = reply["time_stamp_token"]["content"]["signer_infos"][0]
    attributes = signer["signed_attrs"]
    (ess,) = (each for each in attributes if each["type"].native == "signing_certificate_v2")
    ess["values"][0]["certs"].append({"cert_hash": hashlib.sha256(certificate).digest()})
    signer["signed_attrs"] = signed = cms.CMSAttributes.load(attributes.untag().dump(force=True))
    signer["signature"] = authority.openssl(
        "dgst", "-sha256", "-sign", "tsa.key", input=signed.untag().dump()
    )
    return reply


@pytest.mark.parametrize("tag", [1, 2])
def test_an_attribute_certificate_is_accepted(authority, tag):
    contents = parser.emit(0, 0, 4, bytes(126))
    reply = naming_too(authority, parser.emit(0, 1, 16, contents))
    signed_data = reply["time_stamp_token"]["content"]
    certificates = signed_data["certificates"].contents + parser.emit(2, 1, tag, contents)
    signed_data["certificates"] = cms.CertificateSet.load(parser.emit(0, 1, 17, certificates))
    assert authority.read(reply.dump()).authority == "CN=Test TSA"


def test_any_other_certificate_that_a_stamp_names_must_be_in_its_chain(authority):
    root = authority.openssl("x509", "-in", "root.pem", "-outform", "DER")
    assert authority.read(naming_too(authority, root).dump()).checked
    with pytest.raises(BadStamp, match="cert id not found"):
        authority.read(naming_too(authority, b"another").dump())


def test_every_check_of_rfc_3161_is_made(authority):
    def named(common_name):
        return x509.GeneralName("directory_name", x509.Name.build({"common_name": common_name}))

    authority.issue("plain", "/CN=No key usage", "plain")
    other_hash = {
        "hash_algorithm": {"algorithm": "sha3_256"},
        "hashed_message": bytes.fromhex(SEAL),
    }
    second_signer = "-cades", "-signer", "plain.pem", "-inkey", "plain.key"
    sound = authority.sign(SEAL, tsa=named("Test TSA"))
    assert authority.read(sound).checked
    for reply, cause in (
        (authority.sign(SEAL, "plain"), "purpose"),
        (authority.sign(SEAL, flags=[]), "does not name the certificate"),
        (authority.sign(SEAL, flags=second_signer), "one signer"),
        (authority.sign(SEAL, tsa=named("A Notary")), "another authority"),
        (authority.sign(SEAL, message_imprint=other_hash), "another seal"),
        (authority.sign(SEAL, version=2), "version 2"),
        (authority.sign(SEAL, content_type=TST_INFO[:-1] + "9"), "no time stamp"),
        (sound.replace(b"20200601", b"20200602"), "verif"),
        (sound[:-1] + bytes([sound[-1] ^ 1]), "verif"),
    ):
        with pytest.raises(BadStamp, match=cause):
            authority.read(reply)


def test_the_certificates_that_the_machine_trusts_do_not_count(authority, tmp_path, monkeypatch):
    authority.openssl("rehash", ".")
    monkeypatch.setenv("SSL_CERT_DIR", str(authority.folder))
    monkeypatch.setenv("SSL_CERT_FILE", str(authority.root))
    with Authority(tmp_path / "other") as other:
        other.issue("unrelated", "/CN=Unrelated")
        with pytest.raises(BadStamp, match="issuer"):
            other.read(authority.sign(SEAL), "unrelated")


def test_no_changed_byte_changes_what_is_shown_as_checked(authority):
    reply, generator = authority.sign(SEAL), random.Random(1)
    true = authority.read(reply)
    for at in generator.sample(range(len(reply)), 150):
        changed = reply[:at] + generator.randbytes(1) + reply[at + 1 :]
        with suppress(BadStamp):
            assert authority.read(changed, "root", "tsa") == true


def test_an_openssl_that_is_killed_gives_no_verdict(authority, tmp_path, monkeypatch):
    reply = authority.sign(SEAL)
    (tmp_path / "openssl").write_text("#!/bin/sh\nkill -9 $$\n")
    (tmp_path / "openssl").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(gffs.InputError, match="no verdict"):
        authority.read(reply)


def test_a_reply_that_is_none_or_is_replayed_is_not_kept(case, authority, tmp_path):
    stamp(case, authority)
    file = tmp_path / "matrix.bin.tsr"
    old = file.read_bytes()
    file.unlink()
    status = tsp.PKIStatusInfo({"status": "rejection", "fail_info": {"bad_alg"}})
    for authority.answer, cause in (
        (b"<html>", "no time stamp"),
        (old, "another request"),
        (parser.emit(0, 1, 16, status.dump()), "refusal (bad alg)"),
    ):
        assert cause in refusal("stamp", case.matrix, "--tsa", authority.url, env=NO_PROXY)
    with closed_port() as port:
        assert "refused" in refusal(
            "stamp", case.matrix, "--tsa", f"http://{LOOPBACK}:{port}", env=NO_PROXY
        )
    assert not file.exists()
    assert "no certificate" in refusal("verify", *case.paths, "--tsa-ca", case.matrix)
