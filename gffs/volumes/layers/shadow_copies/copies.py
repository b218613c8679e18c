"""The shadow copies of a volume as devices: the live volume, with its stores applied in turn."""

from collections.abc import Iterator
from dataclasses import dataclass

from gffs.intervals import END, Intervals
from gffs.text import exact_time_text
from gffs.volumes.decryption import widened
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable, Unsupported, parsing
from gffs.volumes.extent_table import ExtentTable
from gffs.volumes.filesystems.ntfs.nodes import unix_time
from gffs.volumes.interface import Caveat
from gffs.volumes.layers.shadow_copies.catalog import Catalog, read_catalog
from gffs.volumes.layers.shadow_copies.store import Store, read_store

_MOST_EXTENTS = 1 << 24  # of all copies of a volume, at 24 bytes each


class CopyDevice(Device):
    """One shadow copy, byte for byte as libvshadow gives it."""

    def __init__(self, volume: Device, table: ExtentTable, size: int, blank: Intervals) -> None:
        zeros = blank | table.leading_to(volume.zeros)
        self._table = table.through(ExtentTable.of(volume.extents))
        super().__init__(volume.storage, self._table, size, volume.decryptions, zeros)
        self.missing = Intervals([0], [size]) - self._table.covered - zeros
        """What would lie outside the volume, as when that is cut short."""

    def depending_on(self, sources: Intervals) -> Intervals:
        return self._table.leading_to(widened(sources, self.decryptions))


@dataclass(frozen=True)
class ShadowCopy:
    name: str
    remark: Caveat
    device: CopyDevice | Unreadable
    unpreserved: Intervals
    """What the device has there is not what the volume had then. It is zeros in the newest copy,
    and in an older one whatever was written later."""


def remarks_on_count(volume: Device) -> tuple[Caveat, ...]:
    """For a volume whose copies are not asked for. It reads the catalog and nothing else."""
    try:
        with parsing():
            count = len(read_catalog(volume).copies)
    except Unreadable as error:
        text = f"any shadow copies that it has could not be counted, since {error}"
        return (Caveat(text, is_gap=False),)
    copies = "1 shadow copy" if count == 1 else f"{count} shadow copies"
    return (Caveat(f"it has {copies}, which --shadow-copies reads", is_gap=False),) if count else ()


def shadow_copies(volume: Device) -> list[ShadowCopy]:
    """Oldest first. It raises if they cannot be numbered."""
    catalog, copies = read_catalog(volume), list[ShadowCopy]()
    states, problem = _states(volume, catalog), None
    for number in range(len(catalog.copies), 0, -1):
        time = exact_time_text(unix_time(catalog.copies[number - 1].creation_time))
        remark = Caveat(f"it is a shadow copy made at {time}", is_gap=False)
        if problem is None:
            try:
                with parsing():
                    copies.append(ShadowCopy(f"shadow{number}", remark, *next(states)))
            except Unreadable as error:
                problem = error
        if problem:  # each copy depends on the stores of all later ones
            copies.append(ShadowCopy(f"shadow{number}", remark, problem, Intervals()))
    return copies[::-1]


def _states(volume: Device, catalog: Catalog) -> Iterator[tuple[CopyDevice, Intervals]]:
    """Each copy's device and what it does not preserve, newest first."""
    table = ExtentTable.identity(Intervals([0], [END]))
    unpreserved, extents = Intervals(), 0
    for number in range(len(catalog.copies), 0, -1):
        store = _store(volume, catalog, number)
        saved, overlaid = store.copied.covered | store.forwarded.covered, store.overlays.covered
        table = ExtentTable.joined(
            store.copied, store.forwarded.through(table), table.within(~saved)
        )
        unpreserved = (
            ((unpreserved | store.unused) - saved)
            | store.forwarded.leading_to(unpreserved)
            | store.moved_back
        )
        if (extents := extents + len(table) + len(unpreserved)) > _MOST_EXTENTS:
            raise Unsupported(f"it and the later copies have over {_MOST_EXTENTS:,} extents")
        size = min(catalog.copies[number - 1].volume_size, volume.size)
        whole, blank = Intervals([0], [size]), Intervals()
        if number == len(catalog.copies):
            blank = (store.unused & whole) - saved - store.targets - overlaid
        shown = table.within(whole - blank - overlaid)
        shown = ExtentTable.joined(shown, store.overlays.within(whole))
        yield CopyDevice(volume, shown, size, blank), (unpreserved & whole) - overlaid


def _store(volume: Device, catalog: Catalog, number: int) -> Store:
    """Raises also if it is not known to come next, going back in time."""
    name, (*older, copy) = f"shadow{number}", catalog.copies[:number]
    if catalog.stores.keys() - {each.store_identifier for each in catalog.copies}:
        raise Unsupported(
            "the catalog also lists a store without its shadow copy, perhaps of another volume"
        )
    for each in older:
        if each.sequence_number > copy.sequence_number or (
            (each.sequence_number, each.creation_time) == (copy.sequence_number, copy.creation_time)
        ):
            raise Unsupported(f"the time and the sequence number of {name} leave its order open")
    if (entry := catalog.stores.get(copy.store_identifier)) is None:
        raise Unsupported(f"the store of {name} is kept on another volume")
    if not 0 < copy.volume_size < END:
        raise Malformed(f"the catalog gives {name} a size of {copy.volume_size:,} bytes")
    return read_store(volume, entry, copy.volume_size, name)
