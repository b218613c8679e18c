"""The members of one AFF4 volume, also of one that has lost its directory."""

import io
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import unquote

from gffs.sources.sectors import read_zero_filled
from gffs.sources.source import Source

_MAX_MEMBER_BYTES = 256 << 20
"""The limit for a member that is read whole: the description, a map or an index."""

_LOCAL = struct.Struct("<4s2xHH4x3IHH")
_LOCAL_MARK, _CENTRAL_MARK, _TRAILER_MARK = b"PK\3\4", b"PK\1\2", b"PK\7\x08"
_ANY_HEADER = re.compile(_LOCAL_MARK + b"|" + _CENTRAL_MARK)
_STEP = 1 << 20
_ENCRYPTED_FLAG = 1
_METHOD_NAMES = {9: "Deflate64", 12: "bzip2", 14: "LZMA", 93: "Zstandard", 95: "xz"}


def unquoted(name: str | bytes) -> str:
    """The form in which URNs and the names of members are compared.

    A URN may hold percent escapes, and some writers escape them again in a member's name.
    """
    return unquote(unquote(name))


@dataclass(frozen=True)
class Member:
    """Its stored bytes lie at `start`. Without the directory, its checksum is not known."""

    file: Source
    start: int
    length: int
    is_deflated: bool
    crc: int | None = None
    size: int | None = None
    """The uncompressed size, known only from the zip directory."""
    unknown_form: str | None = None
    """How it is kept, if it is neither stored nor deflated."""

    @property
    def is_cut(self) -> bool:
        return self.start + self.length > self.file.size

    @property
    def present(self) -> int:
        """How many of its stored bytes the file has."""
        return min(self.length, self.file.size - self.start)

    def whole(self) -> tuple[bytes, bool]:
        """The content up to any error, and whether it is complete and passes its CRC."""
        data = read_zero_filled(self.file, self.start, min(self.length, _MAX_MEMBER_BYTES))
        if self.is_deflated:
            inflater, stored, inflated = zlib.decompressobj(-zlib.MAX_WBITS), data, bytearray()
            with suppress(zlib.error):
                for at in range(0, len(stored), 4096):
                    if (room := _MAX_MEMBER_BYTES - len(inflated)) > 0:
                        inflated += inflater.decompress(stored[at : at + 4096], room)
            data = bytes(inflated)
        return data, not self.is_cut and self.crc in (None, zlib.crc32(data))

    def is_sound(self) -> bool:
        if self.is_cut:
            return False
        crc = size = 0
        try:
            for piece in self._pieces():
                crc, size = zlib.crc32(piece, crc), size + len(piece)
        except zlib.error:
            return False
        return self.crc in (None, crc) and self.size in (None, size)

    def _pieces(self) -> Iterator[bytes]:
        """All of its content, in bounded memory."""
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        for at in range(0, self.length, _STEP):
            stored = read_zero_filled(self.file, self.start + at, min(_STEP, self.length - at))
            if not self.is_deflated:
                yield stored
                continue
            while not inflater.eof and (piece := inflater.decompress(stored, _STEP)):
                yield piece
                stored = inflater.unconsumed_tail


class _Reader(io.RawIOBase):
    def __init__(self, file: Source) -> None:
        self._file = file
        self._position = 0

    def read(self, size: int | None = -1, /) -> bytes:
        wanted = self._file.size if size is None or size < 0 else size
        data = read_zero_filled(self._file, self._position, min(wanted, _MAX_MEMBER_BYTES))
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET, /) -> int:
        if (position := offset + (0, self._position, self._file.size)[whence]) < 0:
            raise OSError("before the start")
        self._position = position
        return position


def members(file: Source, on_flaw: Callable[[str], None]) -> dict[str, Member]:
    """By unquoted name: from the central directory, or else from the local headers."""
    with suppress(zipfile.BadZipFile, OSError, ValueError, NotImplementedError, struct.error):
        listed = dict(_from_directory(file))
        if listed:
            return listed
    on_flaw("it is cut short, or its zip directory is damaged")
    return dict(_from_local_headers(file))


