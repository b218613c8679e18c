"""Reads the HTML page with which a web server lists a folder."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import unquote_to_bytes, urljoin, urlsplit

_TITLES = re.compile("index of|directory listing|listing directory|parent directory", re.IGNORECASE)


class _Page(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.links: list[str] = []
        self.base = ""
        self.text: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        target = (dict(attrs).get("href") or "").strip(" \t\r\n")
        if tag == "a" and target:
            self.links.append(target)
        elif tag == "base":
            self.base = self.base or target

    def handle_data(self, data: str) -> None:
        self.text.append(data)


def _place(url: str) -> str:
    """Host and path, spelled alike however a server quotes them."""
    parts = urlsplit(url)
    path = unquote_to_bytes(parts.path.encode(errors="surrogateescape"))
    return f"{parts.hostname}{os.fsdecode(path)}"


def linked_paths(content: bytes, urls: Sequence[str]) -> set[str] | None:
    """What a page links to below its own folder, with a slash at the end of each folder. None if
    it is not a listing, such as a welcome or login page.

    `urls` are the folder's: the one that answered, and any that was redirected to it.
    """
    page = _Page()
    page.feed(content.decode(errors="surrogateescape"))
    page.close()
    places = set()
    for link in page.links:
        with suppress(ValueError):
            places.add(_place(urljoin(urljoin(urls[0], page.base), link)))
    folders = [_place(url).removesuffix("/") + "/" for url in urls]
    paths = {
        place.removeprefix(top) for top in folders for place in places if place.startswith(top)
    }
    paths = {path for path in paths if not {"", ".", ".."} & set(path.removesuffix("/").split("/"))}
    text = "".join(page.text).strip()
    leads_up = any(link in ("..", "../") for link in page.links)
    return paths if paths or leads_up or not text or _TITLES.search(text) else None
