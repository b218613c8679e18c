"""Names the volumes that gffs cannot look into, by their magic numbers."""

from collections.abc import Callable

_MARKS = (
    ("BitLocker", 3, b"-FVE-FS-"),
    ("BitLocker", 424, bytes.fromhex("3bd66749292ed84a8399f6a339e3d001")),  # To Go
    ("LUKS", 0, b"LUKS\xba\xbe"),
    ("Core Storage", 88, b"CS\1\0"),
    ("ReFS", 3, b"ReFS\0\0\0\0"),
    ("Btrfs", 0x10040, b"_BHRfS_M"),
    ("F2FS", 1024, b"\x10\x20\xf5\xf2"),
    ("EROFS", 1024, b"\xe2\xe1\xf5\xe0"),
    ("SquashFS", 0, b"hsqs"),
    ("JFS", 0x8000, b"JFS1"),
    ("ReiserFS", 0x10034, b"ReIsEr"),
    ("UFS", 8192 + 1372, b"\x54\x19\x01\0"),
    ("UFS", 65536 + 1372, b"\x19\x01\x54\x19"),
    ("ZFS", 0x20000, b"\x0c\xb1\xba\0\0\0\0\0"),
    ("Linux RAID", 4096, b"\xfc\x4e\x2b\xa9"),
    ("Linux RAID", 0, b"\xfc\x4e\x2b\xa9"),
    ("VMFS", 0x100000, b"\x0d\xd0\x01\xc0"),
    ("Storage Spaces", 0, b"SPACEDB "),
)
_PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)
_SWAP_MAGICS = (b"SWAPSPACE2", b"SWAP-SPACE")
_HIBERNATION_MAGICS = (b"S1SUSPEND", b"S2SUSPEND", b"ULSUSPEND", b"LINHIB0001")
SWAP, HIBERNATION = "Linux swap", "Linux swap with a hibernation image"
_DISC_DESCRIPTORS = range(32768, 32768 + 16 * 2048, 2048)


def foreign_kinds(read: Callable[[int, int], bytes]) -> list[str]:
    """`read` takes an offset and a length."""
    kinds = [name for name, at, magic in _MARKS if read(at, len(magic)) == magic]
    hfs = read(1024, 126)
    is_hfs = hfs[:2] == b"BD" and hfs[124:] != b"H+"  # or else it only wraps an HFS+ volume
    if is_hfs and (block := int.from_bytes(hfs[20:24])) and not block % 512:
        kinds.append("HFS")
    if any(read(at + 1, 4) == b"NSR0" for at in _DISC_DESCRIPTORS):
        kinds.append("UDF")
    return list(dict.fromkeys(kinds))


def swap_kind(read: Callable[[int, int], bytes]) -> str | None:
    """The magic number ends the first page, whose size is that of the machine that wrote it."""
    for page in _PAGE_SIZES:
        if (magic := read(page - 10, 10)).startswith(_SWAP_MAGICS + _HIBERNATION_MAGICS):
            return SWAP if magic in _SWAP_MAGICS else HIBERNATION
    return None
