"""Lists what lies under a URL. fsspec's own search drops odd names and folders that fail."""

import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

from gffs.errors import InputError
from gffs.sources.outages import Fault
from gffs.sources.remote.index_pages import linked_paths
from gffs.sources.remote.protocols import S3Client, WebClient
from gffs.sources.remote.source import Store
from gffs.sources.walk import Entry, EntryKind, walk

_LARGEST_PAGE = 256 << 20


def remote_entries(location: Callable[[str], str]) -> Iterator[Entry]:
    store = Store(location(""), "list")
    if isinstance(store.client, S3Client):
        return _objects(store, store.client)
    if isinstance(store.client, WebClient):
        site = _Site(location)
        return walk(site.folder, partial(_succeeds, store, lambda: _page(store)))
    listed = partial(_folder, store)
    return walk(listed, partial(_succeeds, store, lambda: store.fs.ls(store.path)))


def _succeeds(store: Store, request: Callable[[], object]) -> bool:
    with suppress(Fault, InputError):
        store.once(request)
        return True
    return False


def _objects(store: Store, client: S3Client) -> Iterator[Entry]:
    key = store.fs.split_path(store.path)[1].rstrip("/")
    prefix = f"{key}/" if key else ""
    fields = {"Prefix": prefix}
    while True:
        page = store.call(partial(client.request, "list_objects_v2", **fields))
        for each in page.get("Contents", []):
            path = each["Key"].removeprefix(prefix)
            is_marker = not path or path.endswith("/")
            if "?versionId=" in path or (is_marker and each["Size"]):
                yield Entry(path, EntryKind.FILE, "no URL can name this key; rename it")
            elif not is_marker:
                yield Entry(path, EntryKind.FILE)
        if not page.get("IsTruncated"):
            return
        token = page.get("NextContinuationToken")
        if token in (None, fields.get("ContinuationToken")):
            raise InputError(f"{store.name}: the store breaks its listing off; try again")
        fields["ContinuationToken"] = token


def _folder(store: Store, path: str) -> list[Entry]:
    place = posixpath.join(store.path, path).rstrip("/")
    found = store.call(lambda: store.fs.ls(place or "/", detail=True))
    kinds = {each["name"].rstrip("/"): each["type"] for each in found}
    return [
        Entry(
            posixpath.join(path, posixpath.basename(name)),
            EntryKind.FOLDER if kind == "directory" else EntryKind.FILE,
        )
        for name, kind in kinds.items()
        if name != place
    ]


def _page(store: Store, method: str = "GET") -> tuple[str, bytes | None]:
    """The URL that answered after any redirects, and its content if that is HTML."""

    async def request() -> tuple[str, bytes | None]:
        session: Any = await store.fs.set_session()
        async with session.request(method, store.fs.encode_url(store.path)) as response:
            if "html" not in response.headers.get("Content-Type", "html").lower():
                return str(response.url), None
            content = bytearray()
            async for piece in response.content.iter_any():
                content += piece
                if len(content) > _LARGEST_PAGE:
                    return str(response.url), None
            return str(response.url), bytes(content)

    return store.client.run(request)


class _Site:
    """The folders of a web server, read from its index pages."""

    def __init__(self, location: Callable[[str], str]) -> None:
        self._location = location
        self._listings: dict[str, int] = {}

    def folder(self, path: str) -> list[Entry]:
        prefix = f"{path}/" if path else ""
        store = Store(self._location(prefix), "list")
        answered, content = store.call(lambda: _page(store))
        paths = None if content is None else linked_paths(content, [answered, store.name])
        if paths is None:
            raise InputError(f"{store.name}: the server gives no listing of it; turn listings on")
        # A server follows its links, also one that leads back up, and shows none as a link.
        listing = self._listings[prefix] = hash(frozenset(paths))
        above = [prefix[: slash.start()] for slash in re.finditer("^|(?<=/)", prefix)]
        if sum(self._listings.get(each) == listing for each in above) > 3:
            raise InputError(f"{store.name}: it repeats the folders above it; remove the link")
        if not any(each.endswith("/") for each in paths):
            paths = {f"{each}/" if self._is_folder(prefix + each) else each for each in paths}
        return [
            Entry(prefix + each.removesuffix("/"), EntryKind.FOLDER)
            if each.endswith("/")
            else Entry(prefix + each, EntryKind.FILE)
            for each in paths
            if each + "/" not in paths
        ]

    def _is_folder(self, path: str) -> bool:
        """Some servers list a folder without its slash, and redirect to the name that has one."""
        if re.search(r"\.[A-Za-z0-9]{1,4}\Z", path):
            return False
        store = Store(self._location(path))
        with suppress(Fault, InputError):
            return store.once(lambda: _page(store, "HEAD"))[0].partition("?")[0].endswith("/")
        return False
