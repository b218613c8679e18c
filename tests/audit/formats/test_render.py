import subprocess
import sys
import tracemalloc

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from gffs.audit.formats import FORMATS, render
from gffs.errors import InputError
from gffs.files.listing import Listing
from tests.audit.formats.samples import DAMAGED, HOSTILE, named, rendered, report_of, scattered


@pytest.mark.parametrize("name", FORMATS)
@given(text=st.text(st.characters(exclude_categories=())))
@example(text="".join(HOSTILE))
def test_no_name_puts_a_control_character_or_a_surrogate_into_a_report(name, text):
    assert rendered(name, *named(text)).replace("\n", "").isprintable()


@pytest.mark.parametrize("name", FORMATS)
def test_a_name_cannot_start_a_line_of_its_own(name):
    assert "\nforged" not in rendered(name, *named("x\nforged"))


@pytest.mark.parametrize("name", sorted(set(FORMATS) - {"badblocks"}))
def test_an_empty_image_has_a_report(name):
    assert rendered(name, report_of(size=0), Listing()).endswith("\n")


@pytest.mark.parametrize("name", ["json", "csv", "mapfile", "badblocks", "dfxml"])
def test_memory_does_not_grow_with_the_number_of_runs(name):
    def peak(report):
        tracemalloc.start()
        try:
            assert sum(batch.count("\n") for batch in render(name, report)) >= len(
                report.quarantined
            )
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(scattered(36_000)) < 1.3 * peak(scattered(12_000))


def test_an_unknown_format_is_refused_before_anything_is_written():
    with pytest.raises(InputError, match="'wording'; use one of text, json"):
        render("wording", DAMAGED)


def test_only_the_chosen_format_is_imported():
    script = (
        "import sys; from gffs.audit.formats import FORMATS, render\n"
        "from gffs.proof.report import Report\n"
        "list(render('json', Report(seal='', size=0, sector_size=512, checked=0)))\n"
        "print(*(name for name in FORMATS if f'gffs.audit.formats.{name}' in sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "json\n"
