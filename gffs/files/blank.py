"""Tells whether a volume was never written to, or wiped."""

from collections.abc import Sequence

from gffs.view.view import View
from gffs.volumes.extents import Extent

_FILLS = (0x00, 0xFF)  # erased flash memory reads as ones


def is_blank(view: View, extents: Sequence[Extent]) -> bool:
    """Whether all of it is proven to be one fill byte. What was sealed as zeros is not read."""
    parameters = view.layout.parameters
    sector = parameters.sector_size
    step, fills = parameters.bundle_sectors * sector, set(_FILLS)
    unacquired = view.evidence.matrix.unacquired
    for _, start, length in extents:
        stop = start + length
        if unacquired and unacquired.touches(start // sector, -(-stop // sector)):
            return False
        for bundle in range(start - start % step, stop, step):
            at, end = max(bundle, start), min(bundle + step, stop)
            if view.is_sealed_as_zeros(range(at // sector, -(-end // sector))):
                fills &= {0}
            else:
                data = bytearray(end - at)
                quarantined, _ = view.read_into(at, memoryview(data)) or ([], [])
                fills = {
                    fill for fill in fills if not quarantined and data.count(fill) == len(data)
                }
            if not fills:
                return False
    return True
