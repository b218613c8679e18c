"""The structures of NTFS, as in the linux-ntfs "NTFS Documentation", with the names of layout.h."""

from typing import Annotated, NamedTuple

from gffs.volumes.structs import StructLayout

NTFS_BLOCK_SIZE = 512
"""The last two bytes of each such part of a record hold its update sequence number."""
MFT_REF_MASK = (1 << 48) - 1
"""The bits of a file reference that are not its sequence number."""

FILE_MFT, FILE_LOGFILE, FILE_VOLUME, FILE_ATTRDEF, FILE_ROOT, FILE_BITMAP = 0, 2, 3, 4, 5, 6
FILE_SECURE, FILE_UPCASE, FILE_EXTEND, FILE_FIRST_USER = 9, 10, 11, 16
RESERVED_RECORDS = 24
AT_STANDARD_INFORMATION, AT_ATTRIBUTE_LIST, AT_FILE_NAME, AT_DATA = 0x10, 0x20, 0x30, 0x80
AT_INDEX_ROOT, AT_INDEX_ALLOCATION, AT_BITMAP, AT_REPARSE_POINT = 0x90, 0xA0, 0xB0, 0xC0
AT_SECURITY_DESCRIPTOR, AT_VOLUME_NAME, AT_VOLUME_INFORMATION, AT_EA = 0x50, 0x60, 0x70, 0xE0
ATTRIBUTE_TYPES = frozenset(range(0x10, 0x101, 0x10))
"""All that any version of NTFS defines."""
AT_END = b"\xff\xff\xff\xff"
MFT_RECORD_IN_USE, MFT_RECORD_IS_DIRECTORY = 0x1, 0x2
MFT_RECORD_IS_4, MFT_RECORD_IS_VIEW_INDEX = 0x4, 0x8
"""The former marks the files of $Extend."""
ATTR_IS_COMPRESSED, ATTR_COMPRESSION_MASK = 0x1, 0xFF
ATTR_IS_ENCRYPTED, ATTR_IS_SPARSE = 0x4000, 0x8000
FILE_ATTR_SYSTEM, FILE_ATTR_REPARSE_POINT, FILE_ATTR_OFFLINE = 0x4, 0x400, 0x1000
FILE_ATTR_RECALL_ON_DATA_ACCESS = 0x400000
FILE_NAME_DOS = 2


class BootSector(NamedTuple):
    oem_id: Annotated[bytes, 3, "8s"]
    bytes_per_sector: Annotated[int, 11, "H"]
    sectors_per_cluster: Annotated[int, 13, "B"]
    number_of_sectors: Annotated[int, 40, "Q"]
    mft_lcn: Annotated[int, 48, "Q"]
    mftmirr_lcn: Annotated[int, 56, "Q"]
    clusters_per_mft_record: Annotated[int, 64, "b"]

    @property
    def cluster_size(self) -> int:
        sectors = self.sectors_per_cluster
        return self.bytes_per_sector * (sectors if sectors <= 128 else 1 << 256 - sectors)

    @property
    def record_size(self) -> int:
        clusters = self.clusters_per_mft_record
        return clusters * self.cluster_size if clusters > 0 else 1 << -clusters


class MftRecord(NamedTuple):
    """Before NTFS 3.1, the update sequence array lay in the place of the last field."""

    magic: Annotated[bytes, 0, "4s"]
    usa_ofs: Annotated[int, 4, "H"]
    sequence_number: Annotated[int, 16, "H"]
    attrs_offset: Annotated[int, 20, "H"]
    flags: Annotated[int, 22, "H"]
    bytes_in_use: Annotated[int, 24, "I"]
    base_mft_record: Annotated[int, 32, "Q"]
    mft_record_number: Annotated[int, 44, "I"]


class AttrRecord(NamedTuple):
    """The last two fields hold only for a resident attribute."""

    type: Annotated[int, 0, "I"]
    length: Annotated[int, 4, "I"]
    non_resident: Annotated[int, 8, "B"]
    name_length: Annotated[int, 9, "B"]
    name_offset: Annotated[int, 10, "H"]
    flags: Annotated[int, 12, "H"]
    value_length: Annotated[int, 16, "I"]
    value_offset: Annotated[int, 20, "H"]


class NonResidentAttr(NamedTuple):
    lowest_vcn: Annotated[int, 16, "Q"]
    highest_vcn: Annotated[int, 24, "q"]
    mapping_pairs_offset: Annotated[int, 32, "H"]
    compression_unit: Annotated[int, 34, "B"]
    data_size: Annotated[int, 48, "Q"]
    initialized_size: Annotated[int, 56, "Q"]


class AttrListEntry(NamedTuple):
    type: Annotated[int, 0, "I"]
    length: Annotated[int, 4, "H"]
    name_length: Annotated[int, 6, "B"]
    lowest_vcn: Annotated[int, 8, "Q"]
    mft_reference: Annotated[int, 16, "Q"]


class StandardInformation(NamedTuple):
    creation_time: Annotated[int, 0, "q"]
    last_data_change_time: Annotated[int, 8, "q"]
    last_mft_change_time: Annotated[int, 16, "q"]
    last_access_time: Annotated[int, 24, "q"]
    file_attributes: Annotated[int, 32, "I"]


class FileNameAttr(NamedTuple):
    """The name follows it."""

    parent_directory: Annotated[int, 0, "Q"]
    allocated_size: Annotated[int, 40, "Q"]
    data_size: Annotated[int, 48, "Q"]
    file_name_length: Annotated[int, 64, "B"]
    file_name_type: Annotated[int, 65, "B"]


BOOT_SECTOR, MFT_RECORD = StructLayout(BootSector, "<"), StructLayout(MftRecord, "<")
ATTR_RECORD, NON_RESIDENT = StructLayout(AttrRecord, "<"), StructLayout(NonResidentAttr, "<")
ATTR_LIST_ENTRY, FILE_NAME = StructLayout(AttrListEntry, "<"), StructLayout(FileNameAttr, "<")
STANDARD_INFORMATION = StructLayout(StandardInformation, "<")
