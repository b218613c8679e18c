"""Writes AFF4 1.0 images, which no packaged tool does."""

import hashlib
import struct
import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import quote

import cramjam

CHUNK, BEVY = 32768, 16
CODECS: dict[str, Callable[[bytes], bytes]] = {
    "http://code.google.com/p/snappy/": lambda data: bytes(cramjam.snappy.compress_raw(data)),
    "https://code.google.com/p/lz4/": lambda d: bytes(
        cramjam.lz4.compress_block(d, store_size=False)
    ),
    "https://tools.ietf.org/html/rfc1951": lambda data: zlib.compress(data, 1)[2:-4],
    "https://www.ietf.org/rfc/rfc1950.txt": lambda data: zlib.compress(data, 1),
    "http://aff4.org/Schema#NullCompressor": bytes,
}


def _sha512(data: bytes) -> bytes:
    return hashlib.sha512(data).digest()


def _block_hashes(chunks: Sequence[bytes], kind: str) -> bytes:
    return b"".join(hashlib.new(kind, chunk).digest() for chunk in chunks)


def _block_map_hash(chunks: Sequence[bytes], kinds: Sequence[str], *map_members: bytes) -> bytes:
    lists = [_block_hashes(chunks, kind) for kind in kinds]
    return _sha512(b"".join(map(_sha512, [*lists, *map_members])))


def _stream_hashes(stream: str, chunks: Sequence[bytes], kinds: Sequence[str]) -> str:
    """As statements in Turtle."""
    statements = ""
    for kind in kinds:
        linear = hashlib.new(kind, b"".join(chunks)).hexdigest()
        of_list = _sha512(_block_hashes(chunks, kind)).hex()
        statements += f"""
            <{stream}> aff4:hash "{linear}"^^aff4:{kind.upper()} .
            <{stream}/blockhash.{kind}> a aff4:BlockHashes; aff4:hash "{of_list}"^^aff4:SHA512 ."""
    return statements


def write_aff4(
    paths: Sequence[Path],
    media: bytes,
    method: str = "http://code.google.com/p/snappy/",
    bevy: int = BEVY,
    hashes: Sequence[str] = (),
) -> Path:
    """With several paths, the chunks go to their volumes in turn.

    `hashes` are the algorithms of the block hashes and of each stream's linear hashes, shortest
    first. With any, the maps and the image get their hashes too.
    """
    chunks = [media[at : at + CHUNK] for at in range(0, len(media), CHUNK)]
    streams, count = [f"aff4://stream-{number}" for number in range(len(paths))], len(paths)
    entries = b"".join(
        struct.pack("<3QI", n * CHUNK, len(chunk), n // count * CHUNK, n % count)
        for n, chunk in enumerate(chunks)
    )
    idx = "\n".join(streams).encode()
    block_maps = [_block_map_hash(chunks[n::count], hashes, entries, idx) for n in range(count)]
    root = block_maps[0] if count == 1 else _sha512(b"".join(block_maps))
    for number, (path, stream) in enumerate(zip(paths, streams, strict=True)):
        own, map_ = chunks[number::count], f"aff4://map-{number}"
        stated = _stream_hashes(stream, own, hashes)
        if hashes:
            stated += f"""
                <aff4://disk> aff4:hash "{root.hex()}"^^aff4:blockMapHashSHA512 .
                <{map_}> aff4:mapPointHash "{_sha512(entries).hex()}"^^aff4:SHA512;
                    aff4:mapIdxHash "{_sha512(idx).hex()}"^^aff4:SHA512;
                    aff4:blockMapHash "{block_maps[number].hex()}"^^aff4:SHA512 ."""
        with zipfile.ZipFile(path, "w") as volume:
            volume.writestr("container.description", f"aff4://volume-{number}")
            for first in range(0, len(own), bevy):
                packed = (min(CODECS[method](c), c, key=len) for c in own[first : first + bevy])
                stored, index = bytearray(), b""
                for chunk in packed:
                    index += struct.pack("<QI", len(stored), len(chunk))
                    stored += chunk
                volume.writestr(name := f"{quote(stream, '')}/{first // bevy:08d}", stored)
                volume.writestr(f"{name}.index", index)
                for kind in hashes:
                    listed = _block_hashes(own[first : first + bevy], kind)
                    volume.writestr(f"{name}.blockHash.{kind}", listed)
            volume.writestr(f"{quote(map_, '')}/map", entries, zipfile.ZIP_DEFLATED)
            volume.writestr(f"{quote(map_, '')}/idx", idx)
            volume.writestr(
                "information.turtle",
                f"""@prefix aff4: <http://aff4.org/Schema#> .
                <aff4://disk> a aff4:DiskImage; aff4:size {len(media)}; aff4:dataStream <{map_}> .
                <{map_}> a aff4:Map; aff4:size {len(media)} .
                <{stream}> a aff4:ImageStream; aff4:size {sum(map(len, own))};
                    aff4:chunkSize {CHUNK}; aff4:chunksInSegment {bevy};
                    aff4:compressionMethod <{method}> .{stated}""",
            )
    return paths[0]


def write_zip_segment(path: Path, media: bytes, compression: int, stated: str = "") -> Path:
    """An image that is one zip member. `stated` is more Turtle about it, ending in a semicolon."""
    urn = "aff4://volume"
    with zipfile.ZipFile(path, "w") as volume:
        volume.comment = urn.encode()
        volume.writestr("container.description", urn)
        volume.writestr("dev/disk%200", media, compression)
        volume.writestr(
            "information.turtle",
            f"""@prefix aff4: <http://aff4.org/Schema#> .
            <{urn}/dev/disk%200> {stated} a aff4:Image, aff4:ZipSegment .""",
        )
    return path
