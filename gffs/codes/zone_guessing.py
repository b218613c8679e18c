"""Guesses the changed digests of a zone from its wide parity and its stripes' own, as one code."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import Mask, Numbers
from gffs.codes.guessing import Errors, guess_errors, holding
from gffs.codes.shiftxor import Bytes, ShiftXor
from gffs.codes.wide import PACKETS, WideCode

_MOST_UNKNOWNS = 5 << 18  # bounds the memory; the equations of a zone solve far fewer


@dataclass(frozen=True, eq=False)
class StripeDoubts:
    """What a stripe could not solve alone."""

    first: int
    """The number of its first symbol in the zone."""
    unknown: Bytes
    """A packed bit for each symbol."""
    shape: ShiftXor
    syndrome: Bytes
    usable: Mask


def guess_zone_errors(
    code: WideCode, syndrome: Bytes, usable: Mask, stripes: Sequence[StripeDoubts]
) -> Errors:
    """`syndrome` and `usable` are those of the wide parity. Errors are numbered within the zone."""
    doubted = _doubted(code, holding(syndrome, usable), stripes)
    if doubted is None:
        return Errors(np.zeros(0, np.int64), syndrome[:0])
    table = np.empty((sum(map(len, doubted)), PACKETS + stripes[0].shape.packets), np.uint32)
    row, equation = 0, len(syndrome)
    for stripe, symbols in zip(stripes, doubted, strict=True):
        rows = table[row : row + len(symbols)]
        rows[:, PACKETS:] = stripe.shape.equations(symbols) + equation
        symbols += stripe.first
        rows[:, :PACKETS] = code.equations(symbols)
        row, equation = row + len(symbols), equation + len(stripe.syndrome)
    syndrome = np.concatenate([syndrome, *(stripe.syndrome for stripe in stripes)])
    usable = np.concatenate([usable, *(stripe.usable for stripe in stripes)])
    return guess_errors(np.concatenate(doubted), table, syndrome, usable)


def _doubted(code: WideCode, holds: Mask, stripes: Sequence[StripeDoubts]) -> list[Numbers] | None:
    """The unknowns of each stripe; None for too many.

    Where there are more than wide equations, those in an equation that holds are taken as right.
    """
    unknowns = sum(np.count_nonzero(np.unpackbits(stripe.unknown)) for stripe in stripes)
    doubted: list[Numbers] = []
    for stripe in stripes:
        symbols = np.flatnonzero(np.unpackbits(stripe.unknown))
        if unknowns > code.symbols:
            own = holding(stripe.syndrome, stripe.usable)
            symbols = symbols[~own[stripe.shape.equations(symbols)].any(axis=1)]
            symbols = symbols[~holds[code.equations(symbols + stripe.first)].any(axis=1)]
        doubted.append(symbols)
        if sum(map(len, doubted)) > _MOST_UNKNOWNS:
            return None
    return doubted
