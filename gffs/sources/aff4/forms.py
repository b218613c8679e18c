"""Names the forms of AFF4 that gffs does not read, so that none is taken for a damaged image."""

from collections.abc import Mapping

from gffs.sources.aff4.archive import Member
from gffs.sources.aff4.description import SCHEMA, Description
from gffs.text import counted, printable

DISK_TYPES = ("DiskImage", "ContiguousImage", "DiscontiguousImage", "VolumeImage")
_STREAM_TYPES = {"imagestream", "map", "zipsegment"}
_IMAGE_TYPES = {name.lower() for name in (*DISK_TYPES, "Image", "MemoryImage")}


def holds_stream(members: Mapping[str, Member], urn: str) -> bool:
    return any(name in members for name in (urn, f"{urn}/map", f"{urn}/00000000"))


def what_it_holds(said: Description, images: int) -> str:
    """Of a volume that does not hold exactly one disk."""
    if said.of_type("EncryptedStream"):
        return "an encrypted stream"
    if said.of_type("FileImage"):
        return "single files"
    if not images and said.is_pre_standard:
        return "a description from before the AFF4 standard"
    return counted(images, "image")


def unknown_form(said: Description, members: Mapping[str, Member], urn: str) -> str | None:
    """A clause about a stream that is no pattern, unless it has a known form or may be lost."""
    name = printable(urn[:80])
    types = {each.removeprefix(SCHEMA).replace("_", "").lower(): each for each in said.types(urn)}
    if "encryptedstream" in types:
        return f"its stream {name} is encrypted"
    if f"{urn}/00000000/index" in members:
        return f"its stream {name} has indexes from before the AFF4 standard"
    if holds_stream(members, urn) or types.keys() & _STREAM_TYPES:
        return None
    if others := sorted(types[each] for each in types.keys() - _IMAGE_TYPES):
        return f"its stream {name} is of the type {printable(others[0][:80])}"
    if types:
        return f"its image {name} names no stream that holds its bytes"
    if urn.startswith(SCHEMA):
        return f"it uses the symbolic stream {name}"
    if not urn.startswith("aff4://"):
        return f"its stream {name} is no part of an AFF4 volume"
    return None
