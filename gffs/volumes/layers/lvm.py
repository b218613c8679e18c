"""The linear logical volumes of one LVM physical volume.

It follows `lib/format_text/layout.h` and `lib/label/label.h` of LVM2.
"""

import re
from collections.abc import Iterator
from itertools import takewhile
from typing import Annotated, Any, NamedTuple

from gffs.intervals import Intervals
from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Malformed, Unreadable, Unsupported, chain_deferring_errors
from gffs.volumes.interface import Format, Layer, Part, Structure, name_text
from gffs.volumes.structs import StructLayout

_SECTOR = 512
_LABEL_SECTORS = 4
_LARGEST_TEXT = 16 << 20
_TOKEN = re.compile(r'#[^\n]*|"((?:[^"\\]|\\.)*)"|([^\s=,\[\]{}"#]+|[=\[\]{}])', re.DOTALL)

Section = dict[str, Any]


class LabelHeader(NamedTuple):
    offset_xl: Annotated[int, 20, "I"]


class PvHeader(NamedTuple):
    pv_uuid: Annotated[bytes, 0, "32s"]
    device_size_xl: Annotated[int, 32, "Q"]


class DiskLocation(NamedTuple):
    offset: Annotated[int, 0, "Q"]
    size: Annotated[int, 8, "Q"]


class MdaHeader(NamedTuple):
    """With its first `raw_locn`, which says where the text in force lies."""

    offset: Annotated[int, 40, "Q"]
    size: Annotated[int, 48, "Q"]


_LABEL, _PV = StructLayout(LabelHeader, "<"), StructLayout(PvHeader, "<")
_AREA, _MDA = StructLayout(DiskLocation, "<"), StructLayout(MdaHeader, "<")


def _find_label(device: Device) -> int | None:
    sectors = range(0, _LABEL_SECTORS * _SECTOR, _SECTOR)
    return next((at for at in sectors if device.peek(at, 8) == b"LABELONE"), None)


def parse(text: str) -> Section:
    """LVM's configuration language. Every value is a text, a list of texts or a section."""
    stack: list[Section] = [{}]
    name, values, is_value = "", None, False
    for token in _TOKEN.finditer(text):
        word, value = token[2], token[1] if token[2] is None else token[2]
        if word == "{":
            stack.append(stack[-1].setdefault(name, {}))
        elif word == "}":
            stack = stack[:-1] or stack
        elif word in ("[", "]"):
            values, is_value = stack[-1].setdefault(name, []) if word == "[" else None, False
        elif word == "=" or value is None:
            is_value = is_value or word == "="
        elif values is not None:
            values.append(value)
        elif is_value:
            stack[-1][name], is_value = value, False
        else:
            name = value
    return stack[0]


class Lvm(Layer):
    """A physical volume, with the latest description of its group."""

    def __init__(self, device: Device) -> None:
        self._device, at = device, _find_label(device) or 0
        sector = device.read(at, _SECTOR)
        header_at = _LABEL.parse(sector).offset_xl
        places = range(header_at + _PV.size, _SECTOR - _AREA.size + 1, _AREA.size)
        # The data areas come first, and then the metadata areas. An empty entry ends each list.
        areas = [_AREA.parse(sector, each) for each in places]
        after_data = areas[areas.index(DiskLocation(0, 0)) + 1 :]
        self._areas = list(takewhile(lambda area: area.offset, after_data))
        self._group = self._read_group()
        pv_uuid = _PV.parse(sector, header_at).pv_uuid.decode("latin-1")
        physical = self._group["physical_volumes"].items()
        self._name, own = next((n, v) for n, v in physical if v["id"].replace("-", "") == pv_uuid)
        self._unit = int(self._group["extent_size"]) * _SECTOR
        self._start = int(own["pe_start"]) * _SECTOR

    def _read_group(self) -> Section:
        """A second metadata area, at the end of the volume, is a spare copy."""
        for group in chain_deferring_errors(map(self._groups_in, self._areas)):
            return group
        raise Unsupported("it holds no description of a volume group")

    def _groups_in(self, area: DiskLocation) -> Iterator[Section]:
        device, header = self._device, _MDA.read(self._device, area.offset)
        if 0 < header.size <= min(area.size, _LARGEST_TEXT):
            first = min(header.size, area.size - header.offset)  # the area is a ring
            text = device.read(area.offset + header.offset, first)
            text += device.read(area.offset + _SECTOR, header.size - first)
            yield from (each for each in parse(name_text(text)).values() if isinstance(each, dict))

    def structures(self) -> Iterator[Structure]:
        areas = ((area.offset, area.offset + area.size) for area in self._areas)
        yield Structure("LVM metadata", Intervals.of([(0, _LABEL_SECTORS * _SECTOR), *areas]))

    def _extents(self, volume: Section) -> list[Extent]:
        extents = []
        for segment in (each for each in volume.values() if isinstance(each, dict)):
            if segment["type"] != "striped" or segment["stripe_count"] != "1":
                raise Unsupported(f"it is no linear volume, but of the type {segment['type']}")
            if segment["stripes"][0] != self._name:
                raise Unsupported("it lies on another physical volume, or a part of it does")
            offset, count = int(segment["start_extent"]), int(segment["extent_count"])
            place = self._start + int(segment["stripes"][1]) * self._unit
            extents.append((offset * self._unit, place, count * self._unit))
        extents.sort()
        if [each[0] for each in extents] != [0, *(a + n for a, _, n in extents[:-1])]:
            raise Malformed("its segments have a gap")
        return extents

    def parts(self) -> Iterator[Part]:
        for name, volume in self._group.get("logical_volumes", {}).items():
            try:
                extents = self._extents(volume)
                yield Part(name, self._device.part(extents, sum(n for _, _, n in extents)))
            except Unreadable as error:
                yield Part(name, None, problem=error)

    def free(self, among: Intervals) -> Intervals:
        try:
            volumes = map(self._extents, self._group.get("logical_volumes", {}).values())
            used = Intervals.of((at, at + n) for extents in volumes for _, at, n in extents)
        except Unreadable:
            return Intervals()
        return among.cut(self._start, self._device.size) - used


def _matches(device: Device, _: int) -> bool:
    return _find_label(device) is not None


FORMAT = Format("LVM", (0, _LABEL_SECTORS * _SECTOR), _matches, split=Lvm)
