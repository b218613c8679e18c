"""Checks an AFF4 image against the hashes that it stores (AFF4 Standard v1.0, section 6).

They form a tree. Each chunk has its block hashes. The description has a hash of each list of block
hashes and of each member of a map, and the block map hash is computed over those. A stream may
also have linear hashes, of its bytes from end to end.
"""

import hashlib
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial

from gffs.parallel import in_order, thread_count
from gffs.sources.aff4.archive import Member
from gffs.sources.aff4.description import ALGORITHMS, Description, StatedHash, map_targets
from gffs.sources.aff4.streams import Chunked, Stream
from gffs.text import printable

_BLOCK_HASH_MEMBER = re.compile(r"(.+)/(\d{8})\.(?:blockHash\.)?(?!index$)(\w+)", re.IGNORECASE)
_MAP_MEMBERS = {
    "mapPointHash": ("map",),
    "mapIdxHash": ("idx",),
    "mapPathHash": ("mapPath",),
    "mapHash": ("map", "idx", "mapPath"),
}
_BLOCK_MAP_DATATYPE = "blockmaphash"
_HEX = re.compile("(?:[0-9a-f]{2})+")
_STEP = 2 << 20


def _digest(algorithm: str, parts: Iterable[bytes]) -> bytes:
    hasher = hashlib.new(algorithm)
    for part in parts:
        hasher.update(part)
    return hasher.digest()


