"""RFC 3161 time stamps whose imprint is a seal.

`stamp_format` parses them. It is imported on first use, as most runs meet no stamp. OpenSSL checks
the signature and the certificate chain.
"""

import base64
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gffs.custody import openssl
from gffs.errors import InputError
from gffs.matrix.notes import time_text
from gffs.sources.locations import read_small, shown
from gffs.text import decoded

if TYPE_CHECKING:
    from gffs.custody.stamp_format import Token

SUFFIX = ".tsr"
LARGEST = 1 << 20

_PEM_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----([^-]+)-----END CERTIFICATE-----")


class BadStamp(Exception):
    """The message is a clause that says what is wrong with it."""


@dataclass(frozen=True)
class TimeStamp:
    """A stamp as it stands in its file."""

    time: str
    authority: str
    valid: bool
    """It can be read, and is about this seal."""
    checked: bool = False
    """Its signature leads to a certificate that the user trusts."""


@contextmanager
def _judging() -> Iterator[None]:
    """Whatever the parser or OpenSSL holds against a stamp makes it a bad one."""
    from gffs.custody.stamp_format import Malformed

    try:
        yield
    except (Malformed, openssl.Rejected) as error:
        raise BadStamp(str(error)) from None


def _to_pem(certificate: bytes) -> bytes:
    body = base64.encodebytes(certificate)
    return b"-----BEGIN CERTIFICATE-----\n" + body + b"-----END CERTIFICATE-----\n"


def _from_pem(pem: bytes) -> list[bytes]:
    return [base64.b64decode(body) for body in _PEM_CERTIFICATE.findall(decoded(pem))]


def load_authorities(location: str) -> bytes:
    """Certificates as PEM, from PEM or DER."""
    from gffs.custody.stamp_format import is_certificate

    raw = read_small(location, "a file of certificates", LARGEST)
    remedy = "name the authority's root, as PEM"
    try:
        certificates = _from_pem(raw) or [raw]
    except ValueError:
        raise InputError(f"{shown(location)}: a certificate in it is damaged; {remedy}") from None
    for number, certificate in enumerate(certificates, 1):
        if not is_certificate(certificate):
            what = "it holds" if len(certificates) == 1 else f"its block {number} holds"
            raise InputError(f"{shown(location)}: {what} no certificate; {remedy}")
    return b"".join(map(_to_pem, certificates))


def query_for(seal: str) -> bytes:
    """It holds the seal and a random nonce, and asks for the authority's certificate."""
    from gffs.custody.stamp_format import pack_request

    return pack_request(bytes.fromhex(seal), secrets.randbits(64))


def require_answer(reply: bytes, query: bytes) -> None:
    from gffs.custody.stamp_format import nonce_of_request, parse_reply

    with _judging():
        if parse_reply(reply).nonce != nonce_of_request(query):
            raise BadStamp("it answers another request")


def read(reply: bytes, seal: str, authorities: bytes | None) -> TimeStamp:
    """With `authorities`, it is checked as of its own time, so it outlives their certificates."""
    from gffs.custody.stamp_format import parse_reply

    with _judging():
        token = parse_reply(reply)
        if (token.imprint_algorithm, token.imprint) != ("sha256", bytes.fromhex(seal)):
            raise BadStamp("it is about another seal")
        if authorities is not None:
            authority = _subject(_verified_signer(token, authorities))
        elif signer := token.signer_among(token.certificates):
            authority = _subject(signer)
        else:
            authority = token.tsa_text() or "unspecified"
    return TimeStamp(time_text(token.seconds), authority, True, authorities is not None)


def _verified_signer(token: "Token", authorities: bytes) -> bytes:
    """The certificate whose key signed the token, and which leads to one of the authorities.

    The certificates in a token are not signed. So the signer's is chosen by its signed hash, and
    OpenSSL is given that one alone to check the signature with.
    """
    if not token.certificate_ids:
        raise BadStamp("it does not name the certificate of its signer")
    signer = token.signer_among([*_from_pem(authorities), *token.certificates])
    if signer is None:
        raise BadStamp("the certificate of its signer is neither in it nor among the trusted ones")
    content = openssl.run(
        "cms",
        *("-verify", "-binary", "-inform", "DER", "-in", token.encoded),
        *("-nointern", "-certfile", _to_pem(signer)),
        *("-CAfile", authorities, "-no-CApath", "-partial_chain"),
        *("-purpose", "timestampsign", "-attime", str(token.seconds)),
        *(["-cades"] if token.names_chain() else []),
    )
    if content != token.tst_info:
        raise BadStamp("its signature is about other content")
    if token.tsa is not None and not token.tsa_is_subject_of(signer):
        raise BadStamp("it names another authority than the one that signed it")
    return signer


def _subject(certificate: bytes) -> str:
    flags = "-noout", "-subject", "-nameopt", "RFC2253,-esc_msb"
    subject = openssl.run("x509", "-in", _to_pem(certificate), *flags)
    return subject.decode(errors="replace").strip().removeprefix("subject=")
