"""The two requests that reading needs, for HTTP, for S3 and for any other fsspec protocol."""

import os
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from gffs.sources.outages import timeout
from gffs.sources.remote.errors import ErrorResponse, HttpError, Replaced, answer_in
from gffs.sources.urls import is_s3, is_web

T = TypeVar("T")

_HEAD_IS_NOT_SERVED = (400, 401, 403, 404, 405, 501)  # a signed URL may allow GET alone


class RangeIgnored(Exception):
    pass


@dataclass(frozen=True)
class Identity:
    """The size and the validators of a remote file. A server may omit any of them."""

    size: int | None = None
    etag: str | None = None
    version: str | None = None
    modified: str | None = None

    def differs_from(self, other: "Identity") -> bool:
        """The version and the time are compared only if an ETag is lacking."""
        tags = [each.etag and each.etag.removeprefix("W/").strip('"') for each in (self, other)]
        pairs: list[tuple[object, object]] = [(self.size, other.size), (tags[0], tags[1])]
        if not all(tags):
            pairs += [(self.version, other.version), (self.modified, other.modified)]
        return any(None not in pair and pair[0] != pair[1] for pair in pairs)

    @property
    def stamp(self) -> object:
        known = self.etag, self.version, self.modified
        return (self.size, *known) if any(known) else None


def _text(value: object) -> str | None:
    return str(value) if value else None


def _whole_size(content_range: str | None) -> int | None:
    match = re.search(r"/([0-9]+)$", content_range or "")
    return int(match[1]) if match else None


class Client:
    """Any fsspec file system. It cannot pin a file, so a change shows only in `head`."""

    def __init__(self, url: str, version: str | None = None) -> None:
        import fsspec

        self.fs = fsspec.filesystem(url.partition("://")[0].lower(), **self._options(url))
        self.path: str = self.fs._strip_protocol(url)

    def _options(self, url: str) -> dict[str, Any]:
        return {}

    def head(self) -> Identity:
        self.fs.invalidate_cache(self.path)
        info = {name.lower(): value for name, value in self.fs.info(self.path).items()}
        if info["type"] != "file":
            raise IsADirectoryError
        times = (info.get(name) for name in ("mtime", "last_modified", "updated", "created"))
        version = info.get("generation") or info.get("version_id")
        modified = next(filter(None, times), None)
        return Identity(info["size"], _text(info.get("etag")), _text(version), _text(modified))

    def get(self, part: range, pinned: Identity) -> bytes:
        return bytes(self.fs.cat_file(self.path, start=part.start, end=part.stop))

    def run(self, request: Callable[[], Awaitable[T]]) -> T:
        from fsspec.asyn import sync

        result: T = sync(self.fs.loop, request)
        return result


async def _check_response(response: Any) -> None:
    if response.status >= 400:
        body = b""
        with suppress(Exception):
            body = await response.content.read(2048)
        response.close()
        code = re.search(rb"<Code>(\w+)</Code>", body)
        raise HttpError(
            ErrorResponse.of(response.status, response.headers, code[1].decode() if code else "")
        )


def _check_range(part: range, content_range: str | None, length: int | None) -> None:
    """Runs before the body is read, so that a whole image is never fetched by mistake."""
    if content_range is None:
        if part.start or length != part.stop:
            raise RangeIgnored
    elif not content_range.startswith(f"bytes {part.start}-"):
        raise RangeIgnored


