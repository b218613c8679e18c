"""Names the volumes that gffs cannot look into, by their magic numbers."""

from collections.abc import Callable

Read = Callable[[int, int], bytes]
"""It takes an offset and a length."""

BITLOCKER_GUID = bytes.fromhex("3bd66749292ed84a8399f6a339e3d001")
BITLOCKER_EOW_GUID = bytes.fromhex("3b4da89280dd0e4d9e4eb1e3284eaed8")
"""That of a volume which encrypts on write."""

_ENCLOSING = (
    ("BitLocker", 3, b"-FVE-FS-"),
    ("BitLocker", 424, BITLOCKER_GUID),  # To Go
    ("BitLocker", 424, BITLOCKER_EOW_GUID),
    ("LUKS", 0, b"LUKS\xba\xbe"),
    ("Storage Spaces", 0, b"SPACEDB "),
    ("VDO", 0, b"dmvdo001"),
    ("dm-integrity", 0, b"integrt\0"),
    ("Ceph BlueStore", 0, b"bluestore block device"),
    ("Stratis", 516, b"!Stra0tis\x86\xff\x02^Arh"),
    ("bcache", 4096 + 24, bytes.fromhex("c68573f64e1a45ca8265f57f48ba6d81")),
)
"""They outrank the header of any file system, which is then a decoy or an earlier one's."""

_MARKS = (
    *_ENCLOSING,
    ("LUKS", 0x4000, b"SKUL\xba\xbe"),  # the second header of LUKS2
    ("Core Storage", 88, b"CS\1\0"),
    ("ReFS", 3, b"ReFS\0\0\0\0"),
    ("Btrfs", 0x10040, b"_BHRfS_M"),
    ("bcachefs", 4096 + 24, bytes.fromhex("c68573f666ce90a9d96a60cf803df7ef")),
    ("F2FS", 1024, b"\x10\x20\xf5\xf2"),
    ("EROFS", 1024, b"\xe2\xe1\xf5\xe0"),
    ("SquashFS", 0, b"hsqs"),
    ("cramfs", 0, b"\x45\x3d\xcd\x28"),
    ("UBI", 0, b"UBI#\1"),
    ("JFS", 0x8000, b"JFS1"),
    ("ReiserFS", 0x10034, b"ReIsEr"),
    ("UFS", 8192 + 1372, b"\x54\x19\x01\0"),
    ("UFS", 65536 + 1372, b"\x19\x01\x54\x19"),
    ("ZFS", 0x20000, b"\x0c\xb1\xba\0\0\0\0\0"),
    ("ZFS", 0x4014, b"\0\0\0\7version\0"),  # the first pair of its label
    ("Linux RAID", 4096, b"\xfc\x4e\x2b\xa9"),  # also if the superblock is invalid
    ("Linux RAID", 0, b"\xfc\x4e\x2b\xa9"),
    ("an LVM snapshot", 0, b"SnAp"),
    ("dm-verity", 0, b"verity\0\0"),
    ("VMFS", 0x100000, b"\x0d\xd0\x01\xc0"),
)
DISC_KINDS = frozenset({"HFS", "UDF"})
"""A disc may have them beside ISO 9660."""

_DRBD_MAGICS = (b"\x83\x74\x02\x6b", b"\x83\x74\x02\x6c", b"\x83\x74\x02\x6d")
_PAGE_SIZES = (4096, 8192, 16384, 32768, 65536)
_SWAP_MAGICS = (b"SWAPSPACE2", b"SWAP-SPACE")
_HIBERNATION_MAGICS = (b"S1SUSPEND", b"S2SUSPEND", b"ULSUSPEND", b"LINHIB0001")
SWAP, HIBERNATION = "Linux swap", "Linux swap with a hibernation image"
_DISC_DESCRIPTORS = range(32768, 32768 + 16 * 2048, 2048)


def enclosing_kind(read: Read) -> str | None:
    return next((name for name, at, magic in _ENCLOSING if read(at, len(magic)) == magic), None)


def is_drbd(read: Read, size: int) -> bool:
    """Its data is a whole copy and comes first, so a file system in it can be read as it is."""
    return read((size & -4096) - 4096 + 60, 4) in _DRBD_MAGICS


def has_udf_anchor(read: Read) -> bool:
    """Block 256 of a UDF volume has the tag 2, and its own number."""
    tags = (read(256 * block, 16) for block in (512, 1024, 2048, 4096))
    return any(tag[:2] == b"\2\0" and tag[12:] == b"\0\1\0\0" for tag in tags)


def starts_in_system_area(read: Read) -> bool:
    """Whether it is a partition in the first sectors of a disc. The descriptors where its own would
    lie are then the later ones of that disc, and an earlier one comes before them."""
    return read(_DISC_DESCRIPTORS.start - 2048 + 1, 5) in (b"CD001", b"BEA01")


def foreign_kinds(read: Read) -> list[str]:
    kinds = [name for name, at, magic in _MARKS if read(at, len(magic)) == magic]
    hfs = read(1024, 126)
    is_hfs = hfs[:2] == b"BD" and hfs[124:] != b"H+"  # or else it only wraps an HFS+ volume
    if is_hfs and (block := int.from_bytes(hfs[20:24])) and not block % 512:
        kinds.append("HFS")
    if any(read(at + 1, 4) == b"NSR0" for at in _DISC_DESCRIPTORS) and not starts_in_system_area(
        read
    ):
        kinds.append("UDF")
    return list(dict.fromkeys(kinds))


def swap_kind(read: Read) -> str | None:
    """The magic number ends the first page, whose size is that of the machine that wrote it."""
    for page in _PAGE_SIZES:
        if (magic := read(page - 10, 10)).startswith(_SWAP_MAGICS + _HIBERNATION_MAGICS):
            return SWAP if magic in _SWAP_MAGICS else HIBERNATION
    return None
