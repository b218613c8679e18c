"""The disk in an AFF4 image."""

import re
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from itertools import chain

from gffs.errors import DamageError, InputError, missing_extra, unless_outage, warn
from gffs.lru import Lru
from gffs.sources.aff4.archive import Member, members, volume_urn
from gffs.sources.aff4.description import SCHEMA, Description, map_targets
from gffs.sources.aff4.forms import DISK_TYPES, describe_contents, holds_stream, unknown_form
from gffs.sources.aff4.hashes import StoredHashes
from gffs.sources.aff4.member_streams import DeflatedMember, StoredMember
from gffs.sources.aff4.streams import (
    MAX_CHUNK,
    Chunked,
    Lost,
    Map,
    Pattern,
    Stream,
    codecs_for,
    stored_chunk,
)
from gffs.sources.compression import StoredChunk
from gffs.sources.locations import open_file
from gffs.sources.naming.folders import Folder
from gffs.sources.naming.probe import sibling_names
from gffs.sources.source import Flaws, Missing, Original, Source
from gffs.text import counted, printable, size_text

KIND = "AFF4 image"
_DESCRIPTION = "information.turtle"
_METADATA = (_DESCRIPTION, "container.description", "version.txt")
_SEALING_DIGESTS = ("md5", "sha1", "sha256", "sha512")
"""The linear hashes of the disk that the sealing pass computes, and so need no pass here."""
_USUAL_CHUNK = 32 << 10
_MAX_DEPTH = 3
_MAX_STREAMS = 1024
_VOLUME_NAME = re.compile(r".*\.(?:aff?4(?:\.\d+)?|a\d\d)", re.IGNORECASE | re.DOTALL)


