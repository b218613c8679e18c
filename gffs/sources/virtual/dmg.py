"""Apple's DMG (UDIF): a `koly` trailer, and `mish` tables that list the chunks of the disk."""

import binascii
import re
import struct
from collections.abc import Iterator
from contextlib import suppress

from gffs.intervals import Interval, Intervals
from gffs.sources.containers import is_encrypted_dmg
from gffs.sources.sectors import read_head_and_tail, read_zero_filled
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Layer, Refused
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR, read_fields

_ZERO_FILL, _RAW, _FREE, _ZLIB = 0, 1, 2, 0x80000005
_COMMENT, _TERMINATOR = 0x7FFFFFFE, 0xFFFFFFFF
_IN_SOME_BUILDS = {0x80000006: "bzip2", 0x80000007: "LZFSE"}
_IN_NO_BUILD = {0x80000004: "ADC", 0x80000008: "LZMA"}
_MISH_HEADER_SIZE = 204
_CHUNK = struct.Struct(">I4xQQQQ")
_LARGEST_TABLES = 64 << 20
CONVERT_IT = "convert a copy of it with `hdiutil convert -format UDZO`"


def describe(file: Source) -> Layer:
    layer, trailer = Layer(file, "dmg"), max(0, file.size - SECTOR)
    if is_encrypted_dmg(*read_head_and_tail(file)):
        raise Refused(file, "it is an encrypted DMG", CONVERT_IT)
    signature, data_offset, segments = read_fields(file, ">4s20xQ28xI", trailer)
    (sectors,) = read_fields(file, ">Q", trailer + 492)
    if signature != b"koly" or sectors * SECTOR >= LARGEST_DISK:
        return layer.mark_unreadable("its DMG trailer is damaged")
    if segments > 1:
        problem = f"it is one of the {segments:,} segments of a DMG, which qemu cannot join"
        raise Refused(file, problem, CONVERT_IT)
    layer.size = size = sectors * SECTOR
    listed = [
        chunk
        for table in _block_tables(file, trailer)
        for chunk in _check_chunks(layer, table, data_offset, trailer)
    ]
    if not listed:
        return layer.mark_unreadable("it has no block table that can be read")
    covered = Intervals.of(listed)
    if covered.total != sum(stop - start for start, stop in listed):
        layer.add_flaw("its block tables list some sectors twice")
    if unlisted := (~covered).cut(0, size):
        layer.add_flaw("its block tables leave out some sectors of its disk")
        layer.lost += unlisted
    if covered.touches(size, 2 * LARGEST_DISK):
        layer.add_flaw("its block tables list more sectors than its trailer gives the disk")
    return layer


def _block_tables(file: Source, trailer: int) -> Iterator[bytes]:
    """Like qemu, this prefers the resource fork, and takes every table whatever its key."""
    fork_offset, fork_length = read_fields(file, ">QQ", trailer + 40)
    if fork_length:
        fork = read_zero_filled(file, fork_offset, min(fork_length, _LARGEST_TABLES))
        offset = int.from_bytes(fork[:4])
        end = min(len(fork), offset + int.from_bytes(fork[8:12]))
        while offset < end and (length := int.from_bytes(fork[offset : offset + 4])):
            yield fork[offset + 4 : offset + 4 + length]
            offset += 4 + length
        return
    plist_offset, plist_length = read_fields(file, ">QQ", trailer + 216)
    plist = read_zero_filled(file, plist_offset, min(plist_length, _LARGEST_TABLES))
    for encoded in re.findall(rb"<data>([^<]*)</data>", plist):
        with suppress(binascii.Error):  # its sectors are then found to be left out
            yield binascii.a2b_base64(encoded)


def _check_chunks(
    layer: Layer, table: bytes, data_offset: int, data_end: int
) -> Iterator[Interval]:
    """Yields the bytes of the disk that each chunk stands for."""
    if not table.startswith(b"mish") or len(table) < _MISH_HEADER_SIZE:
        return
    first_sector, table_offset = struct.unpack_from(">8xQ8xQ", table)
    for position in range(_MISH_HEADER_SIZE, len(table) - _CHUNK.size + 1, _CHUNK.size):
        kind, sector, count, offset, length = _CHUNK.unpack_from(table, position)
        start = (first_sector + sector) * SECTOR
        stop = start + count * SECTOR
        if kind in (_COMMENT, _TERMINATOR) or not count or stop > LARGEST_DISK:
            continue
        yield start, stop
        if kind in (_ZERO_FILL, _FREE):
            continue
        if kind in _IN_NO_BUILD:
            problem = f"it is compressed with {_IN_NO_BUILD[kind]}, which qemu cannot decompress"
            raise Refused(layer.file, problem, CONVERT_IT)
        if kind not in (_RAW, _ZLIB, *_IN_SOME_BUILDS):
            layer.add_flaw(f"it has a chunk of the unknown type {kind:#x}", CONVERT_IT)
            layer.lost.append((start, stop))
        elif data_offset + table_offset + offset + length > data_end:
            layer.add_cut(layer.file, [(start, stop)])
        elif kind == _RAW and length < stop - start:
            layer.add_flaw("it has a chunk that is too short for its sectors")
            layer.lost.append((start, stop))
        elif kind in _IN_SOME_BUILDS:
            layer.optional_compressions.setdefault(_IN_SOME_BUILDS[kind], []).append(start)
