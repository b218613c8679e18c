"""Ed25519 signatures on a matrix, two lines each in MATRIX.sig (see docs/format.md)."""

import base64
import hashlib
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from gffs.errors import InputError
from gffs.matrix.head import MatrixHead
from gffs.matrix.notes import now
from gffs.sources.locations import read_small, shown
from gffs.text import decoded

if TYPE_CHECKING:
    from Crypto.PublicKey.ECC import EccKey

SUFFIX = ".sig"
VERSION = 1
MAX_FILE = 8 << 20
_MAX_KEY = 1 << 16
MAX_SIGNATURES = 256

_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----(?:[^-]|-(?!-))*-----END \1-----")
_PBES2 = bytes.fromhex("06092a864886f70d01050d")  # the OID that opens an encrypted DER key
_OPENSSH_WITHOUT_CIPHER = "b3BlbnNzaC1rZXktdjEAAAAABG5vbm"


@dataclass(frozen=True)
class Signer:
    """A signature as it stands in the file. The name is the signer's own claim."""

    name: str
    time: str
    fingerprint: str
    valid: bool
    """The signature is genuine for its key, and it is about this matrix."""
    trusted: bool = False
    """It is valid, and its key is one that the user trusts."""


def public_der(key: "EccKey") -> bytes:
    return bytes(key.public_key().export_key(format="DER"))


def fingerprint(der: bytes) -> str:
    return hashlib.sha256(der).hexdigest()


def generate(passphrase: str | None) -> tuple[bytes, bytes, str]:
    """A new private key and its public key, as PEM, and their fingerprint."""
    from Crypto.PublicKey import ECC

    key = ECC.generate(curve="Ed25519")
    if passphrase:
        private = key.export_key(
            format="PEM",
            passphrase=passphrase.encode(errors="surrogateescape"),
            protection="PBKDF2WithHMAC-SHA512AndAES256-CBC",
            prot_params={"iteration_count": 210_000},
        )
    else:
        private = key.export_key(format="PEM")
    public = key.public_key().export_key(format="PEM")
    return f"{private}\n".encode(), f"{public}\n".encode(), fingerprint(public_der(key))


def _key_in(raw: bytes, name: str, private: bool) -> str | bytes:
    """The one PEM block that is wanted, without the text around it; other forms as they are."""
    text = "\n".join(line.strip() for line in decoded(raw).splitlines())
    blocks: list[str] = [match[0] for match in _PEM.finditer(text)]
    privates = [block for block in blocks if "PRIVATE KEY-----" in block]
    if privates and not private:
        raise InputError(f"{name}: this is a private key; give its .pub file")
    if len(blocks := privates or blocks) > 1:
        raise InputError(f"{name}: it holds {len(blocks)} keys; give each in a file of its own")
    return blocks[0] if blocks else raw


def _is_locked(material: str | bytes) -> bool:
    if isinstance(material, bytes):
        return _PBES2 in material[:32]
    if "OPENSSH PRIVATE" in material:
        return _OPENSSH_WITHOUT_CIPHER not in material
    return "ENCRYPTED" in material


def _imported(material: str | bytes, passphrase: str | None) -> "EccKey | None":
    from Crypto.PublicKey import ECC

    secret = None if passphrase is None else passphrase.encode(errors="surrogateescape")
    try:
        return ECC.import_key(material, secret)
    except (ValueError, TypeError, IndexError, EOFError):
        return None


def load_key(location: str, passphrase: Callable[[], str] | None = None) -> "EccKey":
    """A private key if `passphrase` is given, which is called only for an encrypted one."""
    name = shown(location)
    if not (raw := read_small(location, "a key", _MAX_KEY)):
        raise InputError(f"{name}: it is empty; make a key with `gffs keygen`")
    material = _key_in(raw, name, private=passphrase is not None)
    secret = passphrase() if passphrase and _is_locked(material) else None
    key = _imported(material, secret)
    if key is None and secret and secret != secret.strip():  # blanks that an editor left
        key = _imported(material, secret.strip())
    if key is None and secret is not None:
        raise InputError(f"{name}: wrong passphrase, or no Ed25519 key; try again")
    if key is None or key.curve.lower() != "ed25519":
        raise InputError(f"{name}: not an Ed25519 key; make one with `gffs keygen`")
    if passphrase and not key.has_private():
        raise InputError(f"{name}: this is a public key; sign with the private one")
    if not passphrase and key.has_private():
        raise InputError(f"{name}: this is a private key; give its .pub file")
    return key


def _subject(matrix: MatrixHead) -> dict[str, object]:
    notes = matrix.header.notes_digest.hex()
    sections = matrix.header.sections_digest
    return {
        "gffs_signature": VERSION,
        "seal": matrix.seal,
        "notes_sha256": notes,
        "sections_sha256": sections and sections.hex(),
    }


def sign(matrix: MatrixHead, key: "EccKey", name: str) -> bytes:
    """The two lines of a new signature."""
    from Crypto.Signature import eddsa

    notes = matrix.notes
    subject = {field: value for field, value in _subject(matrix).items() if value is not None}
    statement = subject | {
        "case": notes.case,
        "examiner": notes.examiner,
        "note": notes.note,
        "signer": name,
        "time": now(),
        "key": base64.b64encode(public_der(key)).decode(),
    }
    line = json.dumps(statement).encode()
    return line + b"\n" + base64.b64encode(eddsa.new(key, "rfc8032").sign(line)) + b"\n"


def check(matrix: MatrixHead, content: bytes, trusted: Sequence[bytes] = ()) -> list[Signer]:
    """Judges each signature in a file's content. `trusted` holds public keys as DER."""
    lines = [line.strip() for line in decoded(content).splitlines() if line.strip()]
    starts = [i for i, line in enumerate(lines) if line.startswith("{")][:MAX_SIGNATURES]
    if lines and not starts:
        return [_UNREADABLE]
    return [_judge(matrix, lines[i], "".join(lines[i + 1 : i + 2]), trusted) for i in starts]


_UNREADABLE = Signer("(unreadable signature)", "", "", valid=False)


def is_foreign(content: bytes) -> bool:
    """Whether it is some other program's file: GnuPG writes FILE.sig too."""
    text = decoded(content)
    return bool(text.strip()) and '"gffs_signature"' not in text


def _judge(matrix: MatrixHead, line: str, signature: str, trusted: Sequence[bytes]) -> Signer:
    from Crypto.Signature import eddsa

    try:
        statement = json.loads(line)
        der = base64.b64decode(statement["key"], validate=True)
        name, time = statement["signer"], statement["time"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return _UNREADABLE
    if not (isinstance(name, str) and isinstance(time, str)):
        return _UNREADABLE
    valid = all(statement.get(field) == value for field, value in _subject(matrix).items())
    try:
        key = eddsa.import_public_key(der[-32:])
        eddsa.new(key, "rfc8032").verify(line.encode(), base64.b64decode(signature, validate=True))
        valid = valid and public_der(key) == der
    except ValueError:
        valid = False
    return Signer(name, time, fingerprint(der), valid, valid and der in trusted)
