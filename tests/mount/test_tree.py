import errno
import os
import stat

import pytest

from gffs.mount.image_reads import ImageReads
from gffs.mount.tree import Tree
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from tests.lab import damage


@pytest.fixture
def view(case):
    with Evidence.open(*map(str, case.paths)) as evidence, View(evidence, 2) as view:
        yield view


def test_the_files_are_those_of_the_interface(view):
    tree = Tree(ImageReads(view, False, None))
    assert tree.names("/") == (["image.dd", "audit"], True)
    assert tree.names("/audit") == (["status.json", "quarantine.csv", "quarantine.map"], True)
    assert tree.attributes("/image.dd")["st_mode"] == stat.S_IFREG | 0o444
    with pytest.raises(FileNotFoundError):
        tree.attributes("/other")
    with pytest.raises(OSError) as error:
        tree.open("/image.dd", os.O_RDWR)
    assert error.value.errno == errno.EROFS


def test_the_page_cache_is_bypassed_wherever_eio_may_have_to_be_exact(case, view):
    exact, filled = Tree(ImageReads(view, False, None)), Tree(ImageReads(view, True, None))
    assert exact.open("/image.dd", os.O_RDONLY).direct
    assert not filled.open("/image.dd", os.O_RDONLY).direct
    view.scan()
    assert not exact.open("/image.dd", os.O_RDONLY).direct
    damage(case.image, [1])
    assert exact.open("/image.dd", os.O_RDONLY).direct


def test_a_read_is_short_only_at_the_end(case, view):
    tree, out = Tree(ImageReads(view, False, None)), memoryview(bytearray(1000))
    size = len(case.original)
    assert [tree.read(0, at, out, None) for at in (7, size + 5, size - 10)] == [1000, 0, 10]
    assert out[:10] == case.original[-10:]
