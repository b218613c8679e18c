"""The ASN.1 structures of RFC 3161: requests, replies and the certificates that they name.

Nothing here checks a signature.
"""

import calendar
import hashlib
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

from asn1crypto import cms, core, parser, tsp, x509

_GRANTED = ("granted", "granted_with_mods")
# The class and the tag of the choices in a CertificateSet (RFC 5652).
_SEQUENCE = (0, 16)
_ATTRIBUTE_CERTIFICATES = ((2, 1), (2, 2))


class Malformed(Exception):
    """The message is a clause that says what is wrong with the structure."""


class _Reply(core.Sequence):  # type: ignore[misc]
    """TimeStampResp. The library's own class cannot hold a refusal, which has no token."""

    _fields: ClassVar = [
        ("status", tsp.PKIStatusInfo),
        ("time_stamp_token", cms.ContentInfo, {"optional": True}),
    ]


@contextmanager
def _parsing(problem: str) -> Iterator[None]:
    """The library parses a field when it is first used, and raises built-in errors of any kind."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise Malformed(problem) from None


def _as_stored(value: Any) -> bytes:
    """The library's `dump` may encode a value anew, which would change its hash."""
    return bytes(parser.emit(value.class_, value.method, value.tag, value.contents))


@dataclass(frozen=True)
class CertificateId:
    """An ESSCertID or ESSCertIDv2: the signed hash of a certificate."""

    algorithm: str
    digest: bytes
    serial_number: int | None
    issuers: Sequence[Any]

    def is_hash_of(self, certificate: bytes) -> bool:
        return hashlib.new(self.algorithm, certificate).digest() == self.digest

    def identifies(self, certificate: bytes) -> bool:
        if not self.is_hash_of(certificate):
            return False
        if self.serial_number is None:
            return True
        with _parsing("the certificate of its signer cannot be read"):
            parsed = x509.Certificate.load(certificate)
            return self.serial_number == parsed.serial_number and any(
                _is_same_name(issuer, parsed.issuer) for issuer in self.issuers
            )


@dataclass(frozen=True)
class Token:
    """A TimeStampToken. Its signature covers every field but the two lists of certificates."""

    encoded: bytes
    tst_info: bytes
    """The signed content, from which the next five fields were read."""
    imprint_algorithm: str
    imprint: bytes
    seconds: int
    nonce: int | None
    tsa: Any
    """The GeneralName that the authority gives itself, or None."""
    certificate_ids: Sequence[Sequence[CertificateId]]
    """A list for each signing-certificate attribute. The first of each names the signer."""
    certificates: Sequence[bytes]
    attribute_certificates: Sequence[bytes]

    def signer_among(self, certificates: Sequence[bytes]) -> bytes | None:
        """The certificate that the signed attributes name as the signer's."""
        for certificate in certificates:
            named = [ids[0].identifies(certificate) for ids in self.certificate_ids]
            if named and all(named):
                return certificate
        return None

    def names_chain(self) -> bool:
        """Whether the signed attributes name further certificates, all of the signer's chain."""
        further = [each for ids in self.certificate_ids for each in ids[1:]]
        return bool(further) and not any(
            each.is_hash_of(certificate)
            for each in further
            for certificate in self.attribute_certificates
        )

    def tsa_is_subject_of(self, certificate: bytes) -> bool:
        """Whether `tsa` is the subject of the certificate, or one of its alternative names."""
        with _parsing("the name of its authority cannot be read"):
            parsed = x509.Certificate.load(certificate)
            if self.tsa.name == "directory_name" and _is_same_name(self.tsa.chosen, parsed.subject):
                return True
            return any(
                name.name == self.tsa.name and name.native == self.tsa.native
                for name in parsed.subject_alt_name_value or ()
            )

    def tsa_text(self) -> str | None:
        if self.tsa is None:
            return None
        with _parsing("the name of its authority cannot be read"):
            if self.tsa.name == "directory_name":
                return str(self.tsa.chosen.human_friendly)
            return str(self.tsa.native)


def _is_same_name(one: Any, other: Any) -> bool:
    """Equal bytes come first: the comparison of RFC 5280 raises on some valid characters."""
    return bool(one.chosen.contents == other.chosen.contents or one == other)


def is_certificate(encoded: bytes) -> bool:
    with suppress(Malformed), _parsing("it is no certificate"):
        parsed = x509.Certificate.load(encoded)
        return parsed.serial_number is not None and parsed.subject is not None
    return False


def pack_request(sha256: bytes, nonce: int) -> bytes:
    algorithm = {"algorithm": "sha256", "parameters": core.Null()}
    imprint = {"hash_algorithm": algorithm, "hashed_message": sha256}
    fields = {"version": "v1", "message_imprint": imprint, "nonce": nonce, "cert_req": True}
    return bytes(tsp.TimeStampReq(fields).dump())


