from hypothesis import given

from gffs.audit.formats import render
from tests.audit.formats.samples import TERABYTE, rendered, report_of, reports
from tests.lab import sectors_of


@given(reports())
def test_it_is_the_quarantined_sector_numbers_and_nothing_else(report):
    numbers = sorted(sectors_of(report.quarantined))
    assert rendered("badblocks", report) == "".join(f"{number}\n" for number in numbers)


def test_a_run_of_a_terabyte_is_streamed():
    batches = render("badblocks", report_of((0, TERABYTE // 512, "missing"), size=TERABYTE))
    numbers = list(map(int, (next(batches) + next(batches)).split()))
    assert numbers == list(range(len(numbers)))
