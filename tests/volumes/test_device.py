"""A device against a model: a list of bytes in which an unproven one is None."""

from hypothesis import given
from hypothesis import strategies as st

from gffs.intervals import Intervals
from gffs.volumes.device import Device
from tests.volumes.memory import Memory

STORED = bytes(range(1, 97))
EXTENTS = [(0, 60, 20), (20, 5, 44)]
SOURCES = [*range(60, 80), *range(5, 49)]
sets = st.sets(st.integers(0, 95), max_size=12)


def intervals(numbers):
    return Intervals.of((each, each + 1) for each in numbers)


@given(lost=sets, unit=st.sampled_from([1, 4, 24]), start=st.integers(0, 63), data=st.data())
def test_a_spare_stands_in_for_whole_units_and_only_with_proven_bytes(lost, unit, start, data):
    device = Device(Memory(STORED, intervals(lost)), EXTENTS, 64)
    model = [None if at in lost else STORED[at] for at in SOURCES]
    for first in range(8, 32, unit):
        copy = model[first + 30 :][:unit]
        if None in model[first:][:unit] and None not in copy:
            model[first : first + unit] = copy
    length = data.draw(st.integers(0, 64 - start))
    found, flaws = device.with_spare((8, 32), 38, unit).salvage(start, length)
    unproven = set(Intervals.of(flaws).numbers())
    assert [None if n in unproven else b for n, b in enumerate(found)] == model[start:][:length]


def test_extents_lead_to_the_original_and_never_to_its_spare():
    device = Device(Memory(STORED, intervals([70])), EXTENTS, 64).with_spare((8, 32), 38)
    assert device.beneath([(0, 10, 1)]) == [(0, 70, 1)]


@given(sets)
def test_a_device_tells_what_depends_on_what(places):
    device = Device(Memory(STORED), EXTENTS, 64)
    own = device.depending_on(intervals(places))
    assert set(own.numbers()) == {n for n, at in enumerate(SOURCES) if at in places}
    assert set(device.all_sources(own).numbers()) == places & set(SOURCES)


def test_a_slice_that_starts_past_the_end_is_empty():
    assert Device(Memory(STORED), [(0, 0, 96)], 96).slice(200, 10).size == 0
