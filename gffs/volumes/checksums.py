"""The checksums that file systems keep of their own structures."""

import google_crc32c

_ALL_ONES = 0xFFFFFFFF


def crc32c(data: bytes, seed: int = _ALL_ONES) -> int:
    """As the Linux kernel's `crc32c`: neither the seed nor the result is inverted.

    So one call's result is the seed of the next. ext4 stores the result, and XFS its inverse.
    """
    return int(google_crc32c.extend(seed ^ _ALL_ONES, data)) ^ _ALL_ONES
