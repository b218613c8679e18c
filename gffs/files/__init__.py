"""The files of an image: their names and paths, those that damage touches, and `extract`.

File systems are untrusted, so they are parsed in a child process (`worker`), and nothing that the
parent imports loads a parser.
"""

from importlib.util import find_spec

from gffs.errors import missing_extra


def require_parser(what: str = "--files") -> None:
    if find_spec("google_crc32c") is None:
        raise missing_extra(what, "files")
