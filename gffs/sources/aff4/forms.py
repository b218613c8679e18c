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


def describe_contents(metadata: Description, images: int) -> str:
    """What a volume holds, for the error when that is not exactly one disk."""
    if metadata.of_type("EncryptedStream"):
        return "an encrypted stream"
    if metadata.of_type("FileImage"):
        return "single files"
    if not images and metadata.is_pre_standard:
        return "a description from before the AFF4 standard"
    return counted(images, "image")


def unknown_form(metadata: Description, members: Mapping[str, Member], urn: str) -> str | None:
    """Why a stream is unsupported. None if its form is known, or if it may only be lost."""
    name = printable(urn[:80])
    types = {
        each.removeprefix(SCHEMA).replace("_", "").lower(): each for each in metadata.types(urn)
    }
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
