"""The JSON metadata of LUKS2: key slots, digests, segments, tokens and requirements."""

import base64
import json
from typing import Any, TypeVar

from gffs.intervals import Interval, Intervals
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.interface import Caveat, Structure
from gffs.volumes.layers.luks.algorithms import Argon2, Pbkdf2, quoted
from gffs.volumes.layers.luks.header import (
    MOST_KEY_SLOTS,
    NORMAL,
    SECTOR,
    Header,
    KeySlot,
    Segment,
    VolumeKey,
)

T = TypeVar("T")

_MOST_OBJECTS = MOST_KEY_SLOTS  # cryptsetup has no more of any kind
_LARGEST_OFFSET = 1 << 60
_SHORTEST_DIGEST, _LONGEST_DIGEST = 16, 128
_REENCRYPTION = frozenset({"online-reencrypt", "online-reencrypt-v2", "online-reencrypt-v3"})
"""The segments then describe the data as it lies, in the old form and in the new."""
_RESILIENT = frozenset(
    {"checksum", "journal", "datashift", "datashift-checksum", "datashift-journal"}
)
"""With these, a re-encryption updates the segments before and after each step."""
_OPAL = "it is encrypted by the drive itself (OPAL), which gffs cannot decrypt"
_INTEGRITY = "it uses authenticated encryption (dm-integrity), which gffs cannot read"
OFFLINE_REENCRYPTION = "an offline re-encryption is in progress, and its state is not on the volume"
_REFUSED_REQUIREMENTS = {
    "offline-reencrypt": OFFLINE_REENCRYPTION,
    "opal": _OPAL,
    "inline-hw-tags": _INTEGRITY,
}
_UNFINISHED = Caveat("its re-encryption is unfinished, and each part is read as it lies", False)


class _Object:
    """A JSON object whose members must have the types that are asked for."""

    def __init__(self, members: object, name: str) -> None:
        if not isinstance(members, dict):
            raise _invalid(name)
        self.members: dict[str, Any] = members

    def get(self, name: str, kind: type[T], default: T | None = None) -> T:
        value = self.members.get(name, default)
        if type(value) is not kind:
            raise _invalid(name)
        return value

    def child(self, name: str) -> "_Object":
        return _Object(self.members.get(name), name)

    def numbered(self, name: str) -> dict[int, "_Object"]:
        members = self.get(name, dict, {})
        if len(members) > _MOST_OBJECTS:
            raise Malformed(f"its LUKS2 header has {len(members):,} {name}")
        return {_decimal(key, name): _Object(each, name) for key, each in members.items()}

    def count(self, name: str, default: int | None = None) -> int:
        if not 0 <= (value := self.get(name, int, default)) < 1 << 64:
            raise _invalid(name)
        return value

    def offset(self, name: str) -> int:
        """Numbers of 64 bits are strings."""
        if (value := _decimal(self.get(name, str), name)) > _LARGEST_OFFSET:
            raise _invalid(name)
        return value

    def texts(self, name: str) -> list[str]:
        values = self.get(name, list, [])
        if not all(isinstance(each, str) for each in values):
            raise _invalid(name)
        return values

    def references(self, name: str) -> set[int]:
        return {_decimal(each, name) for each in self.texts(name)}

    def binary(self, name: str) -> bytes:
        try:
            return base64.b64decode(self.get(name, str))
        except ValueError:
            raise _invalid(name) from None


def _invalid(name: str) -> Malformed:
    return Malformed(f'its LUKS2 header has no valid "{name}"')


def _decimal(text: str, name: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) < 1 << 64):
        raise _invalid(name)
    return int(text)


def parse_metadata(area: bytes, headers_end: int) -> Header:
    """Raises only if it is invalid. What gffs does not read becomes the `refusal`."""
    try:
        top = _Object(json.loads(area.partition(b"\0")[0].decode(errors="replace")), "JSON")
    except (ValueError, RecursionError):
        raise _invalid("JSON") from None
    segments = {
        number: each
        for number, each in sorted(top.numbered("segments").items())
        if not any(flag.startswith("backup-") for flag in each.texts("flags"))
    }
    if not segments or list(segments) != list(range(len(segments))):
        raise _invalid("segments")
    data_offset = min(each.offset("offset") for each in segments.values())
    structures = [
        Structure(f"LUKS key slot {number}", Intervals.of([_area(slot)]).cut(0, data_offset))
        for number, slot in top.numbered("keyslots").items()
    ]
    try:
        if is_reencrypting := bool(_requirements(top.child("config"))):
            _require_recorded_progress(top)
        parsed = [_segment(top, number, each) for number, each in segments.items()]
    except Unsupported as error:
        return Header(structures, data_offset, refusal=error)
    if any(each.size is None for each in parsed[:-1]) or 0 < data_offset < headers_end:
        raise _invalid("segments")
    if not is_reencrypting and any(each.is_hot for each in parsed):
        raise _invalid("requirements")
    caveats = (_UNFINISHED,) if is_reencrypting else ()
    return Header(structures, data_offset, parsed, caveats=caveats)


