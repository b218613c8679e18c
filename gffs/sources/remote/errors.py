"""What an error of aiohttp, botocore or fsspec means.

A library's error text may quote the URL with its credentials, so none of it is passed on.
"""

import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

from gffs.sources.outages import Fault, Kind

_ARCHIVED = {"InvalidObjectState", "BlobArchived", "BlobBeingRehydrated"}
_EXPIRED = {"ExpiredToken", "ExpiredTokenException", "TokenRefreshRequired", "RequestExpired"}
_DENIED = {"InvalidToken", "AccessDenied", "AllAccessDisabled", "AccountProblem"}
_BUSY = {"SlowDown", "Throttling", "ThrottlingException", "RequestTimeout", "BadDigest"}
_CREDENTIALS = "check the credentials"


class Absent(Fault):
    def __init__(self, is_bucket: bool = False) -> None:
        what = "no such bucket" if is_bucket else "it is gone"
        super().__init__(
            Kind.REFUSED, f"the server says 404, {what}", "check the URL and the store"
        )


class Denied(Fault):
    def __init__(self, why: str) -> None:
        super().__init__(Kind.REFUSED, f"access denied ({why})", _CREDENTIALS)


class Replaced(Fault):
    def __init__(self) -> None:
        remedy = "start again, or name one version of it"
        super().__init__(Kind.REFUSED, "it was replaced on the server while it was read", remedy)


@dataclass(frozen=True)
class ErrorResponse:
    """The status and the details of an HTTP error."""

    status: int
    code: str = ""
    """The store's own name for the error."""
    retry_after: float | None = None

    @classmethod
    def of(cls, status: int, headers: Mapping[str, str], code: str = "") -> "ErrorResponse":
        lower = {name.lower(): value for name, value in headers.items()}
        code = code or lower.get("x-ms-error-code", "")
        code = code if re.fullmatch(r"[A-Za-z.]{1,40}", code) else ""
        return cls(status, code, _retry_after(lower))


class HttpError(Exception):
    def __init__(self, answer: ErrorResponse) -> None:
        self.answer = answer


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """Seconds, or a date by the server's own clock."""
    text = headers.get("retry-after", "").strip()
    if re.fullmatch(r"[0-9]{1,9}(\.[0-9]+)?", text):
        return float(text)
    with suppress(ValueError, OverflowError):
        then, now = parsedate_to_datetime(text).timestamp(), time.time()
        with suppress(ValueError):
            now = parsedate_to_datetime(headers.get("date", "")).timestamp()
        return max(0, then - now)
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def answer_in(error: BaseException) -> ErrorResponse | None:
    for link in _chain(error):
        if isinstance(link, HttpError):
            return link.answer
        status, headers, code = getattr(link, "status", None), getattr(link, "headers", None), ""
        if isinstance(response := getattr(link, "response", None), dict):
            about = response.get("ResponseMetadata", {})
            status, headers = about.get("HTTPStatusCode"), about.get("HTTPHeaders")
            code = response.get("Error", {}).get("Code") or ""
        if isinstance(status, int) and status >= 300:
            return ErrorResponse.of(status, headers or {}, code)
    return None


def mentions(error: BaseException, *words: str) -> bool:
    return any(word in type(link).__name__ for link in _chain(error) for word in words)


def _fault_of(answer: ErrorResponse) -> Fault:
    status, code = answer.status, answer.code
    status_text = f"the server answered with status {status}" + (f" {code}" if code else "")
    if code in _ARCHIVED:
        cause = "it is archived in a cold storage class, such as Glacier"
        return Fault(Kind.REFUSED, cause, "restore it, and try again")
    if code in _EXPIRED:
        return Fault(Kind.REFUSED, f"the credentials have expired ({status_text})", "renew them")
    is_busy = status in (408, 429, 502, 503, 504, 509) or status >= 520 or code in _BUSY
    if is_busy or answer.retry_after is not None:
        return Fault(Kind.BUSY, status_text, retry_after=answer.retry_after)
    if status in (404, 410):
        return Absent(is_bucket=code == "NoSuchBucket")
    if status in (401, 403, 407) or code in _DENIED:
        return Denied(status_text)
    if status in (412, 416):
        return Replaced()
    if status < 500 or status in (501, 507):
        return Fault(Kind.REFUSED, status_text, "check the URL, the credentials and the store")
    return Fault(Kind.FAILED, status_text)


def diagnose(error: Exception) -> Fault:
    if isinstance(error, Fault):
        return error
    if answer := answer_in(error):
        return _fault_of(answer)
    if mentions(error, "NoCredentials", "PartialCredentials"):
        return Denied("no credentials were found")
    if mentions(error, "Credential", "SSOToken", "TokenRetrieval"):
        return Denied("the credentials could not be renewed")
    if mentions(error, "Certificate", "CertVerification"):
        return Fault(Kind.REFUSED, "the server's certificate is not trusted", "check the URL")
    if mentions(error, "Timeout"):
        return Fault(Kind.SILENT, "the server did not answer in time")
    if mentions(error, "Connector", "ConnectionRefused", "gaierror"):
        return Fault(Kind.GONE, "the connection failed")
    if mentions(error, "Connect", "Disconnect", "Payload", "IncompleteRead", "ClientOSError"):
        return Fault(Kind.FAILED, "the connection failed")
    if isinstance(error, FileNotFoundError):
        return Absent()
    if isinstance(error, PermissionError):
        return Denied("by the store")
    return Fault(Kind.FAILED, type(error).__name__)
