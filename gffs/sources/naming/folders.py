"""The folder of a local or remote file, and its listing."""

import os
from contextlib import suppress
from dataclasses import dataclass

from gffs.errors import unless_outage
from gffs.sources.locations import split_query
from gffs.sources.urls import is_web, local_path


@dataclass(frozen=True)
class Folder:
    """What precedes a file name in a location, and the query that follows it in a URL."""

    prefix: str
    query: str = ""

    @classmethod
    def of(cls, location: str) -> tuple["Folder", str]:
        path, query = split_query(location)
        prefix, slash, name = path.rpartition("/")
        return cls(prefix + slash, query), name

    def location(self, name: str) -> str:
        return self.prefix + name + self.query

    def listing(self) -> list[str] | None:
        """None if the folder cannot be listed."""
        if (path := local_path(self.prefix)) is not None:
            with suppress(OSError), os.scandir(path or ".") as entries:
                return [entry.name for entry in entries if entry.is_file()]
        elif not is_web(self.prefix):
            from gffs.sources.remote.source import Store

            with unless_outage():
                store = Store(self.prefix)
                found = store.call(lambda: store.fs.ls(store.path, detail=True))
                return [each["name"].rpartition("/")[2] for each in found if each["type"] == "file"]
        return None
