"""GFIIC, the Galois field multi-error integrity indication code (Chen and Wang, 2011)."""

import math
from dataclasses import dataclass

import numpy as np

from gffs.codes.code import MAX_ENTRIES, MAX_SECTORS, Numbers
from gffs.codes.field import MAX_ORDER, ORDERS, field
from gffs.errors import InputError

_MAX_DIM = MAX_SECTORS.bit_length() - 1


def vector_count(order: int, dim: int) -> int:
    """How many vectors, any `dim` of them independent, Theorems 1 and 2 construct."""
    if order < dim:
        return dim + 1
    return order + (2 if dim == 3 and order % 2 == 0 else 1)


def independent_vectors(order: int, dim: int) -> list[tuple[int, ...]]:
    """Those vectors, axes first. A vector's first entry multiplies a sector's highest digit.

    Damage comes in runs, and the axes are the columns that fence a run in.
    """
    axes = [tuple(int(i == axis) for i in range(dim)) for axis in range(dim)]
    if order < dim:
        return [*axes, (1,) * dim]
    if vector_count(order, dim) == order + 1:
        axes = [axes[0], axes[-1]]
    powers = field(order).powers
    curve = [tuple(powers[j * i % (order - 1)] for i in range(dim)) for j in range(order - 1)]
    return axes + curve


def most_errors(order: int, dim: int) -> int:
    """The highest t that there are vectors for and that fits the size limits; 0 if none."""
    if order not in ORDERS or not 2 <= dim <= _MAX_DIM or order**dim > MAX_SECTORS:
        return 0
    columns = min(vector_count(order, dim), MAX_ENTRIES // order**dim)
    return (columns - 1) // (dim - 1)


def nearest(order: int, dim: int, errors: int, sectors: int = MAX_SECTORS) -> str:
    """Names the working parameters, with groups of at most `sectors`, closest to those given."""
    order, dim, errors = (min(max(value, 1), 1 << 16) for value in (order, dim, errors))
    choices = [
        (abs(math.log(q / order)) + 2 * abs(math.log(d / dim)) + abs(math.log(t / errors)), q, d, t)
        for q in ORDERS
        for d in range(2, _MAX_DIM + 1)
        if q**d <= sectors and (t := min(errors, most_errors(q, d)))
    ]
    best = (f"--order {q} --dim {d} --errors {t}" for _, q, d, t in sorted(choices)[:2])
    return f"the nearest that work: {', or '.join(best)}"


@dataclass(frozen=True)
class Gfiic:
    """[q^d, kq, t, k] with k = (d-1)t + 1. Cell l*q + u holds the sectors r with v_l . r = u."""

    order: int = 16
    dim: int = 3
    errors: int = 4

    def __post_init__(self) -> None:
        q, d, t = self.order, self.dim, self.errors
        if 1 <= t <= most_errors(q, d):
            return
        if q not in ORDERS:
            problem = f"the order must be a prime power from 2 to {MAX_ORDER}"
        elif d < 2 or t < 1:
            problem = "the dimension must be at least 2, and errors at least 1"
        elif self.weight > vector_count(q, d):
            problem = f"it needs {self.weight} independent vectors and has {vector_count(q, d)}"
        else:
            problem = (
                f"a group may have {MAX_SECTORS:,} sectors, and {MAX_ENTRIES:,} over all columns"
            )
        raise InputError(f"no GFIIC with q={q}, d={d}, t={t}: {problem}", nearest(q, d, t))

    def __str__(self) -> str:
        return f"GFIIC q={self.order} d={self.dim} t={self.errors}"

    @property
    def sectors(self) -> int:
        return int(self.order**self.dim)

    @property
    def cells(self) -> int:
        return self.weight * self.order

    @property
    def weight(self) -> int:
        return (self.dim - 1) * self.errors + 1

    @property
    def span(self) -> int:
        return self.sectors // self.order

    def vectors(self) -> list[tuple[int, ...]]:
        """One per column. More errors only append columns, which is the modular structure."""
        return independent_vectors(self.order, self.dim)[: self.weight]

    def membership(self) -> Numbers:
        gf = field(self.order)
        table = np.empty((self.weight, self.sectors), np.int64)
        for column, vector in enumerate(self.vectors()):
            projection = np.zeros(1, np.uint8)
            for entry in vector:
                projection = gf.add[projection[:, None], gf.multiply[entry]].ravel()
            table[column] = projection
            table[column] += column * self.order
        return table
