"""S3's multipart upload. Every request is retried, and none can hang."""

import asyncio
import base64
import hashlib
import io
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from gffs.outputs.local import name_taken
from gffs.sources.outages import timeout
from gffs.sources.remote.errors import answer_in
from gffs.sources.remote.protocols import S3Client
from gffs.sources.remote.source import Store

T = TypeVar("T")


class _Body(io.RawIOBase):
    """The bytes of a part, and the time at which the connection last took some."""

    def __init__(self, data: bytes) -> None:
        self._data = io.BytesIO(data)
        self.last_read = time.monotonic()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._data.seek(offset, whence)

    def readinto(self, out: Any) -> int:
        self.last_read = time.monotonic()
        return self._data.readinto(out)


class MultipartUpload:
    """An upload to S3. The store shows nothing of it until `complete`."""

    def __init__(self, store: Store, client: S3Client, force: bool) -> None:
        self._store = store
        self._client = client
        self._force = force
        self._parts: list[dict[str, object]] = []
        self._digests = hashlib.md5(usedforsecurity=False)
        self._completed: dict[str, Any] = {}
        self._id = self._retried(lambda: client.request("create_multipart_upload"))["UploadId"]

    def _retried(self, request: Callable[[], T]) -> T:
        return self._store.retries.run(lambda: self._store.once(request))

    def send(self, part: bytes, md5: bytes) -> None:
        number = len(self._parts) + 1
        said = self._retried(lambda: self._client.run(lambda: self._send(number, part, md5)))
        self._parts.append({"PartNumber": number, "ETag": said["ETag"]})
        self._digests.update(md5)

    async def _send(self, number: int, part: bytes, md5: bytes) -> Any:
        """aiohttp has no time limit for sending. This one is on silence, so a slow line is fine."""
        body, checksum = _Body(part), base64.b64encode(md5).decode()
        fields = {"UploadId": self._id, "PartNumber": number, "ContentMD5": checksum}
        task = asyncio.ensure_future(self._client.call("upload_part", Body=body, **fields))
        while (left := body.last_read + timeout() - time.monotonic()) > 0:
            await asyncio.wait([task], timeout=left)
            if task.done():
                return task.result()
        task.cancel()
        raise TimeoutError

    def finish(self) -> None:
        return

    def complete(self) -> bool:
        """Whether the store's ETag shows that it holds the bytes that were sent."""
        condition = {} if self._force else {"IfNoneMatch": "*"}
        attempts = 0

        def request() -> dict[str, Any]:
            nonlocal attempts
            attempts += 1
            fields = {"UploadId": self._id, "MultipartUpload": {"Parts": self._parts}}
            try:
                return dict(self._client.request("complete_multipart_upload", **fields | condition))
            except Exception as error:
                status = answer.status if (answer := answer_in(error)) else None
                if attempts > 1 and status in (404, 412) and self._client.head().etag == self._etag:
                    return {"ETag": self._etag}  # the answer to an earlier attempt was lost
                if condition and status == 501:  # a store without conditional writes
                    if self._store.exists():
                        raise name_taken(self._store.name) from None
                    condition.clear()
                    return request()
                if condition and status in (409, 412):
                    raise name_taken(self._store.name) from None
                raise

        self._completed = self._retried(request)
        return str(self._completed.get("ETag")).strip('"') == self._etag.strip('"')

    @property
    def _etag(self) -> str:
        return f'"{self._digests.hexdigest()}-{len(self._parts)}"'

    def discard(self) -> None:
        self._try("abort_multipart_upload", UploadId=self._id)

    def withdraw(self) -> None:
        """To delete our own version brings back the one that it replaced."""
        version = self._completed.get("VersionId")
        if not (version and self._try("delete_object", VersionId=version)):
            self._try("delete_object")

    def _try(self, method: str, **fields: str) -> bool:
        with suppress(Exception):
            self._client.request(method, **fields)
            return True
        return False
