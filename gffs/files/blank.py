"""Tells whether a volume was never written to, or wiped."""

from gffs.files.content import Placement, read_with_flaws
from gffs.files.model import Failure
from gffs.view.base import ProvenView

_FILLS = (0x00, 0xFF)  # erased flash memory reads as ones


def is_blank(view: ProvenView, placement: Placement) -> bool:
    """Whether all of it is proven to be one fill byte, before or after its decryption."""
    try:
        return _is_filled(view, Placement(placement.extents)) or (
            bool(placement.decryptions) and _is_filled(view, placement)
        )
    except Failure:
        return False


def _is_filled(view: ProvenView, placement: Placement) -> bool:
    """What was sealed as zeros is not read."""
    parameters = view.layout.parameters
    sector = parameters.sector_size
    step, fills = parameters.bundle_sectors * sector, set(_FILLS)
    unacquired = view.evidence.matrix.unacquired
    for _, start, length in placement.extents:
        stop = start + length
        if unacquired and unacquired.touches(start // sector, -(-stop // sector)):
            return False
        for bundle in range(start - start % step, stop, step):
            at, end = max(bundle, start), min(bundle + step, stop)
            sectors = range(at // sector, -(-end // sector))
            if not placement.decryptions and view.is_sealed_as_zeros(sectors):
                fills &= {0}
            else:
                data = bytearray(end - at)
                quarantined, _ = read_with_flaws(view, placement, at, memoryview(data)) or ([], [])
                fills = {
                    fill for fill in fills if not quarantined and data.count(fill) == len(data)
                }
            if not fills:
                return False
    return True