class WebClient(Client):
    def _options(self, url: str) -> dict[str, Any]:
        import aiohttp

        client = {
            "timeout": aiohttp.ClientTimeout(sock_connect=timeout(), sock_read=timeout()),
            "raise_for_status": _check_response,
            "trust_env": True,  # proxies and ~/.netrc
            "headers": {"Accept-Encoding": "identity"},
        }
        return {"client_kwargs": client, "encoded": "?" in url}

    async def _request(self, method: str, headers: dict[str, str]) -> Any:
        session = await self.fs.set_session()
        return await session.request(method, self.fs.encode_url(self.path), headers=headers)

    @staticmethod
    def _identity(response: Any) -> Identity:
        headers = response.headers
        size = _whole_size(headers.get("Content-Range"))
        if response.status == 200 and headers.get("Content-Encoding", "") in ("", "identity"):
            size = response.content_length
        version = headers.get("x-amz-version-id") or headers.get("x-goog-generation")
        return Identity(size, headers.get("ETag") or None, version, headers.get("Last-Modified"))

    def head(self) -> Identity:
        async def ask(method: str) -> Identity:
            async with await self._request(method, {}) as response:
                return self._identity(response)

        async def request() -> Identity:
            try:
                if (identity := await ask("HEAD")).size is not None:
                    return identity
            except HttpError as error:
                if error.answer.status not in _HEAD_IS_NOT_SERVED:
                    raise
            return await ask("GET")

        return self.run(request)

    def get(self, part: range, pinned: Identity) -> bytes:
        headers = {"Range": f"bytes={part.start}-{part.stop - 1}"}
        if pinned.etag and pinned.etag.startswith('"'):  # a weak one would never match
            headers["If-Match"] = pinned.etag

        async def request() -> bytes:
            async with await self._request("GET", headers) as response:
                is_part = response.status == 206
                content_range = response.headers.get("Content-Range", "") if is_part else None
                _check_range(part, content_range, response.content_length)
                if self._identity(response).differs_from(pinned):
                    raise Replaced
                return bytes(await response.read())

        return self.run(request)


class S3Client(Client):
    def __init__(self, url: str, version: str | None = None) -> None:
        super().__init__(url, version)
        self.fs.retries = 1
        bucket, key, _ = self.fs.split_path(self.path)
        self._object = {"Bucket": bucket, "Key": key} | ({"VersionId": version} if version else {})

    def _options(self, url: str) -> dict[str, Any]:
        from botocore.config import Config

        config: dict[str, Any] = {"connect_timeout": timeout(), "read_timeout": timeout()}
        config["retries"] = {"total_max_attempts": 1, "mode": "standard"}  # retried by the caller
        if "request_checksum_calculation" in Config.OPTION_DEFAULTS:
            # Some stores keep the framing of botocore's trailing checksums in the object.
            config["request_checksum_calculation"] = "when_required"
            # Some send the whole object's checksum with a range, which botocore would hold against
            # that range. What is read is judged by the matrix.
            config["response_checksum_validation"] = "when_required"
        options = {"config_kwargs": config, "use_listings_cache": False}
        # fsspec reuses a connection with equal options, so a changed endpoint has to be among them.
        endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
        return options | ({"endpoint_url": endpoint} if endpoint else {})

    def request(self, method: str, **fields: Any) -> Any:
        """One call of the S3 API on this object."""
        return self.run(lambda: self.call(method, **fields))

    async def call(self, method: str, **fields: Any) -> Any:
        return await self.fs._call_s3(method, self.fs.kwargs, **self._object | fields)

    @staticmethod
    def _identity(response: Any, size: int | None) -> Identity:
        version = response.get("VersionId") if response.get("VersionId") != "null" else None
        etag, modified = _text(response.get("ETag")), _text(response.get("LastModified"))
        return Identity(size, etag, version, modified)

    def head(self) -> Identity:
        if not self._object["Key"]:
            raise IsADirectoryError
        try:
            response = self.request("head_object")
        except Exception as error:
            if (answer := answer_in(error)) and answer.status == 400:
                self.get(range(1), Identity())  # only an answer with a body names the cause
            raise
        return self._identity(response, response["ContentLength"])

    def is_listed(self) -> bool:
        key = self._object["Key"]
        listed = self.request("list_objects_v2", Prefix=key, MaxKeys=1).get("Contents", [])
        return any(entry["Key"] == key for entry in listed)

    def get(self, part: range, pinned: Identity) -> bytes:
        """Pinned by ETag: to read by version takes a right that the user may lack."""
        fields = {"Range": f"bytes={part.start}-{part.stop - 1}"}
        if pinned.etag and not pinned.etag.startswith("W/"):
            fields["IfMatch"] = pinned.etag

        async def request() -> bytes:
            response = await self.call("get_object", **fields)
            try:
                _check_range(part, response.get("ContentRange"), response.get("ContentLength"))
                found = self._identity(response, _whole_size(response.get("ContentRange")))
                if found.differs_from(pinned):
                    raise Replaced
                return bytes(await response["Body"].read())
            finally:
                response["Body"].close()

        return self.run(request)


def client_for(url: str, version: str | None) -> Client:
    return (WebClient if is_web(url) else S3Client if is_s3(url) else Client)(url, version)
