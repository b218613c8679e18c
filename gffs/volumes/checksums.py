"""The checksums that file systems keep of their own structures."""

import google_crc32c

_ALL_ONES = 0xFFFFFFFF


def crc32c(data: bytes, seed: int = _ALL_ONES) -> int:
    """As the Linux kernel's `crc32c`: neither the seed nor the result is inverted.

    So one call's result is the seed of the next. ext4 stores the result, and XFS its inverse.
    """
    return int(google_crc32c.extend(seed ^ _ALL_ONES, data)) ^ _ALL_ONES


def crc32c_without(data: bytes, at: int, length: int, seed: int = _ALL_ONES) -> int:
    """Of a structure that holds its own checksum at `at`, where zeros are taken instead."""
    return crc32c(data[:at] + bytes(length) + data[at + length :], seed)


def _crc16_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return crc


_CRC16_TABLE = [_crc16_of_byte(byte) for byte in range(256)]


def crc16(data: bytes) -> int:
    """As the Linux kernel's `crc16` with a seed of all ones, which is CRC-16/MODBUS."""
    crc = 0xFFFF
    for byte in data:
        crc = crc >> 8 ^ _CRC16_TABLE[(crc ^ byte) & 0xFF]
    return crc
