"""An image in memory as a device, so that a reader can be tested without a worker."""

from gffs.intervals import Intervals
from gffs.volumes.device import Device


class Memory:
    def __init__(self, data, lost=None):
        self.data, self.lost = data, lost or Intervals()

    def salvage(self, offset, length):
        data = bytearray(self.data[offset : offset + length])
        flaws = [(a - offset, b - offset) for a, b in self.lost.within(offset, offset + length)]
        for start, stop in flaws:
            data[start:stop] = bytes(stop - start)
        return bytes(data), flaws


def device_of(data, lost_sectors=()):
    lost = Intervals.of((sector * 512, sector * 512 + 512) for sector in lost_sectors)
    return Device(Memory(data, lost), [(0, 0, len(data))], len(data))
