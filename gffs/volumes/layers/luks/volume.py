"""A LUKS volume as a layer."""

from gffs.volumes.device import Device
from gffs.volumes.errors import Unsupported
from gffs.volumes.interface import Format, Layer
from gffs.volumes.options import VolumeOptions


def _matches(device: Device, at: int) -> bool:
    return device.peek(at, 6) == b"LUKS\xba\xbe"


def _split(device: Device, options: VolumeOptions) -> Layer:
    raise Unsupported("it holds LUKS, which gffs cannot read")


FORMAT = Format("LUKS", (0, 512), _matches, split=_split)
