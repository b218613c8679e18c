"""On-disk structures, declared with the names and offsets that their specification gives.

    class Header(NamedTuple):
        Signature: Annotated[bytes, 0, "8s"]
        MyLBA: Annotated[int, 24, "Q"]

    HEADER = StructLayout(Header, "<")
    HEADER.read(device, 512).MyLBA

Each field has its offset and its code for `struct`. Fields that no reader needs are left out.
"""

import struct
from typing import Generic, TypeVar, get_type_hints

import numpy as np
from numpy.typing import NDArray

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed

T = TypeVar("T", bound=tuple[object, ...])

Table = NDArray[np.void]
"""Many structures of one kind. `table["field"]` is a column; bytes are rows of `uint8`."""


class StructLayout(Generic[T]):
    """Parses one kind of structure. `size` reaches to the end of its last declared field."""

    def __init__(self, kind: type[T], byte_order: str) -> None:
        self._kind = kind
        self.offsets: dict[str, int] = {}
        self.sizes: dict[str, int] = {}
        self._formats: list[str] = []
        codes = byte_order
        for name, hint in get_type_hints(kind, include_extras=True).items():
            self.offsets[name], code = hint.__metadata__
            self.sizes[name] = struct.calcsize(byte_order + code)
            codes += f"{self.offsets[name] - struct.calcsize(codes)}x{code}"
            self._formats.append(f"({code[:-1]},)u1" if code[-1] == "s" else byte_order + code)
        self._struct = struct.Struct(codes)
        self.size = self._struct.size
        self.unpack_from = self._struct.unpack_from
        """For a hot loop: the fields as a plain tuple, of data that is known to be long enough."""

    def parse(self, data: bytes, at: int = 0) -> T:
        try:
            return tuple.__new__(self._kind, self._struct.unpack_from(data, at))
        except struct.error:
            raise Malformed(f"its {self._kind.__name__} structure is cut short") from None

    def parse_table(self, data: bytes, stride: int) -> Table:
        """All the structures that lie `stride` bytes apart, for a scan with numpy."""
        names, offsets = list(self.offsets), list(self.offsets.values())
        row = np.dtype(
            {"names": names, "formats": self._formats, "offsets": offsets, "itemsize": stride}
        )
        return np.frombuffer(data, row)

    def read(self, device: Device, at: int) -> T:
        return self.parse(device.read(at, self.size))

    def peek(self, device: Device, at: int) -> T:
        """For recognising a format: what is unproven reads as zeros."""
        return self.parse(device.peek(at, self.size))
