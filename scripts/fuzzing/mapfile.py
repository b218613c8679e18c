"""A mapfile gives sorted ranges within its disk, or a refusal of one line."""

from collections.abc import Iterator
from pathlib import Path

from gffs.custody.mapfile import parse
from gffs.errors import InputError
from scripts.fuzzing.inputs import Input

_MAP = (
    "# Mapfile. Created by GNU ddrescue\n0x00001000  +  1\n"
    "0x00000000  0x00001000  +\n0x00001000  0x00000200  -\n4608 512 *\n0x1400 01000 +\n"
)


class Fuzzed:
    def __init__(self, folder: Path) -> None:
        """A mapfile is parsed from memory, so the folder stays empty."""

    def seeds(self) -> Iterator[Input]:
        for encoding in ("utf-8", "utf-16"):
            yield Input(0, 0, (_MAP.encode(encoding),))
            yield Input(0, 0, (_MAP.replace("\n", "\r\n").encode(encoding),))

    def check(self, given: Input) -> None:
        try:
            parsed = parse(given.files[0])
        except InputError as error:
            assert str(error).isprintable(), "a refusal passes on control characters"
            return
        unread, size = parsed.unrescued, parsed.disk_size
        assert parsed.rescued_end <= size
        assert (unread.starts < unread.stops).all() and (unread.starts >= 0).all()
        assert (unread.stops[:-1] < unread.starts[1:]).all()
        assert not len(unread) or int(unread.stops[-1]) <= size