def _requirements(config: _Object) -> list[str]:
    if "requirements" not in config.members:
        return []
    names = config.child("requirements").texts("mandatory")
    for name in names:
        if reason := _REFUSED_REQUIREMENTS.get(name.partition("-v")[0]):
            raise Unsupported(reason)
        if name not in _REENCRYPTION:
            raise Unsupported(f"it requires the feature {quoted(name)}, which gffs does not know")
    return names


def _require_recorded_progress(top: _Object) -> None:
    slots = top.numbered("keyslots").values()
    areas = [slot.child("area") for slot in slots if slot.get("type", str) == "reencrypt"]
    if len(areas) != 1:
        raise _invalid("keyslots")
    if (resilience := areas[0].get("type", str)) not in _RESILIENT:
        raise Unsupported(
            f"a re-encryption with the resilience {quoted(resilience)} is in progress, "
            "so its header may not tell how far that has come"
        )


def _segment(top: _Object, number: int, segment: _Object) -> Segment:
    kind = segment.get("type", str)
    if kind.startswith("hw-opal"):
        raise Unsupported(_OPAL)
    if kind not in ("crypt", "linear"):
        raise Unsupported(f"it has a segment of the type {quoted(kind)}, which gffs does not know")
    if "integrity" in segment.members:
        raise Unsupported(_INTEGRITY)
    offset, is_hot = segment.offset("offset"), "in-reencryption" in segment.texts("flags")
    size = None if segment.get("size", str) == "dynamic" else segment.offset("size")
    if kind == "linear":
        return Segment(offset, size, is_hot=is_hot)
    sector, tweak = segment.count("sector_size"), _decimal(segment.get("iv_tweak", str), "iv_tweak")
    if not sector or (size or 0) % sector or tweak * SECTOR % sector:
        raise _invalid("sector_size")
    key = _volume_key(top, number)
    return Segment(offset, size, key, segment.get("encryption", str), sector, tweak, is_hot)


def _volume_key(top: _Object, segment: int) -> VolumeKey:
    """An unbound key slot has a digest that names no segment, and so is never met."""
    digests = top.numbered("digests").values()
    digest = next((each for each in digests if segment in each.references("segments")), None)
    if digest is None:
        raise _invalid("digests")
    if (kind := digest.get("type", str)) != "pbkdf2":
        raise Unsupported(f"it has a digest of the type {quoted(kind)}, which gffs does not know")
    if not _SHORTEST_DIGEST <= len(value := digest.binary("digest")) <= _LONGEST_DIGEST:
        raise _invalid("digest")
    tokens = {
        number: token.get("type", str)
        for token in top.numbered("tokens").values()
        for number in token.references("keyslots")
    }
    slots: list[KeySlot] = []
    unusable: list[Unreadable] = []
    bound = digest.references("keyslots")
    for number, slot in sorted(top.numbered("keyslots").items()):
        if number in bound:
            try:
                slots.append(_key_slot(number, slot, tokens.get(number)))
            except Unsupported as error:
                unusable.append(Unsupported(f"its key slot {number} cannot be used: {error}"))
    return VolumeKey(_pbkdf2(digest), value, tuple(slots), tuple(unusable))


def _area(slot: _Object) -> Interval:
    area = slot.child("area")
    return area.offset("offset"), area.offset("offset") + area.offset("size")


def _require_type(member: _Object, what: str, *known: str) -> str:
    if (kind := member.get("type", str)) not in known:
        raise Unsupported(f"it has the {what} {quoted(kind)}, which gffs does not know")
    return kind


def _key_slot(number: int, slot: _Object, token: str | None) -> KeySlot:
    _require_type(slot, "type", "luks2")
    splitter, area = slot.child("af"), slot.child("area")
    _require_type(splitter, "anti-forensic splitter", "luks1")
    _require_type(area, "type of area", "raw")
    return KeySlot(
        number,
        key_size=slot.count("key_size"),
        stripes=splitter.count("stripes"),
        stripe_hash=splitter.get("hash", str),
        area=_area(slot),
        area_encryption=area.get("encryption", str),
        area_key_size=area.count("key_size"),
        kdf=_kdf(slot.child("kdf")),
        priority=slot.get("priority", int, NORMAL),
        token=token,
    )


def _kdf(kdf: _Object) -> Pbkdf2 | Argon2:
    if (kind := _require_type(kdf, "key derivation", "pbkdf2", "argon2i", "argon2id")) == "pbkdf2":
        return _pbkdf2(kdf)
    memory = kdf.count("memory") << 10
    return Argon2(kind, kdf.count("time"), memory, kdf.count("cpus"), kdf.binary("salt"))


def _pbkdf2(kdf: _Object) -> Pbkdf2:
    return Pbkdf2(kdf.get("hash", str), kdf.count("iterations"), kdf.binary("salt"))
