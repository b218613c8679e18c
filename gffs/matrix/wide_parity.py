"""The section `wide`: digest parity that the stripes of a zone share (see docs/format.md).

It stands outside the seal, so whatever it gives is a guess, for the cells to judge.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from gffs.codes.code import Mask
from gffs.codes.shiftxor import Bytes
from gffs.codes.wide import PACKETS, WideCode, WideEncoder
from gffs.errors import InputError
from gffs.matrix.hashing import Hasher
from gffs.matrix.layout import Layout
from gffs.matrix.parameters import Parameters
from gffs.matrix.sections.directory import CHECK, FRAGMENT, Section
from gffs.matrix.sections.reader import SectionReader

NAME = "wide"

BY_SIZE = 0
"""In the place of a setting: the default one, which depends on the size of the image."""

_SECTORS_A_SYMBOL = 160  # of each packet, by default: a large matrix then stays under 0.5%
# An accident does not shrink with the disk, so a smaller image gets the parity of this size, but
# at most so many times its share. With 512-byte sectors and SHA-256 these are 8 MiB and 1.6%.
FLOOR_SIZE = 6827 << 20
_FLOOR_TIMES = 13.65
_FLOOR_MATRIX_SHARE = 0.02
_USUAL_NOTES = 1024
_ZONE_STRIPES = 64
_ZONE_SYMBOLS = 1 << 20  # a zone is decoded in memory, so richer parity gets shorter zones


def _highest_setting(parameters: Parameters) -> int:
    """Three equations for two sectors give back every digest, so more would add nothing."""
    return max(1, parameters.stripe_sectors // 2)


def default_setting(parameters: Parameters, size: int) -> int:
    """The floor never takes a matrix past 2% of its image."""
    usual = parameters.stripe_sectors / _SECTORS_A_SYMBOL
    floor = 0.0
    if size:
        room = _FLOOR_MATRIX_SHARE * size - Layout(parameters, size, _USUAL_NOTES).matrix_size
        stripes = size / (parameters.stripe_sectors * parameters.sector_size)
        fitting = room * FRAGMENT / (FRAGMENT + CHECK) / stripes / PACKETS / parameters.hash_size
        floor = min(usual * min(FLOOR_SIZE / size, _FLOOR_TIMES), fitting)
    return min(max(1, int(usual), int(floor)), _highest_setting(parameters))


def for_size(parameters: Parameters, size: int, settings: Mapping[str, int]) -> dict[str, int]:
    if settings.get(NAME) == BY_SIZE:
        return {**settings, NAME: default_setting(parameters, size)}
    return dict(settings)


def planned(parameters: Parameters, size: int, settings: Mapping[str, int]) -> tuple[Section, ...]:
    """The sections that a new matrix will have, for their size."""
    is_there = NAME in settings and size
    return (
        (Zones(Layout(parameters, size), for_size(parameters, size, settings)[NAME]).section(),)
        if is_there
        else ()
    )


def settings_for(parameters: Parameters, percent: float | None = None) -> dict[str, int]:
    """The derived sections of a new matrix, with wide parity of `percent` of the image."""
    if percent is not None and not 0 <= percent <= 100:
        raise InputError(f"wide parity cannot take {percent:g}% of the image; use 0 to 100")
    if percent and parameters.mode == "direct":
        raise InputError("direct cells cannot judge what wide parity gives; use rehash mode")
    if percent and not parameters.digest_parity:
        raise InputError("wide parity is part of the digest parity; ask for both or for neither")
    if percent == 0 or parameters.mode == "direct" or not parameters.digest_parity:
        return {}
    if percent is None:
        return {NAME: BY_SIZE}
    stripe_bytes = parameters.stripe_sectors * parameters.sector_size
    symbols = stripe_bytes * percent / 100 / PACKETS / parameters.hash_size
    return {NAME: min(max(1, int(symbols)), _highest_setting(parameters))}


@dataclass(frozen=True)
class Zones:
    """How an image is cut into zones. `setting` is the symbols of a packet for each stripe."""

    layout: Layout
    setting: int

    @classmethod
    def of(cls, layout: Layout) -> Self | None:
        """None without wide parity, or if its entry in the header makes no sense."""
        parameters = layout.parameters
        section = next((each for each in layout.sections if each.name == NAME), None)
        if section is None or not 0 < section.setting <= _highest_setting(parameters):
            return None
        zones = cls(layout, section.setting)
        is_usable = parameters.digest_parity and parameters.mode != "direct" and layout.stripes
        return zones if is_usable and zones.section().length == section.length else None

    @property
    def zone_stripes(self) -> int:
        return max(1, min(_ZONE_STRIPES, _ZONE_SYMBOLS // (PACKETS * self.setting)))

    @property
    def whole_code(self) -> WideCode:
        sectors = self.zone_stripes * self.layout.parameters.stripe_sectors
        return WideCode(sectors, sectors, self.zone_stripes * self.setting)

    def zone_of(self, stripe: int) -> int:
        return stripe // self.zone_stripes

    def stripes(self, zone: int) -> range:
        return range(self.layout.stripes)[zone * self.zone_stripes :][: self.zone_stripes]

    def sectors(self, zone: int) -> range:
        whole = self.whole_code.size
        return range(self.layout.sectors)[zone * whole :][:whole]

    def code(self, zone: int) -> WideCode:
        whole = self.whole_code
        return WideCode(len(self.sectors(zone)), whole.size, whole.period)

    def _content_of(self, zone: int) -> range:
        width = self.layout.parameters.hash_size
        start = zone * self.whole_code.symbols * width
        return range(start, start + self.code(zone).symbols * width)

    def section(self) -> Section:
        """Its entry in the directory, but for the digest."""
        last = self.zone_of(max(0, self.layout.stripes - 1))
        return Section(NAME, self._content_of(last).stop, setting=self.setting)

    def load(self, sections: SectionReader, zone: int) -> tuple[Bytes, Mask]:
        """A zone's packets, and which of their symbols lie on fragments that pass their check."""
        section, where = sections.get(NAME), self._content_of(zone)
        assert section is not None
        content, sound = sections.read(section, where.start, where.stop)
        width = self.layout.parameters.hash_size
        starts = np.arange(0, len(where), width) + where.start % FRAGMENT
        usable = sound[starts // FRAGMENT] & sound[(starts + width - 1) // FRAGMENT]
        return content.reshape(-1, width), usable


class WideParityMaker:
    """A SectionMaker. It holds the packets of one zone."""

    def __init__(self, hasher: Hasher, setting: int) -> None:
        parameters = hasher.parameters
        if not 0 < setting <= _highest_setting(parameters):
            raise InputError(f"wide parity of {setting:,} symbols a stripe is absurd; seal anew")
        self._blank = hasher.zero_digest
        self._stripe = parameters.stripe_sectors
        self._whole = Zones(Layout(parameters, 0), setting).whole_code
        self._added = 0
        self._encoder: WideEncoder | None = None

    def add(self, digests: Bytes | None) -> Iterable[bytes]:
        if digests is not None:
            self._encoder = self._encoder or WideEncoder(self._code(digests), self._blank)
            self._encoder.add(self._added, digests)
        self._added += self._stripe if digests is None else len(digests)
        return self.finish() if self._added == self._whole.size else ()

    def _code(self, digests: Bytes) -> WideCode:
        """That of a whole zone while the length is open. A short one is quicker to fill."""
        if len(digests) < self._stripe:
            return self._cut(self._added + len(digests))
        return self._whole

    def _cut(self, sectors: int) -> WideCode:
        return WideCode(sectors, self._whole.size, self._whole.period)

    def finish(self) -> Iterable[bytes]:
        code, encoder = self._cut(self._added), self._encoder
        self._added, self._encoder = 0, None
        if encoder is None:
            return [bytes(code.symbols * len(self._blank))]
        return [encoder.packets(code).tobytes()]
