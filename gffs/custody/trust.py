"""Decides whether a matrix is the one that the user's seal or keys vouch for."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from gffs.custody import signatures, time_stamps
from gffs.custody.signatures import Signer
from gffs.custody.time_stamps import BadStamp, TimeStamp
from gffs.errors import InputError, Outage, TrustError, warn
from gffs.matrix.file import Matrix
from gffs.matrix.head import MatrixHead
from gffs.sources.locations import beside, exists, read_small

VOUCHER_SUFFIXES = signatures.SUFFIX, time_stamps.SUFFIX


@dataclass(frozen=True)
class Standing:
    """Who vouches for a matrix."""

    authenticated_by: tuple[str, ...] = ()
    """`seal`, `signature`, both or neither."""
    signers: tuple[Signer, ...] = ()
    time_stamp: TimeStamp | None = None


def read_signatures(matrix_location: str, uncached: bool = False) -> bytes:
    if not exists(location := beside(matrix_location, signatures.SUFFIX)):
        return b""
    return read_small(location, "a signature file", signatures.MAX_FILE, uncached)


def read_stamp(matrix_location: str, uncached: bool = False) -> bytes:
    if not exists(location := beside(matrix_location, time_stamps.SUFFIX)):
        return b""
    return read_small(location, "a time stamp", time_stamps.LARGEST, uncached)


def vouchers_of(matrix_location: str) -> dict[str, bytes]:
    """By suffix, the files beside a matrix that vouch for it."""
    contents = read_signatures(matrix_location), read_stamp(matrix_location)
    found = dict(zip(VOUCHER_SUFFIXES, contents, strict=True))
    return {suffix: content for suffix, content in found.items() if content}


@dataclass(frozen=True)
class Trust:
    """What the user relies on. The seal, if there is one, must match; of the keys, if there are
    any, one must sign; and one of the authorities, if there are any, must have stamped the seal."""

    seal: str | None = None
    keys: tuple[bytes, ...] = ()
    files: tuple[str, ...] = ()
    """Those that it was read from."""
    authorities: bytes | None = None

    @classmethod
    def of(
        cls, expect_seal: str | None, key_files: Sequence[str], tsa_ca: str | None = None
    ) -> "Trust":
        seal = None if expect_seal is None else re.sub(r"[\s:-]", "", expect_seal).lower()
        if seal is not None and not re.fullmatch("[0-9a-f]{64}", seal):
            raise InputError("the expected seal is not 64 hex digits; copy all of it from the form")
        keys = tuple(signatures.public_der(signatures.load_key(file)) for file in key_files)
        if tsa_ca is None:
            return cls(seal, keys, tuple(key_files))
        return cls(seal, keys, (*key_files, tsa_ca), time_stamps.load_authorities(tsa_ca))

    def files_for(self, matrix_location: str) -> list[str]:
        """All that admitting a matrix reads, but the matrix."""
        return [*self.files, *(beside(matrix_location, suffix) for suffix in VOUCHER_SUFFIXES)]

    def admit(self, matrix: Matrix, location: str) -> Standing:
        """Like `judge`, with the files that lie beside the matrix."""
        where = location, matrix.file.is_uncached
        signed = _read(partial(read_signatures, *where), bool(self.keys), "signatures are")
        stamped = _read(partial(read_stamp, *where), bool(self.authorities), "the time stamp is")
        return self.judge(matrix, signed, stamped)

    def _time_stamp(self, matrix: MatrixHead, reply: bytes) -> TimeStamp | None:
        name = matrix.file.name
        if not reply and self.authorities:
            raise TrustError(
                f"{name}: it has no time stamp{_absent(matrix, time_stamps.SUFFIX)}; "
                "do not rely on its time"
            )
        try:
            return time_stamps.read(reply, matrix.seal, self.authorities) if reply else None
        except BadStamp as error:
            if self.authorities:
                raise TrustError(
                    f"{name}: its time stamp fails: {error}; do not rely on it"
                ) from None
            return TimeStamp("", "", valid=False)
        except InputError as error:
            if self.authorities:
                raise
            warn(f"the time stamp is left out: {error}")
            return None

    def judge(self, matrix: MatrixHead, signature_file: bytes, stamp: bytes = b"") -> Standing:
        name = matrix.file.name
        if self.seal is not None and matrix.seal != self.seal:
            raise TrustError(
                f"{name}: its seal is {matrix.seal}, not the expected {self.seal}; "
                "do not rely on this matrix"
            )
        signers = tuple(signatures.check(matrix, signature_file, self.keys))
        if self.keys and not any(signer.trusted for signer in signers):
            if not signers:
                why = f"it is not signed{_absent(matrix, signatures.SUFFIX)}"
            elif all(signer.valid for signer in signers):
                why = "no trusted key has signed it"
            else:
                why = "a signature is altered or is for another matrix, and no trusted one is valid"
            raise TrustError(f"{name}: {why}; do not rely on this matrix")
        means = [] if self.seal is None else ["seal"]
        if self.keys:
            matrix.check_sections()  # the signature covers their hashes, not their pages
            means.append("signature")
        return Standing(tuple(means), signers, self._time_stamp(matrix, stamp))


def _absent(matrix: MatrixHead, suffix: str) -> str:
    """A disclosure holds its signatures and its time stamp itself."""
    return (
        f" ({matrix.file.name}{suffix} is missing or empty)" if isinstance(matrix, Matrix) else ""
    )


def _read(reader: Callable[[], bytes], is_needed: bool, what: str) -> bytes:
    try:
        return reader()
    except Outage:
        if is_needed:
            raise
        warn(f"{what} left out: the storage does not give that file")
    except InputError as error:
        if is_needed:
            raise TrustError(str(error)) from error
        warn(f"{what} left out: {error}")
    return b""
