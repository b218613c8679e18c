"""The partition types that say more than a partition's content does."""

from uuid import UUID

from gffs.volumes.interface import Purpose

SWAP = Purpose("a swap partition")
BOOT_CODE = Purpose("a partition for boot code")
WHOLE_DISK = Purpose("the entry for the whole disk")
DYNAMIC = Purpose("a partition of a Windows dynamic disk", holds_files=True, may_be_spread=True)
_STORAGE_SPACES = Purpose("a member of a Storage Spaces pool", holds_files=True, may_be_spread=True)
_PREP = Purpose("a PReP boot partition")
_HIBERNATION = Purpose("a hibernation partition")
_FIRMWARE = Purpose("a partition for firmware")
_VERITY = Purpose("a partition for dm-verity hashes")
_FREE = Purpose("free space of an Apple partition map")

MBR_TYPES = {
    0x41: _PREP,
    0x42: DYNAMIC,
    0x82: SWAP,
    0x84: _HIBERNATION,
    0xA0: _HIBERNATION,
    0xA2: BOOT_CODE,  # the preloader of an Altera SoC
    0xE7: _STORAGE_SPACES,
}

_GUIDS = {
    "0657fd6d-a4ab-43c4-84e5-0933c84b4f4f": SWAP,  # Linux
    "516e7cb5-6ecf-11d6-8ff8-00022d09712b": SWAP,  # FreeBSD
    "49f48d32-b10e-11dc-b99b-0019d1879648": SWAP,  # NetBSD
    "6a87c46f-1dd2-11b2-99a6-080020736631": SWAP,  # Solaris
    "e3c9e316-0b5c-4db8-817d-f92df00215ae": Purpose("a Microsoft reserved partition"),
    "21686148-6449-6e6f-744e-656564454649": Purpose("a BIOS boot partition"),
    "83bd6b9d-7f41-11dc-be0b-001560b84f0f": BOOT_CODE,  # FreeBSD
    "fe3a2a5d-4f32-41a7-b725-accc3285a309": BOOT_CODE,  # a ChromeOS kernel
    "9e1a2d38-c612-4316-aa26-8b49521e5a8b": _PREP,
    "d3bfe2de-3daf-11df-ba40-e3a556d89593": _HIBERNATION,  # Intel Rapid Start
    "cab6e88e-abf3-4102-a07a-d4bb9be3c1d3": _FIRMWARE,  # ChromeOS
    "2e0a753d-9e48-43b0-8337-b15192cb1b5e": Purpose("a ChromeOS reserved partition"),
    "6a945a3b-1dd2-11b2-99a6-080020736631": Purpose("a Solaris reserved partition"),
    "2c7357ed-ebd2-46d9-aec1-23d437ec2bf5": _VERITY,  # for the root of x86-64
    "df3300ce-d69f-4c92-978c-9bfb0f38d820": _VERITY,  # for the root of ARM64
    "5808c8aa-7e8f-42e0-85d2-e1e90434cfb3": Purpose("the database of a Windows dynamic disk"),
    "af9b60a0-1431-4f62-bc68-3311714a69ad": DYNAMIC,
    "e75caf8f-f680-4cee-afa3-b001e56efc2d": _STORAGE_SPACES,
}
GPT_TYPES = {UUID(guid).bytes_le: purpose for guid, purpose in _GUIDS.items()}

_APM_TYPES = {
    "apple_partition_map": Purpose("the Apple partition map itself"),
    "apple_free": _FREE,
    "apple_void": _FREE,
    "apple_scratch": _FREE,
    "apple_extra": _FREE,
    "apple_patches": Purpose("a partition for patches to Mac OS"),
    "apple_boot": BOOT_CODE,
    "apple_loader": BOOT_CODE,
    "apple_mdfw": _FIRMWARE,  # an iPod's
}


def apm_purpose(kind: str) -> Purpose | None:
    if kind.lower().startswith(("apple_driver", "apple_fwdriver")):
        return Purpose("a partition for a Mac OS driver")
    return _APM_TYPES.get(kind.lower())
