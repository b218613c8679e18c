"""Recognises disk containers that gffs takes as plain files, so that it can say so."""

import re

_INSIDE = "give --inside"
VIRTUAL_NAMES = {"qcow": "qcow", "qcow2": "qcow2", "vmdk": "VMDK", "vpc": "VHD", "vhdx": "VHDX"}
VIRTUAL_NAMES |= {"vdi": "VDI", "dmg": "DMG"}
"""By qemu's name for the format."""
_EXPORT = "export it as raw or E01 with the tool that made it"
_SESPARSE = b"\xbe\xba\xfe\xca\0\0\0\0\1\0\0\0\2\0\0\0"
_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")
_AT_START = (
    (b"AFF10\r\n\x00", "an AFF", "convert it with: affconvert -r CONTAINER"),
    (b"EVF\t\r\n", "an EWF", "name the container's file instead of piping it"),
    (b"EVF2\r\n", "an EWF", "name the container's file instead of piping it"),
    (b"ADSEGMENTEDFILE\0", "an AD1", _EXPORT),
    (b"ADCRYPT\0", "an encrypted FTK", _EXPORT),
    (b"LVF\t\r\n", "an L01", _EXPORT),
    (b"LEF2\r\n", "an Lx01", _EXPORT),
    (b"\x1f\x8b\x08", "a gzip", "unpack it with: gzip -dk CONTAINER"),
    (b"\xfd7zXZ\x00", "an xz", "unpack it with: xz -dk CONTAINER"),
    (b"\x28\xb5\x2f\xfd", "a zstd", "unpack it with: zstd -d CONTAINER"),
)


def virtual_format(head: bytes, tail: bytes) -> str | None:
    """`head` and `tail` are the first and last 512 bytes. A fixed VHD has only a footer."""
    if head.startswith(b"QFI\xfb"):
        return "qcow" if head[4:8] == b"\0\0\0\1" else "qcow2"
    if head.startswith((b"KDMV", b"COWD", _SESPARSE)) or is_vmdk_descriptor(head):
        return "vmdk"
    if head.startswith(b"vhdxfile"):
        return "vhdx"
    if head[64:68] == b"\x7f\x10\xda\xbe" or head.startswith(b"<<< Oracle VM VirtualBox"):
        return "vdi"
    if head.startswith(b"conectix") or b"conectix" in tail[:9]:
        return "vpc"
    return "dmg" if tail.startswith(b"koly\0\0\0\4") or is_encrypted_dmg(head, tail) else None


def is_vmdk_descriptor(head: bytes) -> bool:
    """Its usual first line is a comment, which may be reworded or left out."""
    text = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    starts_with_version = re.match(rb"(?:#[^\n]*\n|\s)*version *= *[123]\s", text)
    return text.startswith(b"# disk desc") or bool(starts_with_version and b"createtype" in text)


def is_encrypted_dmg(head: bytes, tail: bytes) -> bool:
    return head.startswith(b"encrcdsa") or tail.endswith(b"cdsaencr")


def is_aff4(head: bytes, tail: bytes) -> bool:
    names = (b"container.description", b"aff4%3A%2F%2F", b"aff4://", b"information.turtle")
    by_end = re.search(rb"PK\x05\x06.{18}aff4://", tail, re.DOTALL) is not None
    return by_end or (head.startswith(b"PK\3\4") and any(name in head for name in names))


def _container_kind(head: bytes, tail: bytes) -> tuple[str, str] | None:
    """Its name with an article, and how to seal the disk inside it."""
    if format_ := virtual_format(head, tail):
        return f"a {VIRTUAL_NAMES[format_]}", _INSIDE
    if is_aff4(head, tail):
        return "an AFF4", _INSIDE
    return next(((kind, how) for magic, kind, how in _AT_START if head.startswith(magic)), None)


def container_warning(name: str, head: bytes, tail: bytes) -> str | None:
    if (found := _container_kind(head, tail)) is None:
        return None
    kind, remedy = found
    return (
        f"{name} is {kind} container and is sealed as the file that it is, "
        f"not as the disk inside; to seal that disk, {remedy}"
    )


def is_disk_container(head: bytes) -> bool:
    return _container_kind(head, b"") is not None and not head.startswith(_COMPRESSED)


def is_container(head: bytes, tail: bytes) -> bool:
    archives = (b"PK\3\4", b"Rar!\x1a\7", b"7z\xbc\xaf\x27\x1c", b"BZh91AY&SY")
    return head.startswith(archives) or _container_kind(head, tail) is not None


def is_one_part(head: bytes) -> bool:
    """Whether a file's first bytes say that it is one of several."""

    def number(at: int, length: int) -> int:
        return int.from_bytes(head[at : at + length], "little")

    if head.startswith(b"ADSEGMENTEDFILE\0"):
        return number(28, 4) > 1  # how many segments there are
    if head.startswith(b"LVF\t\r\n"):
        return number(9, 2) > 1  # which segment it is
    if head.startswith(b"MSWIM\0\0\0"):
        return number(42, 2) > 1
    if head.startswith(b"Rar!\x1a\7\0"):
        return bool(number(10, 2) & 1)
    if head.startswith(b"Rar!\x1a\7\1\0"):
        return _is_rar5_volume(head[12:64])
    if head.startswith(b"KDMV"):
        return len(head) > 512 and not head[512]  # an extent has no descriptor of its own
    if head.startswith(b"conectix"):
        return head[60:64] == b"\0\0\0\4"  # it holds the differences from a parent
    continues_a_tar = head[156:157] == b"M" and head[257:265] in (b"ustar  \0", bytes(8))
    return head.startswith(b"PK\7\x08PK") or (continues_a_tar and head[124:135].isdigit())


def _is_rar5_volume(header: bytes) -> bool:
    """The fields are its size, type and flags, the size of any extra area, the archive's flags."""
    fields = [field[0] for field in re.findall(rb"[\x80-\xff]*[\0-\x7f]", header)]
    return len(fields) > 4 and fields[1] == 1 and bool(fields[3 + (fields[2] & 1)] & 1)


def named_parts(head: bytes) -> list[str]:
    """The other files of a virtual disk, as its first bytes name them."""
    names = []
    if head.startswith((b"# Disk DescriptorFile", b"KDMV")):
        names = re.findall(rb'(?m)^parentFileNameHint *= *"([^"\n]+)"', head)
        extents = re.findall(rb'(?m)^(?:RW|RDONLY|NOACCESS) +\d+ +\w+ +"([^"\n]+)"', head)
        names += [] if head.startswith(b"KDMV") else extents
    elif head.startswith(b"QFI\xfb") and (at := int.from_bytes(head[8:16])):
        names = [head[at:][: min(int.from_bytes(head[16:20]), 1023)]]
    texts = (name.decode(errors="replace") for name in names if name)
    return ["".join(c if c.isprintable() else "?" for c in text) for text in texts]
