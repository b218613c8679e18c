"""The disk in a qcow2, VMDK, VHD, VHDX, VDI or DMG file."""

from contextlib import suppress

from gffs.errors import InputError, warn
from gffs.intervals import Intervals
from gffs.sources.containers import VIRTUAL_NAMES
from gffs.sources.locations import shown
from gffs.sources.source import Flaws, Missing, Original, ReadError, Source, Unreadable
from gffs.sources.urls import local_path
from gffs.sources.virtual.chain import read_chain
from gffs.sources.virtual.dmg import CONVERT_IT
from gffs.sources.virtual.layer import EXPORT_IT, USE_A_SOUND_COPY, Refused
from gffs.sources.virtual.nbd import ReadFailed
from gffs.sources.virtual.qemu import Allocation, Qemu, Rejected, require_qemu
from gffs.sources.virtual.tables import LARGEST_DISK, SECTOR
from gffs.text import counted

KIND = "virtual disk"
_CHUNKS_TRIED = 8


class VirtualDisk(Source):
    """If qemu cannot open the disk, all its bytes are missing, and a flaw says why.

    Opening one warns of nothing, since the caller may only be trying it. `require_whole` and `fit`
    give the warnings.
    """

    flaws: Flaws

    def __init__(self, location: str, format_: str, uncached: bool = False) -> None:
        self.name, self.first_file, self.flaws = shown(location), location, Flaws()
        if (path := local_path(location)) is None:
            raise InputError(f"{self.name}: a virtual disk is read from local files; download it")
        require_qemu(self.name)
        self._layers = layers = read_chain(path, format_, uncached)
        parts = {file.name: file for layer in layers for file in (layer.file, *layer.files)}
        self._set_parts(parts.values())
        self.files = [path, *parts]
        self.kind = f"{KIND}, {VIRTUAL_NAMES[format_]}"
        if len(parts) > 1:
            self.kind += f" in {counted(len(parts), 'file')}"
        if snapshots := sum(layer.snapshots for layer in layers):
            self.kind += f", without its {counted(snapshots, 'internal snapshot')}"
        self._notices = [notice for layer in layers for notice in layer.notices]
        self.size, self._lost, self._allocated = 0, Intervals(), ~Intervals()
        self._qemu = self._start_qemu()
        if self._qemu:
            try:
                self._check_compressions(self._qemu)
                self._map(self._qemu.size, self._qemu.allocations())
            except BaseException:
                self.close()
                raise
        for layer in layers:
            for flaw in layer.flaws:
                self.flaws.add(*flaw)

    def _start_qemu(self) -> Qemu | None:
        top = self._layers[0]
        if not top.is_readable:
            return None
        try:
            return Qemu(self.name, self._layers)
        except Rejected as error:
            for layer in self._layers:
                if layer.refusal_if_rejected:
                    raise layer.refusal_if_rejected from None
            top.add_flaw(f"qemu cannot open it ({error})", f"use a sound copy, or {EXPORT_IT}")
            return None

    def _check_compressions(self, qemu: Qemu) -> None:
        """A qemu that lacks a decompressor opens the file, and fails each read of such a chunk."""
        top = self._layers[0]
        for compression, offsets in top.optional_compressions.items():
            if not any(_can_read(qemu, offset) for offset in offsets[:_CHUNKS_TRIED]):
                problem = f"it is compressed with {compression}, which this qemu cannot decompress"
                raise Refused(top.file, problem, CONVERT_IT)

    def _map(self, served: int, allocations: list[Allocation]) -> None:
        """Finds the size, the holes and the lost bytes, given the size that qemu serves."""
        top = self._layers[0]
        self.size = top.size or served
        if served != self.size + top.slack and not top.flaws:
            top.add_flaw(
                f"its header gives the disk {self.size:,} bytes, and qemu reads {served:,}",
                EXPORT_IT,
            )
        self._lost = Intervals([served], [self.size])
        for depth, layer in enumerate(self._layers):
            if layer.lost:
                lost = Intervals.of(
                    (start, min(stop, LARGEST_DISK))
                    for start, stop in layer.lost
                    if start < self.size
                )
                overridden = Intervals.of((a.start, a.stop) for a in allocations if a.depth < depth)
                self._lost |= lost - overridden
        zeros = Intervals.of((a.start, a.stop) for a in allocations if a.is_zero)
        self._allocated = (~zeros | self._lost).cut(0, LARGEST_DISK)

    def _give_notices(self) -> None:
        while self._notices:
            warn(self._notices.pop(0))

    def fit(self, original: Original) -> None:
        if self._qemu is None:
            self.size, self._lost = original.size, Intervals([0], [original.size])
        elif original.size == self.size + self._layers[0].slack == self._qemu.size:
            self.size = original.size  # gffs 1.1 sealed the slack too
        if original.size == self._layers[0].geometry_size and original.size < self.size:
            warn(
                f"{self.name}: its disk is longer than what was sealed; the matrix ends where the "
                f"geometry of this VHD does, and does not cover the last "
                f"{self.size - original.size:,} bytes; seal it again to cover them"
            )
        if original.size != self.size:
            return  # the matrix may well be that of the file, and this reading only a trial
        self._give_notices()
        for layer in self._layers:
            for file, problem in layer.doubts:
                warn(f"{file}: {problem}")

    def require_whole(self) -> None:
        for layer in self._layers:
            layer.flaws.require_none(USE_A_SOUND_COPY)
            layer.doubts.require_none(USE_A_SOUND_COPY)
        self._give_notices()

    def gaps(self, size: int) -> list[range]:
        return [range(*gap) for gap in self._lost.cut(0, min(size, self.size))] + super().gaps(size)

    def is_hole(self, offset: int, length: int) -> bool:
        return not self._allocated.touches(offset, offset + length)

    def read_into(self, offset: int, out: memoryview) -> None:
        self._require_within(offset, out)
        for gap in self._lost.within(offset, offset + len(out)):
            raise Missing(self.name, range(*gap))
        if self._qemu is None or self.is_hole(offset, len(out)):
            out[:] = bytes(len(out))
            return
        try:
            self._qemu.read_into(offset, out)
        except ReadFailed:
            with suppress(ReadError):  # this raises an Outage if the storage as a whole is gone
                self.parts[0].read(0, 1)
            raise Unreadable(self.name, "qemu gives an error there") from None

    def close(self) -> None:
        if self._qemu:
            self._qemu.close()


def _can_read(qemu: Qemu, offset: int) -> bool:
    try:
        qemu.read_into(offset, memoryview(bytearray(SECTOR)))
    except ReadFailed:
        return False
    return True
