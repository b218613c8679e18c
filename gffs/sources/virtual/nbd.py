"""A client of the Network Block Device protocol that can only read."""

import socket
import struct

_SILENCE_SECONDS = 120
_LONGEST_READ = 8 << 20
_OPTION = b"IHAVEOPT"
_FIXED_NEWSTYLE_WITHOUT_PADDING = 3
_EXPORT_NAME = 1
_REQUEST = struct.Struct(">IHHQQI")
_REQUEST_MAGIC, _REPLY_MAGIC = 0x25609513, 0x67446698
_SERVER_ERRORS = {12: "it is out of memory", 108: "it is shutting down"}


class ReadFailed(Exception):
    """The server answers, and cannot give these bytes."""


class Connection:
    """One thread at a time may use it. Any OSError ends it."""

    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.connect(path)
            limit = struct.pack("ll", _SILENCE_SECONDS, 0)  # Python's own would undo MSG_WAITALL
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, limit)
            if self._take(18)[:16] != b"NBDMAGIC" + _OPTION:
                raise ConnectionError("it is not an NBD server")
            flags = struct.pack(">I", _FIXED_NEWSTYLE_WITHOUT_PADDING)
            self._send(flags + _OPTION + struct.pack(">II", _EXPORT_NAME, 0))
            self.size = int.from_bytes(self._take(10)[:8])
        except BaseException:
            self.close()
            raise

    def _send(self, data: bytes) -> None:
        self._socket.sendall(data, socket.MSG_NOSIGNAL)

    def _fill(self, out: memoryview) -> None:
        while out:
            if not (count := self._socket.recv_into(out, 0, socket.MSG_WAITALL)):
                raise ConnectionError("it has ended")
            out = out[count:]

    def _take(self, length: int) -> bytes:
        self._fill(memoryview(data := bytearray(length)))
        return bytes(data)

    def read_into(self, offset: int, out: memoryview) -> None:
        for at in range(0, len(out), _LONGEST_READ):
            part = out[at : at + _LONGEST_READ]
            self._send(_REQUEST.pack(_REQUEST_MAGIC, 0, 0, 0, offset + at, len(part)))
            magic, error = struct.unpack(">II8x", self._take(16))
            if magic != _REPLY_MAGIC:
                raise ConnectionError("its reply has a bad magic number")
            if error in _SERVER_ERRORS:
                raise ConnectionError(_SERVER_ERRORS[error])
            if error:
                raise ReadFailed
            self._fill(part)

    def close(self) -> None:
        self._socket.close()
