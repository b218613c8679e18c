"""Recognises a partition table or a boot sector, and reads the size that it states."""

import struct

HEAD_BYTES = 2048
_SECTOR = 512
_PROTECTIVE = 0xEE


def _partitions_end(head: bytes) -> int | None:
    entries = [struct.unpack_from("<B3xB3xII", head, 446 + 16 * slot) for slot in range(4)]
    if any(flag not in (0, 0x80) for flag, *_ in entries):
        return None
    ends = [first + count for _, kind, first, count in entries if kind not in (0, _PROTECTIVE)]
    return int(max(ends, default=0)) * _SECTOR


def stated_size(head: bytes) -> int | None:
    """The least size of the disk or volume that starts with `head`: 0 if it does not say, and None
    if none starts there."""
    head = head.ljust(HEAD_BYTES, b"\0")
    if head[512:520] == b"EFI PART":
        return (int.from_bytes(head[544:552], "little") + 1) * _SECTOR
    if head[3:11] == b"NTFS    ":
        return int.from_bytes(head[40:48], "little") * int.from_bytes(head[11:13], "little")
    if head[510:512] == b"\x55\xaa":
        is_volume = b"FAT" in head[3:11] + head[54:62] + head[82:90] or b"FVE-FS" in head[3:11]
        return 0 if is_volume else _partitions_end(head) or 0
    blocks, block_bits = struct.unpack_from("<4xI16xI", head, 1024)
    if head[1080:1082] == b"\x53\xef" and block_bits <= 6:
        return int(blocks << (10 + block_bits))
    others = head.startswith((b"XFSB", b"LUKS\xba\xbe")) or head[32:36] == b"NXSB"
    return 0 if others or head[1024:1028] in (b"H+\0\4", b"HX\0\5") else None