class Aff4Source(Source):
    """The other volumes of a striped set are looked for beside it, by the streams that they hold.

    Where the description is lost, the names of the members and the usual sizes stand in for it.
    """

    flaws: Flaws

    def __init__(self, location: str, uncached: bool = False) -> None:
        self._location = self.first_file = location
        self._set_parts([open_file(location, keep_open=False, uncached=uncached)])
        self.name = self.parts[0].name
        if not (find_spec("cramjam") and find_spec("rdflib")):
            raise missing_extra(f"{self.name}: an AFF4 image", "aff4")
        self.flaws = Flaws()
        self._metadata = Description()
        self._members: dict[str, Member] = {}
        self._streams: dict[str, Stream] = {}
        self._cache: Lru[bytes] = Lru(32 << 20)
        self._others: list[tuple[Source, dict[str, Member], Flaws]] | None = None
        self._add_volume(self.parts[0], members(self.parts[0], partial(self.flaws.add, self.name)))
        image, urn = self._choose()
        self._disk = self._stream(urn, 0)
        self._image, self._disk_urn = image, urn
        stated = self._metadata.number(image, "size") or self._metadata.number(urn, "size")
        self._is_sized = stated is not None or self._member_size(urn) is not None
        self.size = stated or self._size_of(urn) or 0
        own = self._metadata.hashes(urn) if self._size_of(urn) == self.size else {}
        linear = own | self._metadata.hashes(image)
        self.stored_digests = {name: linear[name] for name in linear if name in _SEALING_DIGESTS}
        count = len(self.parts)
        self.kind = f"{KIND} in {counted(count, 'volume')}" if count > 1 else KIND
        extents = self._disk.extents(0, self.size) if isinstance(self._disk, Map) else ()
        self.unacquired = [
            range(a, b) for a, b, s, _ in extents if isinstance(s, Pattern) and s.is_filler
        ]

    def _add_volume(self, volume: Source, held: dict[str, Member]) -> None:
        for name, member in held.items():
            if member.unknown_form:
                raise self._refusal(f"its member {printable(name[:80])} is {member.unknown_form}")
        if _DESCRIPTION not in held and "information.yaml" in held:
            raise self._refusal("its description is in YAML, from before the AFF4 standard")
        turtle, is_sound = held[_DESCRIPTION].whole() if _DESCRIPTION in held else (b"", False)
        if not (self._metadata.add(turtle) and is_sound):
            self.flaws.add(volume.name, "its description is damaged or lost")
        own = volume_urn(volume, held)
        for name, member in held.items():  # a name may count from the volume's own
            urn = name if name.startswith("aff4:") else f"{own}/{name.lstrip('/')}"
            self._members.setdefault(urn, member)

    def _refusal(self, form: str) -> InputError:
        return InputError(
            f"{self.name}: {form}, which gffs cannot read; seal it as a file, or export the disk"
        )

    def _member_size(self, urn: str) -> int | None:
        """The size in the zip directory, for a stream that is one member."""
        is_member = isinstance(self._streams[urn], StoredMember | DeflatedMember)
        return self._members[urn].size if is_member else None

    def _size_of(self, urn: str) -> int | None:
        if (stated := self._metadata.number(urn, "size")) is not None:
            return stated
        stream = self._streams[urn]
        return stream.size if isinstance(stream, Map) else self._member_size(urn)

    def _choose(self) -> tuple[str, str]:
        """The image, and the stream that has its bytes."""
        metadata = self._metadata
        images = metadata.of_type(*DISK_TYPES)
        if not self.flaws and (
            len(images := images or metadata.of_type("Image")) != 1 or metadata.of_type("FileImage")
        ):
            held = describe_contents(metadata, len(images))
            raise InputError(
                f"{self.name}: this AFF4 file holds {held}, not one disk of version 1.0; "
                "seal it as a file, or export the disk"
            )
        image = images[0] if images else ""
        named = [*metadata.values(image, "dataStream"), image]
        maps = [name.removesuffix("/map") for name in self._members if name.endswith("/map")]
        held_here = (urn for urn in (*named, *maps) if holds_stream(self._members, urn))
        return image, next(held_here, named[0] or self._only_data_member())

    def _only_data_member(self) -> str:
        """Without a description, a lone member that is not metadata is taken for the disk."""
        data = [name for name in self._members if not name.endswith(_METADATA)]
        return data[0] if len(data) == 1 and not data[0].endswith("/00000000") else ""

    def _sibling_volumes(self) -> Iterator[tuple[Source, dict[str, Member], Flaws]]:
        folder, own = Folder.of(self._location)
        for name in sorted(sibling_names(folder, own)):
            if name != own and _VOLUME_NAME.fullmatch(name):
                with unless_outage():
                    location, flaws = folder.location(name), Flaws()
                    file = open_file(location, keep_open=False, uncached=self.is_uncached)
                    yield file, members(file, partial(flaws.add, file.name)), flaws

    def _find_in_other_volumes(self, member: str) -> bool:
        """Adds the sibling volumes that hold the stream of `member`."""
        if self._others is None:
            self._others = list(self._sibling_volumes())
        stream = member.rpartition("/")[0] + "/"
        for file, held, flaws in self._others:
            lacking = (name for name in held if name not in self._members)
            if file not in self.parts and any(name.startswith(stream) for name in lacking):
                self._set_parts([*self.parts, file])
                self._add_volume(file, held)
                for flaw in flaws:
                    self.flaws.add(*flaw)
        return member in self._members

    def _stream(self, urn: str, depth: int) -> Stream:
        if urn not in self._streams:
            self._streams[urn] = Lost()  # so a loop ends
            self._streams[urn] = Pattern.named(urn) or self._stored_stream(urn, depth)
        return self._streams[urn]

    def _stored_stream(self, urn: str, depth: int) -> Stream:
        """In a damaged volume, an unknown form may be due to the damage, so it is not refused."""
        is_map = f"{urn}/map" in self._members
        if is_map and depth < _MAX_DEPTH:
            return self._map(urn, depth)
        first_bevy = f"{urn}/00000000"
        is_chunked = first_bevy in self._members or (
            urn not in self._members and self._find_in_other_volumes(first_bevy)
        )
        if not self.flaws and is_map:
            raise self._refusal(f"its maps are nested more than {_MAX_DEPTH} deep")
        if not self.flaws and (form := unknown_form(self._metadata, self._members, urn)):
            raise self._refusal(form)
        if is_chunked:
            return self._chunked(urn)
        if member := self._members.get(urn):
            return self._member_stream(urn, member)
        where = "put the other volumes of the set beside it, if it has any"
        self.flaws.add(self.name, f"its stream {printable(urn[:80])} is not there; {where}", "")
        return Lost()

    def _member_stream(self, urn: str, member: Member) -> Stream:
        stated = self._metadata.number(urn, "size")
        if stated is not None and member.size not in (None, stated):
            problem = f"its stream has {member.size:,} bytes, not the stated {stated:,}"
            self._add_flaw(member, problem)
        if member.is_deflated:
            return DeflatedMember(member, self._add_flaw)
        return StoredMember(member)

    def _map_member(self, name: str) -> bytes:
        data, is_sound = self._members[name].whole() if name in self._members else (b"", False)
        if not is_sound:
            self.flaws.add(self.name, "its map is damaged")
        return data

    def _map(self, urn: str, depth: int) -> Map:
        names = map_targets(self._map_member(f"{urn}/idx"))
        if len(names) > _MAX_STREAMS and not self.flaws:
            raise self._refusal(f"its map is made of more than {_MAX_STREAMS:,} streams")
        default = [*self._metadata.values(urn, "mapGapDefaultStream"), f"{SCHEMA}Zero"][0]
        streams = [self._stream(name, depth + 1) for name in names[:_MAX_STREAMS]]
        gaps = Lost() if self._members[f"{urn}/map"].is_cut else self._stream(default, depth + 1)
        return Map(self._map_member(f"{urn}/map"), streams, gaps)

    def _chunked(self, urn: str) -> Stream:
        metadata, index = self._metadata, self._members.get(f"{urn}/00000000.index")
        chunk = metadata.number(urn, "chunkSize") or _USUAL_CHUNK
        stated_count = metadata.number(urn, "chunksInSegment")
        count = stated_count or (index and len(index.whole()[0]) // 12) or 1
        size = metadata.number(urn, "size") or 0
        method = next(iter(metadata.values(urn, "compressionMethod")), None)
        codecs = codecs_for(method if method or self.flaws else "stored")
        if (chunk > MAX_CHUNK or codecs is None) and not self.flaws:
            raise InputError(
                f"{self.name}: gffs reads chunks of up to {size_text(MAX_CHUNK)} in "
                f"snappy, LZ4 or deflate, and these have {chunk:,} bytes in {method}; export it"
            )
        last = f"{urn}/{max(0, size - 1) // (chunk * count):08d}"
        if last not in self._members and not self._find_in_other_volumes(last):
            self.flaws.add(self.name, "some of its chunks are not there")
        chunk = chunk if chunk <= MAX_CHUNK else _USUAL_CHUNK
        codecs = codecs_for(None) or [] if codecs is None else codecs
        return Chunked(urn, self._members, size, chunk, count, codecs, self._cache, self._add_flaw)

    def _add_flaw(self, member: Member, problem: str) -> None:
        self.flaws.add(member.file.name, problem)

    def fit(self, original: Original) -> None:
        if self.flaws or not self._is_sized:
            self.size = original.size

    def _stored_hashes(self) -> StoredHashes:
        sizes = {urn: size for urn in self._streams if (size := self._size_of(urn)) is not None}
        streams = self._streams | {self._image: self._disk}
        sizes[self._image] = self.size
        return StoredHashes(self._metadata, self._members, self._image, streams, sizes)

    def check(self) -> None:
        """The matrix checks the chunks, so only the hashes of the metadata are compared."""
        if not self.flaws:
            for problem in self._stored_hashes().check_structure():
                self.flaws.add(self.name, problem)

    def require_whole(self) -> None:
        """Also raises a DamageError unless every stored hash that can be computed matches."""
        for member in self._members.values():
            if not self.flaws and not member.is_sound():
                self._add_flaw(member, f"its member at byte {member.start:,} fails its checksum")
        self.flaws.require_none("use a complete copy")
        if not self._is_sized and not isinstance(self._disk, Map):
            raise self._refusal("it holds an image of no stated size")
        self._require_stored_hashes()

    def _require_stored_hashes(self) -> None:
        hashes = self._stored_hashes()
        whole_disk = [self._image]
        if self._size_of(self._disk_urn) == self.size:
            whole_disk.append(self._disk_urn)
        delegated = [
            stated
            for urn in whole_disk
            for stated in self._metadata.stated(urn, "hash")
            if self.stored_digests.get(stated.algorithm) == stated.value
        ]
        try:
            problem = next(chain(hashes.check_structure(), hashes.check_content(delegated)), None)
        except Missing:
            raise InputError(
                f"{self.name}: some of its chunks are not there; use a complete copy"
            ) from None
        if problem:
            raise DamageError(
                f"{self.name}: {problem}; nothing was sealed. The image is damaged, or it was "
                "changed after it was acquired"
            )
        if unchecked := hashes.unchecked():
            warn(
                f"{self.name} stores hashes that gffs cannot check: {', '.join(unchecked[:20])}; "
                "check them with the tool that wrote it"
            )

    def is_hole(self, offset: int, length: int) -> bool:
        if not isinstance(self._disk, Map) or offset + length > self.size:
            return False
        zeros = self._streams.get(f"{SCHEMA}Zero")
        return all(
            stream is zeros for _, _, stream, _ in self._disk.extents(offset, offset + length)
        )

    def stored_chunk(self, offset: int) -> StoredChunk | None:
        chunk = stored_chunk(self._disk, offset)
        return chunk and chunk.moved(0, range(self.size))

    def read_into(self, offset: int, out: memoryview) -> None:
        self._require_within(offset, out)
        try:
            self._disk.read_into(offset, out)
        except Missing as error:
            raise Missing(self.name, error.gap) from None
