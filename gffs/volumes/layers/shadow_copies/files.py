"""The NTFS in a shadow copy. It gives nothing out of blocks that the copy does not preserve."""

from collections.abc import Sequence

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unsupported
from gffs.volumes.extents import Extent, Salvaged, locate
from gffs.volumes.filesystems.ntfs.volume import Ntfs
from gffs.volumes.interface import Node, Stream


class _PreservedStorage:
    """A shadow copy, as far as it holds what the volume held."""

    def __init__(self, device: Device, unpreserved: Intervals, missing: Intervals) -> None:
        self._device, self._unpreserved, self._missing = device, unpreserved, missing

    def require(self, start: int, stop: int) -> None:
        if self._unpreserved.touches(start, stop):
            raise Unsupported("it lies in blocks that the shadow copy does not preserve")
        if self._missing.touches(start, stop):
            raise Malformed("the shadow copy keeps a part of it outside the volume")

    def salvage(self, offset: int, length: int, /) -> Salvaged:
        self.require(offset, offset + length)
        return self._device.salvage(offset, length)


class CopiedNtfs(Ntfs):
    is_shadow_copy = True

    def __init__(self, device: Device, unpreserved: Intervals, missing: Intervals) -> None:
        self._preserved = _PreservedStorage(device, unpreserved, missing)
        super().__init__(Device(self._preserved, [(0, 0, device.size)], device.size))

    def node(self, key: int) -> Node:
        node = super().node(key)
        streams = {name: self._checked(each) for name, each in node.streams.items()}
        return node._replace(content=self._checked(node.content), streams=streams)

    def _checked(self, stream: Stream) -> Stream:
        def extents() -> Sequence[Extent]:
            found = stream.extents()
            for _, at, length in found if stream.decode else locate(found, 0, stream.size):
                self._preserved.require(at, at + length)
            return found

        return stream._replace(extents=extents)