class StoredHashes:
    """Each check yields a clause for every hash that does not match.

    `streams` are the image and all that it is made of, by URN. `sizes` has the size of each, where
    it is known.
    """

    def __init__(
        self,
        metadata: Description,
        members: Mapping[str, Member],
        image: str,
        streams: Mapping[str, Stream],
        sizes: Mapping[str, int],
    ) -> None:
        self._metadata, self._members, self._image = metadata, members, image
        self._streams, self._sizes = streams, sizes
        self._chunked = {urn: each for urn, each in streams.items() if isinstance(each, Chunked)}
        named = [*streams, *metadata.values(image, "dataStream")]
        self._maps = sorted({urn for urn in named if f"{urn}/map" in members})
        self._compared: set[StatedHash] = set()
        self._block_hashes: dict[str, dict[str, dict[int, Member]]] = defaultdict(dict)
        """By stream, algorithm and bevy."""
        for name, member in members.items():
            if (match := _BLOCK_HASH_MEMBER.fullmatch(name)) and match[1] in self._chunked:
                bevies = self._block_hashes[match[1]].setdefault(match[3].lower(), {})
                bevies[int(match[2])] = member

    def check_structure(self) -> Iterator[str]:
        """The hashes of the maps, the indexes and the lists of block hashes. No chunk is read."""
        for urn in self._chunked:
            yield from self._check_stream_structure(urn)
        for urn in self._maps:
            for name in _MAP_MEMBERS:
                for stated in self._metadata.stated(urn, name):
                    yield from self._compare(stated, [partial(self._map_digest, urn, name)])
            if self._hashed_streams(urn) is not None:
                for stated in self._metadata.stated(urn, "blockMapHash"):
                    yield from self._compare(stated, [partial(self._block_map_digest, urn)])
        for subject in dict.fromkeys([self._image, *self._maps]):
            yield from self._check_block_map_of_image(subject)

    def check_content(self, delegated: Iterable[StatedHash]) -> Iterator[str]:
        """The block hashes and the linear hashes, but for those that the caller compares itself."""
        self._compared.update(delegated)
        for urn, stream in self._streams.items():
            if urn in self._sizes:
                yield from self._check_bytes(urn, stream, self._sizes[urn])

    def unchecked(self) -> list[str]:
        """Names the hashes that neither check could compare."""
        lists = [f"{urn}/blockhash." for urn in self._chunked]
        names = [
            stated.label
            for stated in self._metadata.all_stated()
            if stated not in self._compared
            and (
                stated.subject in (*self._streams, *self._maps)
                or stated.subject.startswith(tuple(lists))
            )
        ]
        for urn, by_algorithm in self._block_hashes.items():
            names += [
                f"block hashes ({printable(algorithm[:40])})"
                for algorithm in by_algorithm
                if algorithm not in ALGORITHMS or urn not in self._sizes
            ]
        return sorted(set(names))

    def _compare(
        self, stated: StatedHash, ways: Sequence[Callable[[str], bytes]], is_defined: bool = True
    ) -> Iterator[str]:
        """One of the `ways`, each of which takes an algorithm, has to give the stated value.

        Unless it `is_defined` how to compute the hash, another value only leaves it unchecked.
        """
        algorithm = stated.algorithm.removeprefix(_BLOCK_MAP_DATATYPE)
        if algorithm not in ALGORITHMS:
            return
        matches = any(compute(algorithm).hex() == stated.value for compute in ways)
        if matches or is_defined:
            self._compared.add(stated)
        if is_defined and not matches:
            yield f"its stored {stated.label} of {printable(stated.subject[:80])} does not match"

    def _content(self, names: Iterable[str]) -> Iterator[bytes]:
        return (self._members[name].whole()[0] for name in names if name in self._members)

    def _map_digest(self, urn: str, name: str, algorithm: str) -> bytes:
        return _digest(algorithm, self._content(f"{urn}/{each}" for each in _MAP_MEMBERS[name]))

    def _list_digest(self, urn: str, kind: str, algorithm: str) -> bytes:
        """The hash of all the block hashes of one `kind` that a stream has."""
        bevies = self._block_hashes[urn].get(kind, {})
        return _digest(algorithm, (bevies[number].whole()[0] for number in sorted(bevies)))

    def _kinds(self, urn: str) -> list[str]:
        """The algorithms of a stream's block hashes, stored or stated, in the standard's order."""
        stated = [kind for kind in ALGORITHMS if self._stated_for_list(urn, kind)]
        found = {*stated, *self._block_hashes[urn]}
        return [kind for kind in ALGORITHMS if kind in found] + sorted(found - {*ALGORITHMS})

    def _stated_for_list(self, urn: str, kind: str) -> list[StatedHash]:
        return self._metadata.stated(f"{urn}/blockhash.{kind}", "hash")

    def _list_digests(self, urn: str, algorithm: str) -> list[bytes]:
        return [
            self._list_digest(urn, kind, _algorithm_of(self._stated_for_list(urn, kind), algorithm))
            for kind in self._kinds(urn)
        ]

    def _check_stream_structure(self, urn: str) -> Iterator[str]:
        for kind in self._kinds(urn):
            for stated in self._stated_for_list(urn, kind):
                yield from self._compare(stated, [partial(self._list_digest, urn, kind)])
        indexes: list[str] = []
        while (name := f"{urn}/{len(indexes):08d}.index") in self._members:
            indexes.append(name)

        def index_digest(algorithm: str) -> bytes:
            return _digest(algorithm, self._content(indexes))

        def stream_digest(algorithm: str) -> bytes:
            linear = self._metadata.hashes(urn)
            values = [linear[each] for each in ALGORITHMS if each in linear]
            parts = [bytes.fromhex(each) for each in values if _HEX.fullmatch(each)]
            parts += [*self._list_digests(urn, algorithm), index_digest(algorithm)]
            return _digest(algorithm, parts)

        # The standard defines neither. This is how its reference images, of one bevy, have them.
        for stated in self._metadata.stated(urn, "imageStreamIndexHash"):
            yield from self._compare(stated, [index_digest], is_defined=len(indexes) == 1)
        for stated in self._metadata.stated(urn, "imageStreamHash"):
            yield from self._compare(stated, [stream_digest], is_defined=False)

    def _hashed_streams(self, urn: str) -> list[str] | None:
        """The image stream, if any, whose block hashes go into the block map hash of a map.

        Of a striped set, it is the one in the map's own volume. None if the standard does not say.
        """
        targets = map_targets(b"".join(self._content([f"{urn}/idx"])))
        streams = [target for target in dict.fromkeys(targets) if target in self._chunked]
        if len(streams) > 1:
            volume = self._members[f"{urn}/map"].file
            streams = [each for each in streams if self._members[f"{each}/00000000"].file is volume]
            if len(streams) != 1:
                return None
        if any(kind not in ALGORITHMS for stream in streams for kind in self._kinds(stream)):
            return None
        return streams

    def _block_map_digest(self, urn: str, algorithm: str) -> bytes:
        parts = []
        for stream in self._hashed_streams(urn) or ():
            parts += self._list_digests(stream, algorithm)
        names = ["mapPointHash", "mapIdxHash"]
        if self._metadata.stated(urn, "mapPathHash"):
            names.append("mapPathHash")
        for name in names:
            own = _algorithm_of(self._metadata.stated(urn, name), algorithm)
            parts.append(self._map_digest(urn, name, own))
        return _digest(algorithm, parts)

    def _check_block_map_of_image(self, image: str) -> Iterator[str]:
        """With a map in each volume, it is the hash of their block map hashes."""
        maps = sorted(set(self._metadata.values(image, "dataStream"))) or [image]
        if any(urn not in self._maps or self._hashed_streams(urn) is None for urn in maps):
            return

        def combined(order: Sequence[str], algorithm: str) -> bytes:
            digests = [self._block_map_digest(urn, algorithm) for urn in order]
            return digests[0] if len(digests) == 1 else _digest(algorithm, digests)

        # The standard gives no order. pyaff4 goes by the URNs of the maps.
        by_volume = sorted(maps, key=lambda urn: self._members[f"{urn}/map"].file.name)
        for stated in self._metadata.stated(image, "hash"):
            if stated.algorithm.startswith(_BLOCK_MAP_DATATYPE):
                ways = [partial(combined, maps), partial(combined, by_volume)]
                yield from self._compare(stated, ways)

    def _check_bytes(self, urn: str, stream: Stream, size: int) -> Iterator[str]:
        """One pass over a stream. Other threads read it, and compare its block hashes."""
        linear = [
            stated
            for stated in self._metadata.stated(urn, "hash")
            if stated.algorithm in ALGORITHMS and stated not in self._compared
        ]
        kinds = [kind for kind in self._block_hashes.get(urn, ()) if kind in ALGORITHMS]
        if not (linear or kinds):
            return
        chunk = stream.chunk if isinstance(stream, Chunked) else _STEP
        step = max(1, _STEP // chunk) * chunk

        def read(offset: int) -> tuple[memoryview, str | None]:
            data = memoryview(bytearray(min(step, size - offset)))
            stream.read_into(offset, data)
            problems = (self._check_chunks(urn, kind, offset, data) for kind in kinds)
            return data, next(filter(None, problems), None)

        hashers = {stated.algorithm: hashlib.new(stated.algorithm) for stated in linear}
        with closing(in_order(read, range(0, size, step), thread_count(None))) as pieces:
            for data, problem in pieces:
                if problem:
                    yield problem
                for hasher in hashers.values():
                    hasher.update(data)
        for stated in linear:
            yield from self._compare(stated, [lambda algorithm: hashers[algorithm].digest()])

    def _check_chunks(self, urn: str, kind: str, offset: int, data: memoryview) -> str | None:
        """Names the first chunk in `data` that fails its block hash."""
        stream, width = self._chunked[urn], hashlib.new(kind).digest_size
        for at in range(0, len(data), stream.chunk):
            bevy, row = divmod((offset + at) // stream.chunk, stream.bevy_chunks)
            member = self._block_hashes[urn][kind].get(bevy)
            stored = stream.content_of(member)[row * width : (row + 1) * width] if member else b""
            chunk = data[at : at + stream.chunk]
            hasher = hashlib.new(kind, chunk)
            if hasher.digest() != stored:
                hasher.update(bytes(stream.chunk - len(chunk)))  # a writer may pad the last chunk
            if hasher.digest() != stored:
                fault = "does not match its" if stored else "lacks its"
                place = f"byte {offset + at:,} of {printable(urn[:80])}"
                return f"the chunk at {place} {fault} stored block hash ({kind})"
        return None


def _algorithm_of(stated: Sequence[StatedHash], default: str) -> str:
    """The algorithm of an inner node of the tree: `default`, unless only others are stated."""
    known = [each.algorithm for each in stated if each.algorithm in ALGORITHMS]
    return known[0] if known and default not in known else default
