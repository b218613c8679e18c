"""`pytest --quick`, which scripts/check runs: the tests that need only Python and are fast.

A quick run leaves out a test that

- calls `lab.require`, as every use of root, FUSE, the corpus or another tool does;
- makes gffs look for a tool, such as qemu-img or openssl;
- starts a process, unless it is in tests/cli, since each costs as much as many other tests;
- uses a session fixture of ours, since those build disk images;
- is marked `slow`, or is named in SLOW.
"""

import os
import shutil
import sys
import traceback
from pathlib import Path

import pytest

TESTS = Path(__file__).parent

# Test files and functions that take seconds. They are named without their folder, so they can move.
SLOW = {
    "test_cluster.py",
    "test_failing_reads.py",
    "test_lanes.py",
    "test_plan.py",
    "test_real_damage.py",
    "test_a_million_runs_are_kept",
    "test_any_r_lost_shards_of_a_band_come_back",
    "test_dropped_sectors_cost_only_themselves_and_parity_gives_those_back",
    "test_every_explanation_is_true_of_each_of_its_sectors",
    "test_in_chromium_100000_runs_and_files_load_and_print_on_a_few_pages",
    "test_memory_does_not_grow_with_the_number_of_runs",
    "test_no_changed_sector_is_cleared_and_no_wrong_byte_healed",
    "test_no_damage_yields_a_wrong_byte_or_an_error_that_is_not_ours",
    "test_no_wide_parity_clears_a_changed_sector_or_blames_an_intact_one",
    "test_scatter_in_a_stripe_is_exact_without_wide_parity",
    "test_the_shell_block_of_the_doc_leads_from_the_seal_to_the_sectors",
    "test_verify_computes_the_digests_of_the_image_as_it_is_now",
}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only what scripts/check runs")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds, so --quick leaves it out")
    if config.getoption("quick"):
        os.environ["GFFS_TEST_QUICK"] = "1"
        config.pluginmanager.register(QuickRun())


def uses_a_session_fixture(item):
    """Those of pytest and of the top conftest.py do not count."""
    return any(
        fixture.scope == "session" and fixture.baseid.startswith("tests/")
        for *_, fixture in item._fixtureinfo.name2fixturedefs.values()
    )


def skip_for_a_tool(name, *_, **__):
    pytest.skip(f"a quick run does without {name}")


class QuickRun:
    def __init__(self):
        self.may_start_processes = True
        sys.addaudithook(self.skip_at_the_start_of_a_process)

    def pytest_collection_modifyitems(self, items):
        for item in items:
            if item.get_closest_marker("slow") or SLOW & {item.path.name, item.originalname}:
                item.add_marker(pytest.mark.skip("a quick run does without slow tests"))
            elif uses_a_session_fixture(item):
                item.add_marker(pytest.mark.skip("a quick run does without session fixtures"))

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_setup(self, item):
        self.may_start_processes = item.path.is_relative_to(TESTS / "cli")
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_teardown(self):
        self.may_start_processes = True
        return (yield)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(shutil, "which", skip_for_a_tool)
            return (yield)

    def skip_at_the_start_of_a_process(self, event, _):
        """Only at a process that test code starts: gffs and libraries are never interrupted."""
        if event != "subprocess.Popen" or self.may_start_processes:
            return
        callers = (frame.f_globals for frame, _ in traceback.walk_stack(sys._getframe(1)))
        caller = next(names for names in callers if names["__name__"] != "subprocess")
        if Path(caller.get("__file__", "")).is_relative_to(TESTS):
            pytest.skip("a quick run does without other processes")
