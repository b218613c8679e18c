"""The volume descriptors of a session. It follows ECMA-119, section 8, Joliet and El Torito."""

from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.structs import StructLayout

SECTOR = 2048
SYSTEM_AREA = 16 * SECTOR
BOOT_RECORD, PRIMARY, SUPPLEMENTARY, TERMINATOR = 0, 1, 2, 255
CD001 = b"CD001"
_UDF_IDENTIFIERS = b"BEA01", b"NSR02", b"NSR03", b"TEA01"
_MOST_DESCRIPTORS = 64
_SEARCHED_AT_ONCE = 1 << 20


class VolumeDescriptor(NamedTuple):
    VolumeDescriptorType: Annotated[int, 0, "B"]
    StandardIdentifier: Annotated[bytes, 1, "5s"]
    BootCatalogPointer: Annotated[int, 71, "I"]  # only in a boot record
    VolumeSpaceSize: Annotated[int, 80, "I"]
    EscapeSequences: Annotated[bytes, 88, "2s"]
    LogicalBlockSize: Annotated[int, 128, "H"]
    PathTableSize: Annotated[int, 132, "I"]
    TypeLPathTable: Annotated[int, 140, "I"]
    OptionalTypeLPathTable: Annotated[int, 144, "I"]
    TypeMPathTable: Annotated[bytes, 148, "4s"]  # big-endian, as is the next
    OptionalTypeMPathTable: Annotated[bytes, 152, "4s"]
    RootDirectoryRecord: Annotated[bytes, 156, "34s"]


DESCRIPTOR = StructLayout(VolumeDescriptor, "<")


class DescriptorSet:
    """The descriptors from `start` on, as far as they are proven."""

    def __init__(self, device: Device, start: int) -> None:
        self.start = self.stop = start
        self.proven: dict[int, VolumeDescriptor] = {}
        self.has_gap = False
        """A descriptor is lost that need not be the terminator."""
        self.has_udf = is_terminated = follows_lost = False
        for at in range(start, device.size, SECTOR)[:_MOST_DESCRIPTORS]:
            descriptor = DESCRIPTOR.peek(device, at)
            is_lost = device.is_lost(at, at + DESCRIPTOR.size)
            if descriptor.StandardIdentifier in _UDF_IDENTIFIERS:
                self.has_udf = is_terminated = True
            elif descriptor.StandardIdentifier != CD001 and not is_lost:
                break
            if not is_terminated:
                self.has_gap |= follows_lost
                is_terminated = descriptor.VolumeDescriptorType == TERMINATOR
                if not is_lost:
                    self.proven[at] = descriptor
            # One lost sector after the terminator is too few for the descriptors of UDF.
            if not (is_lost and is_terminated) or follows_lost:
                self.stop = at + SECTOR
            follows_lost = is_lost

    def of_type(self, type_: int) -> dict[int, VolumeDescriptor]:
        return {at: each for at, each in self.proven.items() if each.VolumeDescriptorType == type_}


def find_session(device: Device, start: int) -> int | None:
    """Where the next descriptors begin. If the first is lost, the one after it gives it away."""
    for first in range(start + -start % SECTOR, device.size, _SEARCHED_AT_ONCE):
        data = device.peek(first, _SEARCHED_AT_ONCE)
        for at in range(first, first + len(data), SECTOR):
            if data.startswith(CD001, at - first + 1):
                if data[at - first] == PRIMARY:
                    return at
                if device.is_lost(at - SECTOR, at - SECTOR + DESCRIPTOR.size):
                    return at - SECTOR
    return None