def volume_urn(file: Source, held: dict[str, Member]) -> str:
    """The standard lets a writer put it into a member, into the zip comment, or into both."""
    if "container.description" in held:
        urn = held["container.description"].whole()[0]
    else:
        tail = read_zero_filled(file, max(0, file.size - 512), 512)
        comment = re.search(rb"PK\x05\x06.{18}(aff4://.*)", tail, re.DOTALL)
        urn = comment[1] if comment else b""
    return unquoted(urn.strip(b"\0 \t\r\n"))


def _unknown_form(entry: zipfile.ZipInfo, local: bytes) -> str | None:
    """Only what both headers of a member say counts: one alone may be damaged."""
    flags, method = (int.from_bytes(local[at : at + 2], "little") for at in (6, 8))
    if entry.flag_bits & flags & _ENCRYPTED_FLAG:
        return "encrypted"
    if method == entry.compress_type and method not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        return f"compressed with {_METHOD_NAMES.get(method, f'zip method {method}')}"
    return None


def _is_plausible(name: bytes) -> bool:
    return re.fullmatch(rb"[-\w%:/.]+", name) is not None


def _from_directory(file: Source) -> Iterator[tuple[str, Member]]:
    for each in zipfile.ZipFile(_Reader(file)).infolist():
        if not 0 <= each.header_offset < file.size:
            raise zipfile.BadZipFile
        name = each.orig_filename.encode("utf-8" if each.flag_bits & 0x800 else "cp437")
        local = read_zero_filled(file, each.header_offset, _LOCAL.size + len(name))
        if not local.startswith(_LOCAL_MARK) and not local.endswith(name):
            if any(local):  # the directory is wrong, not the member's own header
                raise zipfile.BadZipFile
            local = bytes(28) + len(each.extra).to_bytes(2, "little")
        if local.startswith(_LOCAL_MARK) and not local.endswith(name):
            name = min(name, local[_LOCAL.size :], key=lambda each: not _is_plausible(each))
        extra_length = int.from_bytes(local[28:30], "little")
        start = each.header_offset + _LOCAL.size + len(name) + extra_length
        is_deflated = each.compress_type == zipfile.ZIP_DEFLATED
        form = _unknown_form(each, local)
        member = Member(
            file, start, each.compress_size, is_deflated, each.CRC, each.file_size, form
        )
        yield unquoted(name), member


def _next_header(file: Source, start: int) -> int:
    """The next header of a member or of the directory; the end of the file if there is none."""
    for block in range(start, file.size, _STEP):
        data = read_zero_filled(file, block, _STEP + 512)
        for at in (match.start() for match in _ANY_HEADER.finditer(data)):
            skip, length_at = (30, 26) if data.startswith(_LOCAL_MARK, at) else (46, 28)
            name = data[at + skip :][: int.from_bytes(data[at + length_at :][:2], "little")]
            if name.startswith((b"aff4", b"information.t", b"version.t", b"container.d")):
                return block + at
    return file.size


def _from_local_headers(file: Source) -> Iterator[tuple[str, Member]]:
    at = 0
    while len(header := read_zero_filled(file, at, _LOCAL.size)) == _LOCAL.size:
        mark, _, method, _, length, _, name_length, extra_length = _LOCAL.unpack(header)
        if mark == _CENTRAL_MARK:
            return
        if mark != _LOCAL_MARK:
            at = _next_header(file, at + 1)
            continue
        name = read_zero_filled(file, at + _LOCAL.size, name_length)
        start = at + _LOCAL.size + name_length + extra_length
        is_stated = 0 < length < 0xFFFFFFFF
        at = start + length if is_stated else start
        if not (is_stated and read_zero_filled(file, at, len(_LOCAL_MARK)) == _LOCAL_MARK):
            at = _next_header(file, at)
        if not is_stated:  # its length follows it
            tail = read_zero_filled(file, max(start, at - 24), min(24, max(0, at - start)))
            trailer = next((n for n in (24, 16) if tail[-n:].startswith(_TRAILER_MARK)), 0)
            length = max(0, at - start - trailer)
        yield unquoted(name), Member(file, start, length, method == zipfile.ZIP_DEFLATED)
