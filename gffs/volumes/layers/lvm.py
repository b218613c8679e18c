"""The linear logical volumes of one LVM physical volume."""

import re
import struct
from collections.abc import Iterator
from typing import Any

from gffs.intervals import Intervals
from gffs.volumes.device import Device, Extent
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.interface import Format, Layer, Part, name_text

_SECTOR = 512
_LARGEST_TEXT = 16 << 20
_TOKEN = re.compile(r'#[^\n]*|"((?:[^"\\]|\\.)*)"|([^\s=,\[\]{}"#]+|[=\[\]{}])', re.DOTALL)

Section = dict[str, Any]


def _label(device: Device) -> int | None:
    sectors = range(0, 4 * _SECTOR, _SECTOR)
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
        self._device, label = device, _label(device) or 0
        header = device.read(label, _SECTOR)
        start = int.from_bytes(header[20:24], "little")
        areas = list(struct.iter_unpack("<2Q", header[start + 40 :][: (472 - start) // 16 * 16]))
        area, size = areas[areas.index((0, 0)) + 1]
        at, length = device.unpack("<40x2Q", area) if area else (0, 0)
        if not 0 < length <= min(size, _LARGEST_TEXT):
            raise Unsupported("it holds no description of a volume group")
        first = min(length, size - at)  # the area is a ring
        text = name_text(
            device.read(area + at, first) + device.read(area + _SECTOR, length - first)
        )
        self._group: Section = next(each for each in parse(text).values() if isinstance(each, dict))
        identity = header[start : start + 32].decode("latin-1")
        physical = self._group["physical_volumes"].items()
        self._name, own = next((n, v) for n, v in physical if v["id"].replace("-", "") == identity)
        self._unit = int(self._group["extent_size"]) * _SECTOR
        self._start = int(own["pe_start"]) * _SECTOR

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


FORMAT = Format("LVM", (0, 4 * _SECTOR), lambda device, _: _label(device) is not None, split=Lvm)
