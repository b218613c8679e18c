"""The logical volumes of one LVM physical volume. Only the linear ones are read."""

from collections.abc import Iterator

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import HoldsNoFiles, Malformed, Unreadable, Unsupported, parsing
from gffs.volumes.extents import Extent
from gffs.volumes.interface import Format, Layer, Part, Structure
from gffs.volumes.layers.lvm_metadata import LABELS_END, SECTOR, find_label, read_group, read_label
from gffs.volumes.layers.lvm_text import Section, sections

_PLAIN_STATUS = frozenset(
    {"READ", "WRITE", "WRITE_LOCKED", "VISIBLE", "FIXED_MINOR", "LOCKED"}
    | {"ACTIVATION_SKIP", "NOAUTOACTIVATE"}
)
"""LVM too refuses an unknown flag in `status`, and ignores one in `flags`."""

_SUB_VOLUME_KEYS = (
    *("stripes", "mirrors", "mirror_log", "raids", "raid0_lvs", "metadata", "pool", "data"),
    *("cache_pool", "origin", "writecache", "meta_dev"),
)
"""The settings of a segment that name the hidden volumes beneath it."""


class Lvm(Layer):
    """A physical volume, with the latest description of its group."""

    def __init__(self, device: Device) -> None:
        self._device, label = device, read_label(device)
        self._areas, group = label.metadata_areas, read_group(device, label)
        physical = group["physical_volumes"]
        names = [
            name for name, pv in physical.items() if pv["id"].replace("-", "") == label.pv_uuid
        ]
        if not names:
            raise Malformed("the volume group that it describes does not contain it")
        self._name, self._unit = names[0], int(group["extent_size"]) * SECTOR
        self._start = int(physical[self._name]["pe_start"]) * SECTOR
        self._volumes: dict[str, Section] = {}
        self._refusals: dict[str, str] = {}
        self._parents: dict[str, str] = {}
        for name, volume in group.get("logical_volumes", {}).items():
            if snapshots := [each for each in sections(volume) if each.get("type") == "snapshot"]:
                self._note_snapshot(snapshots[0])  # it only links two other volumes
                continue
            self._volumes[name] = volume
            self._parents.update(dict.fromkeys(_sub_volumes(volume), name))

    def _note_snapshot(self, segment: Section) -> None:
        """An origin has all its own data, until a snapshot is merged into it."""
        origin, store = segment["origin"], segment.get("cow_store") or segment["merging_store"]
        self._refusals[store] = f"it is an LVM snapshot of {origin}, which gffs cannot read"
        if "merging_store" in segment:
            self._refusals[origin] = f"the LVM snapshot {store} is being merged into it"

    def structures(self) -> Iterator[Structure]:
        areas = ((area.offset, area.offset + area.size) for area in self._areas)
        yield Structure("LVM metadata", Intervals.of([(0, LABELS_END), *areas]))

    def _extents(self, volume: Section) -> list[Extent]:
        extents = []
        for segment in sections(volume):
            if segment["type"] != "striped" or segment["stripe_count"] != "1":
                raise Unsupported(f"it is no linear volume, but of the type {segment['type']}")
            if (beneath := segment["stripes"][0]) != self._name:
                if beneath in self._volumes:
                    raise Unsupported(f"a part of it lies in the volume {beneath}")
                raise Unsupported("it lies on another physical volume, or a part of it does")
            offset, count = int(segment["start_extent"]), int(segment["extent_count"])
            place = self._start + int(segment["stripes"][1]) * self._unit
            extents.append((offset * self._unit, place, count * self._unit))
        extents.sort()
        if [each[0] for each in extents] != [0, *(a + n for a, _, n in extents[:-1])]:
            raise Malformed("its segments have a gap")
        return extents

    def parts(self) -> Iterator[Part]:
        if not self._volumes:
            raise HoldsNoFiles("its LVM volume group has no logical volumes")
        for name, volume in self._volumes.items():
            device, problem = None, self._refusal(name, volume)
            try:
                with parsing():
                    extents = self._extents(volume)
                    device = self._device.part(extents, sum(n for _, _, n in extents))
            except Unreadable as error:
                problem = problem or error
            yield Part(name, device, problem=problem)

    def _refusal(self, name: str, volume: Section) -> Unreadable | None:
        """Why it must not be read, even if it is linear."""
        status = set(volume.get("status", ()))
        if name in self._refusals:
            return Unsupported(self._refusals[name])
        if "VISIBLE" not in status:
            if self._parents.get(name, name) != name:
                return HoldsNoFiles(f"it is a hidden part of the volume {self._parents[name]}")
            if name.endswith("_pmspare"):
                return HoldsNoFiles("it is spare room for the metadata of an LVM pool")
            return Unsupported("it is a hidden LVM volume")
        if unknown := sorted(status - _PLAIN_STATUS):
            kinds = {each.get("type") for each in sections(volume)}
            if kinds == {"striped"}:  # or else its type is the better reason
                return Unsupported(f"it has an LVM status that gffs does not know ({unknown[0]})")
        return None

    def free(self, among: Intervals) -> Intervals:
        try:
            volumes = map(self._extents, self._volumes.values())
            used = Intervals.of((at, at + n) for extents in volumes for _, at, n in extents)
        except Unreadable:
            return Intervals()
        return among.cut(self._start, self._device.size) - used


def _sub_volumes(volume: Section) -> Iterator[str]:
    for segment in sections(volume):
        for value in filter(None, map(segment.get, _SUB_VOLUME_KEYS)):
            yield from [value] if isinstance(value, str) else value


def _matches(device: Device, _: int) -> bool:
    return find_label(device) is not None


FORMAT = Format("LVM", (0, LABELS_END), _matches, split=lambda device, _: Lvm(device))
