"""The volume descriptors of a session. It follows ECMA-119, section 8, Joliet and El Torito."""

from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.structs import StructLayout

SECTOR = 2048
SYSTEM_AREA = 16 * SECTOR
BOOT_RECORD, PRIMARY, SUPPLEMENTARY, TERMINATOR = 0, 1, 2, 255
_KNOWN_TYPES = BOOT_RECORD, PRIMARY, SUPPLEMENTARY, TERMINATOR
CD001 = b"CD001"
_UDF_IDENTIFIERS = b"BEA01", b"NSR02", b"NSR03", b"TEA01"
_MOST_DESCRIPTORS = 64


class VolumeDescriptor(NamedTuple):
    VolumeDescriptorType: Annotated[int, 0, "B"]
    StandardIdentifier: Annotated[bytes, 1, "5s"]
    VolumeIdentifier: Annotated[bytes, 40, "32s"]
    VolumeSpaceSize: Annotated[int, 80, "I"]
    EscapeSequences: Annotated[bytes, 88, "2s"]
    VolumeSetSize: Annotated[int, 120, "H"]
    VolumeSequenceNumber: Annotated[int, 124, "H"]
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
        self.problem: Unreadable | None = None
        """Why the session may have a hierarchy that none of these leads to."""
        self.has_udf = is_terminated = follows_lost = False
        for at in range(start, device.size, SECTOR)[:_MOST_DESCRIPTORS]:
            descriptor = DESCRIPTOR.peek(device, at)
            is_lost = device.is_lost(at, at + DESCRIPTOR.size)
            if descriptor.StandardIdentifier in _UDF_IDENTIFIERS:
                self.has_udf = is_terminated = True
            elif descriptor.StandardIdentifier != CD001 and not is_lost:
                if is_terminated or device.peek(at + SECTOR + 1, len(CD001)) != CD001:
                    break
                self.problem = Malformed(f"its volume descriptor at byte {at:,} is invalid")
                continue
            if not is_terminated:
                self.has_gap |= follows_lost
                is_terminated = descriptor.VolumeDescriptorType == TERMINATOR
                if not is_lost:
                    self.proven[at] = descriptor
            # One lost sector after the terminator is too few for the descriptors of UDF.
            if not (is_lost and is_terminated) or follows_lost:
                self.stop = at + SECTOR
            follows_lost = is_lost
        for each in self.proven.values():
            if (type_ := each.VolumeDescriptorType) not in _KNOWN_TYPES:
                self.problem = Unsupported(f"it has a volume descriptor of type {type_}")
        if self.has_gap:
            self.problem = Unproven("sectors of its volume descriptors")

    def of_type(self, type_: int) -> dict[int, VolumeDescriptor]:
        return {at: each for at, each in self.proven.items() if each.VolumeDescriptorType == type_}


def is_high_sierra(device: Device, at: int) -> bool:
    """The forerunner of ISO 9660 starts each descriptor with its own address."""
    return device.peek(at + 8, 7)[1:] == b"CDROM\1"
