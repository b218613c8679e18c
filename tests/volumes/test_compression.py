"""The compression of `compact /exe`, against the chunks that wimlib makes."""

import random

import pytest

from gffs.volumes.device import Malformed
from gffs.volumes.filesystems.ntfs.compression import xpress_huffman
from tests.lab import ROOT, tool

WIM_HEADER = 208
CONTENTS = {
    "text": (ROOT / "LICENSE").read_bytes() * 3,
    "long matches": b"abc" * 40 + bytes(9000) + b"x" * 200,
    "few letters": bytes(random.Random(1).choices(b"gffs seals", k=16384)),
}


def chunk_of(content, folder):
    """The one file of an archive follows its header, and fits one chunk."""
    (top := folder / "top").mkdir()
    (top / "file").write_bytes(content)
    tool("wimcapture", top, folder / "a.wim", "--compress=xpress", "--chunk-size=16384")
    return (folder / "a.wim").read_bytes()[WIM_HEADER:]


@pytest.mark.parametrize("content", CONTENTS.values(), ids=CONTENTS)
def test_a_chunk_gives_its_content(content, tmp_path):
    assert xpress_huffman(chunk_of(content, tmp_path), len(content)) == content


def test_a_table_of_codes_with_gaps_is_refused():
    with pytest.raises(Malformed):
        xpress_huffman(b"\x02" + bytes(300), 10)
