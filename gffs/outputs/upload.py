"""A new object in a store."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import IO, TYPE_CHECKING, Any, Protocol

from gffs.errors import InputError, Outage, warn
from gffs.outputs.local import Output
from gffs.sources.locations import open_file, shown
from gffs.sources.source import ReadError
from gffs.sources.urls import split_version

if TYPE_CHECKING:
    from gffs.sources.remote.source import Store

_SMALLEST_PART = 8 << 20
_PARTS = 9000  # S3 takes 10,000 at most, and the size is known only roughly


class Upload(Protocol):
    def send(self, part: bytes, md5: bytes) -> None: ...

    def finish(self) -> None:
        """The last part has been sent."""

    def complete(self) -> bool:
        """Gives the object its name. True if the store has proven that it holds what was sent."""

    def discard(self) -> None: ...

    def withdraw(self) -> None: ...


class _FsspecUpload:
    """An upload by any other protocol. Its library does the retrying, or nobody can."""

    def __init__(self, store: "Store", part_size: int) -> None:
        self._store = store
        options = {"block_size": part_size, "autocommit": False}
        self._file: Any = store.unretried(lambda: store.fs.open(store.path, "wb", **options))

    def send(self, part: bytes, md5: bytes) -> None:
        self._store.unretried(lambda: self._file.write(part))

    def finish(self) -> None:
        self._store.unretried(self._file.close)

    def complete(self) -> bool:
        self._store.unretried(self._file.commit)
        return False

    def discard(self) -> None:
        with suppress(Exception):
            self._file.discard()
        with suppress(AttributeError):
            self._file.closed = True  # or its finaliser would flush what is left

    def withdraw(self) -> None:
        with suppress(Exception):
            self._store.fs.rm_file(self._store.path)


class RemoteOutput(Output):
    """An upload in equal parts, which the store shows only once it is completed and which is then
    checked. With no `size` known, the file is built in a temporary folder first."""

    def __init__(self, target: str, force: bool, size: int | None) -> None:
        from gffs.sources.remote.source import Store

        if split_version(target)[1] is not None:
            raise InputError(f"{shown(target)}: a version cannot be written; leave out ?versionId=")
        self._store = Store(target, "write")
        self._upload: Upload | None = None
        self._is_streamed = size is not None
        self._is_published = False
        self._pending = bytearray()
        self._digests: list[bytes] = []
        super().__init__(target, force)
        try:
            upload = self._begin(size or 0)  # a store that refuses does so before the long work
        except BaseException:
            self.close()
            raise
        if size is None:
            upload.discard()
            self._upload = None

    def _begin(self, size: int) -> Upload:
        from gffs.outputs.multipart import MultipartUpload
        from gffs.sources.remote.protocols import S3Client

        self._part_size = max(_SMALLEST_PART, size // _PARTS)
        if isinstance(client := self._store.client, S3Client):
            self._upload = MultipartUpload(self._store, client, self._force)
        else:
            self._upload = _FsspecUpload(self._store, self._part_size)
        return self._upload

    def _create(self, mode: int) -> IO[bytes]:
        import io
        import tempfile

        return io.BytesIO() if self._is_streamed else tempfile.TemporaryFile()

    def write(self, data: bytes | bytearray | memoryview) -> None:
        if self._upload is None:
            super().write(data)
            return
        rest = memoryview(data).cast("B") if len(data) else memoryview(b"")
        self.size += len(rest)
        while len(rest) > (room := self._part_size - len(self._pending)):
            self._pending += rest[:room]
            self._send(self._upload, bytes(self._pending))
            self._pending, rest = bytearray(), rest[room:]
        self._pending += rest

    def reserve(self, size: int, data_bytes: Callable[[], int] | None = None) -> None:
        """A store does not tell its room."""

    def skip(self, length: int) -> None:
        for at in range(0, length, _SMALLEST_PART):
            self.write(bytes(min(_SMALLEST_PART, length - at)))

    def _send(self, upload: Upload, part: bytes) -> None:
        self._digests.append(_md5(part))
        upload.send(part, self._digests[-1])

    def _start_writeback(self) -> None:
        self._flushed = self.size

    def sync(self) -> None:
        if (upload := self._upload) is None:
            upload = self._begin(self.size)
            for start in range(0, self.size or 1, self._part_size):
                with self._reporting():
                    self._file.seek(start)
                    part = self._file.read(self._part_size)
                self._send(upload, part)
        else:
            self._send(upload, bytes(self._pending))
        upload.finish()

    def publish(self) -> None:
        from gffs.sources.remote.source import AccessDenied, NotFound

        assert self._upload is not None
        is_proven = self._upload.complete()
        self._is_published = True
        try:
            flaw = self._flaw(is_proven)
        except AccessDenied:
            if not is_proven:
                warn(f"{self.name} is not checked: these credentials may write it, but not read it")
            return
        except NotFound:
            flaw = "the store does not have it"
        except (Outage, ReadError) as error:
            raise Outage(f"{error}. It was uploaded, but is not checked") from None
        if flaw:
            self.withdraw()
            raise InputError(
                f"{self.name}: the upload went wrong: {flaw}; do not rely on this store, or on "
                "what it may still hold under that name"
            )

    def _flaw(self, is_proven: bool) -> str | None:
        with open_file(self._target) as stored:
            if stored.size != self.size:
                return f"{self.size:,} bytes were sent, and the store has {stored.size:,}"
            for number, digest in enumerate([] if is_proven else self._digests):
                start = number * self._part_size
                if _md5(stored.read(start, min(self._part_size, self.size - start))) != digest:
                    return "the store gives back other bytes than were sent"
        return None

    def withdraw(self) -> None:
        if self._upload is not None:
            self._upload.withdraw()

    def close(self) -> None:
        if self._upload is not None and not self._is_published:
            self._upload.discard()
        self._upload = None
        with suppress(OSError):
            self._file.close()


def _md5(part: bytes) -> bytes:
    return hashlib.md5(part, usedforsecurity=False).digest()