def nonce_of_request(request: bytes) -> int:
    return int(tsp.TimeStampReq.load(request)["nonce"].native)


def parse_reply(reply: bytes) -> Token:
    with _parsing("it holds no time stamp"):
        parsed = _Reply.load(reply)
        status = parsed["status"]
        if status["status"].native not in _GRANTED:
            reasons = sorted(map(str, status["fail_info"].native or [status["status"].native]))
            said = ", ".join(reasons).replace("_", " ")
            raise Malformed(f"it holds no time stamp, but the authority's refusal ({said})")
        return _token(parsed["time_stamp_token"])


def _token(content_info: Any) -> Token:
    if content_info["content_type"].native != "signed_data":
        raise Malformed("it holds no time stamp")
    signed_data = content_info["content"]
    if len(signed_data["signer_infos"]) != 1:
        raise Malformed("it does not have exactly one signer")
    attributes = signed_data["signer_infos"][0]["signed_attrs"]
    encapsulated = signed_data["encap_content_info"]
    content_types = [encapsulated["content_type"], *_values(attributes, "content_type")]
    if any(each.native != "tst_info" for each in content_types):
        raise Malformed("what it signs is no time stamp")
    content = encapsulated["content"]
    # The library leaves the content untyped in a SignedData of version 1.
    tst_info = bytes(content.parsed if isinstance(content, core.Any) else content)
    info = tsp.TSTInfo.load(tst_info)
    if info["version"].native != "v1":
        raise Malformed(f"it has version {int(info['version'])}, and gffs reads version 1")
    certificates, attribute_certificates = _certificates(signed_data["certificates"])
    return Token(
        encoded=_as_stored(content_info),
        tst_info=tst_info,
        imprint_algorithm=info["message_imprint"]["hash_algorithm"]["algorithm"].native,
        imprint=info["message_imprint"]["hashed_message"].native,
        seconds=_seconds(info["gen_time"]),
        nonce=info["nonce"].native,
        tsa=None if isinstance(info["tsa"], core.Void) else info["tsa"],
        certificate_ids=[
            [_certificate_id(each) for each in value["certs"]]
            for name in ("signing_certificate", "signing_certificate_v2")
            for value in _values(attributes, name)
            if len(value["certs"])
        ],
        certificates=certificates,
        attribute_certificates=attribute_certificates,
    )


def _certificates(certificate_set: Any) -> tuple[list[bytes], list[bytes]]:
    """The public-key certificates and the attribute certificates, told apart by their tags alone.

    Each of the latter is given twice: with its implicit tag, and as the SEQUENCE that was issued.
    """
    certificates, attribute_certificates = [], []
    rest = certificate_set.contents or b""
    while rest:
        class_, _, tag, header, contents, trailer = parser.parse(rest)
        stored = header + contents + trailer
        rest = rest[len(stored) :]
        if (class_, tag) == _SEQUENCE:
            certificates.append(stored)
        elif (class_, tag) in _ATTRIBUTE_CERTIFICATES:
            attribute_certificates += [stored, parser.emit(0, 1, core.Sequence.tag, contents)]
    return certificates, attribute_certificates


def _values(attributes: Any, name: str) -> list[Any]:
    return [
        value
        for attribute in attributes or ()
        if attribute["type"].native == name
        for value in attribute["values"]
    ]


def _certificate_id(value: Any) -> CertificateId:
    is_v2 = isinstance(value, tsp.ESSCertIDv2)
    algorithm = value["hash_algorithm"]["algorithm"].native if is_v2 else "sha1"
    if algorithm not in hashlib.algorithms_available or algorithm.startswith("shake"):
        raise Malformed(f"it names its signer by a hash that gffs does not know ({algorithm})")
    digest, issuer_serial = value["cert_hash"].native, value["issuer_serial"]
    if isinstance(issuer_serial, core.Void):
        return CertificateId(algorithm, digest, None, ())
    issuers = [name.chosen for name in issuer_serial["issuer"] if name.name == "directory_name"]
    return CertificateId(algorithm, digest, issuer_serial["serial_number"].native, issuers)


def _seconds(generalized_time: Any) -> int:
    """Without the fraction. Unlike the library, this takes a leap second, as the one before it."""
    text = generalized_time.contents.decode("ascii")
    if not text.endswith("Z"):
        raise Malformed("its time is not in UTC")
    parts = time.strptime(text.removesuffix("Z").partition(".")[0], "%Y%m%d%H%M%S")
    return calendar.timegm((*parts[:5], min(parts.tm_sec, 59)))
