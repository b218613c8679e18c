"""The matrix's header, whose first 256 bytes are what the seal is the hash of."""

import hashlib
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from gffs.codes.combinatorial import Combinatorial
from gffs.codes.gfiic import Gfiic
from gffs.errors import InputError
from gffs.matrix import frame
from gffs.matrix.layout import MAX_IMAGE, Layout
from gffs.matrix.parameters import HASH_SIZES, MODES, Parameters
from gffs.matrix.sections.directory import DIRECTORY_BYTES, pack_directory, unpack_directory

MAX_NOTES = 1 << 20
SEALED = 256

_HASHES = tuple(HASH_SIZES)
_BODY = struct.Struct(f"<BBBBIIIIQI20x32s16s20s32s64s28x32sI4x{DIRECTORY_BYTES}s")
_DIGEST_PARITY = 1  # the only flag so far; a reader refuses any that it does not know


@dataclass(frozen=True)
class Header:
    layout: Layout
    root: bytes
    digests: Mapping[str, str]
    notes_digest: bytes

    @cached_property
    def packed(self) -> bytes:
        parameters = self.layout.parameters
        code = parameters.code
        is_gfiic = isinstance(code, Gfiic)
        numbers = (code.order, code.dim) if isinstance(code, Gfiic) else (code.hashes, code.weight)
        return frame.MATRIX.pack(
            _BODY.pack(
                0 if is_gfiic else 1,
                MODES.index(parameters.mode),
                _HASHES.index(parameters.hash),
                sum(1 << _HASHES.index(name) for name in self.digests),
                parameters.sector_size,
                *numbers,
                code.errors,
                self.layout.size,
                _DIGEST_PARITY if parameters.digest_parity else 0,
                self.root,
                *(bytes.fromhex(self.digests.get(name, "")) for name in _HASHES),
                self.notes_digest,
                self.layout.notes_bytes,
                pack_directory(self.layout.sections),
            )
        )

    @cached_property
    def seal(self) -> str:
        return hashlib.sha256(self.packed[:SEALED]).hexdigest()

    @property
    def sections_digest(self) -> bytes | None:
        """Commits to every named section, as `notes_digest` does to the notes. None without any."""
        sections = self.layout.sections
        return hashlib.sha256(pack_directory(sections)).digest() if sections else None

    @classmethod
    def unpack(cls, packed: bytes) -> "Header":
        """Raises InputError, with the reason alone, for any value outside the limits."""
        fields = _BODY.unpack_from(frame.body_of(packed))
        kind, mode, algorithm, present, sector_size, a, b, errors, size, flags = fields[:10]
        root, *digests, notes_digest, notes_bytes, directory = fields[10:]
        if kind > 1 or mode >= len(MODES) or algorithm >= len(_HASHES) or flags > 1:
            raise InputError("it uses a code, mode, hash or section that needs a newer gffs")
        if size > MAX_IMAGE or notes_bytes > MAX_NOTES:
            raise InputError("its header claims an image over 1 PiB or notes over 1 MiB")
        try:
            code = Combinatorial(a, b) if kind else Gfiic(a, b, errors)
            parameters = Parameters(code, sector_size, MODES[mode], _HASHES[algorithm], flags > 0)
        except InputError as error:
            raise InputError(f"its header is absurd: {error.problem}") from None
        named = {name: digests[i].hex() for i, name in enumerate(_HASHES) if present >> i & 1}
        layout = Layout(parameters, size, notes_bytes, unpack_directory(directory))
        header = cls(layout, root, named, notes_digest)
        if header.packed != packed:
            raise InputError("its header sets reserved bytes, which needs a newer gffs")
        return header
