"""Files behind a URL."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar
from urllib.parse import unquote

from gffs.errors import InputError, Outage, missing_extra
from gffs.sources.outages import BadRange, Fault, Kind, OpenSegments, Retries, retry_window
from gffs.sources.remote.errors import Absent, Denied, diagnose, mentions
from gffs.sources.remote.protocols import Identity, RangeIgnored, S3Client, client_for
from gffs.sources.source import Missing, Source, Unreadable
from gffs.sources.urls import is_s3, is_web, redacted, split_version

T = TypeVar("T")


class NotFound(InputError):
    pass


class AccessDenied(Outage):
    pass


class Store:
    """A URL's file system and path, with the retries that its requests get."""

    def __init__(self, url: str, verb: str = "read") -> None:
        url, version = split_version(url)
        self.name = redacted(url)
        self._verb = verb
        place = self.name.partition("://")[2]
        if is_s3(url) and not url.partition("://")[2].startswith(place):
            raise InputError(f"{self.name}: put S3 credentials in the environment, not the URL")
        if version is not None:
            if not version or "&" in version:
                raise InputError(f"{self.name}: give one version after ?versionId= and no more")
            self.name += f"?versionId={version}"
        retry_window(Kind.SILENT)  # reports an invalid setting now, not during an outage
        try:
            self.client = client_for(url, version and unquote(version))
        except ImportError:
            if is_web(url) or is_s3(url):
                raise missing_extra(f"{self.name}: a URL", "remote") from None
            raise self._unknown_kind() from None
        except Exception:
            raise self._unknown_kind() from None
        self.fs, self.path = self.client.fs, self.client.path
        host = getattr(self.fs, "endpoint_url", None), place.partition("/")[0]
        self.retries = Retries(self.name, host, verb)

    def _unknown_kind(self) -> InputError:
        return InputError(
            f"{self.name}: fsspec is not installed or set up for this kind of URL; "
            "use s3://, https:// or a path"
        )

    def once(self, request: Callable[[], T]) -> T:
        """One attempt, whose failure is a Fault, or an InputError if the URL is unusable."""
        try:
            return request()
        except InputError:
            raise
        except RangeIgnored:
            raise InputError(
                f"{self.name}: the server ignores range requests; "
                "serve the file from one that honours them, or download it"
            ) from None
        except IsADirectoryError:
            raise NotFound(f"{self.name}: it is a directory; name a file") from None
        except Exception as error:
            if mentions(error, "InvalidU", "ParamValidation"):
                raise InputError(
                    f"{self.name}: not a valid URL; check it, and percent-encode any password"
                ) from None
            raise diagnose(error) from None

    def unretried(self, request: Callable[[], T]) -> T:
        """For a request that cannot be repeated."""
        try:
            return self.once(request)
        except Fault as fault:
            raise Outage(fault.message(self.name, self._verb)) from None

    def call(self, request: Callable[[], T]) -> T:
        """The result, NotFound, or an Outage once the retries have failed."""

        def attempt() -> T:
            try:
                return self.once(request)
            except Absent:
                raise NotFound(f"{self.name}: no such file; check the URL") from None
            except Denied as fault:
                raise AccessDenied(f"{self.name}: {fault.cause}; {fault.remedy}") from None

        return self.retries.run(attempt)

    def identity(self) -> Identity:
        return self.call(self.client.head)

    def exists(self) -> bool:
        try:
            self.identity()
        except NotFound:
            return False
        except AccessDenied:  # that is also how S3 hides a key that is not there
            with suppress(InputError):
                return isinstance(self.client, S3Client) and self.call(self.client.is_listed)
            return False
        return True


class RemoteSource(Source):
    """All reads are of the content that the file had when it was opened, or they fail."""

    kind = "remote file"
    is_remote = True

    def __init__(self, url: str, is_segment: bool = False) -> None:
        self._store = Store(url)
        self.name = self._store.name
        self.files = (url,)
        self._pinned = self._store.identity()
        if self._pinned.size is None:
            raise InputError(f"{self.name}: the server gives no size; download the file")
        self.size = self._pinned.size
        self._stamp = self._pinned.stamp
        self._last_good: int | None = None
        self._folder = os.path.dirname(redacted(url))
        if is_segment:
            _SEGMENTS.add(self._folder, self)

    def read_into(self, offset: int, out: memoryview) -> None:
        part = range(offset, offset + len(out))
        self._require_within(offset, out)
        try:
            if out:
                is_online = partial(self._storage_is_online, part)
                out[:] = self._store.retries.run(partial(self._attempt, part), is_online)
        except BadRange as error:
            raise Unreadable(self.name, str(error), local=False) from None

    def _attempt(self, part: range) -> bytes:
        try:
            return self._fetch(part)
        except Absent:
            if self._set_is_readable(1):
                raise Missing(self.name, range(self.size)) from None
            raise

    def _fetch(self, part: range) -> bytes:
        def request() -> bytes:
            data = self._store.client.get(part, self._pinned)
            if len(data) != len(part):
                raise RangeIgnored if len(data) > len(part) else ConnectionError
            return data

        data = self._store.once(request)
        self._last_good = part.start
        return data

    def _storage_is_online(self, failed: range) -> bool:
        return self._has_readable_range(len(failed), failed) or self._set_is_readable(len(failed))

    def _has_readable_range(self, length: int, failed: range = range(0)) -> bool:
        """Reads `length` bytes elsewhere: a link that drops long transfers is an outage."""
        last = max(0, self.size - length)
        starts = [0, last, last // 2] if self._last_good is None else [self._last_good, 0, last]
        parts = [range(start, min(start + length, self.size)) for start in starts]
        parts = [part for part in parts if part.stop <= failed.start or part.start >= failed.stop]
        if not parts:
            parts = [range(failed.start), range(failed.stop, self.size)]
        for part in dict.fromkeys(filter(None, parts)):
            try:
                return bool(self._fetch(part))
            except Fault as fault:
                if fault.kind is not Kind.FAILED:
                    break
        return False

    def _set_is_readable(self, length: int) -> bool:
        others = _SEGMENTS.of(self._folder, self, lambda each: each.name)
        return any(other._has_readable_range(length) for other in others[:1] + others[1:][-1:])

    def stamp(self) -> object:
        """Asks the server, once. An outage does not count as a change."""
        if self._stamp is not None and not self._store.retries.is_backing_off:
            with suppress(Fault, InputError):
                self._stamp = self._store.once(self._store.client.head).stamp or self._stamp
        return self._stamp


_SEGMENTS: OpenSegments[RemoteSource] = OpenSegments()
