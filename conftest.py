"""Which tests may be skipped, and which `make test-quick` leaves out."""

import os

import pytest

from testbed.tools import DATA

# Six JVMs need both cores to themselves, so this runs only when named: `make test-cluster`.
collect_ignore = ["tests/service/test_cluster_faults.py"]

_SLOW_FIXTURES = {"broker_address", "own_broker", "brokers", "browser"}
_SLOW_PLACES = (
    "tests/calibration/",
    "tests/cli/",
    "tests/deploy/",
    "tests/events/formats/test_fuzz.py",
    "tests/events/formats/test_scanner.py::test_c_changes_no_value",
    "tests/events/test_values.py::test_a_value_reads_the_same",
    "tests/counting/ledger/test_ledger.py::test_disorder",
    "tests/counting/ledger/test_recount.py",
    "tests/files/tables/test_delimited.py::test_a_saved_form",
    "tests/files/test_formats.py::test_damage",
    "tests/simulation/",
    "tests/test_ci.py",
    "tests/test_packaging.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(_SLOW_PLACES) or _SLOW_FIXTURES & set(item.fixturenames):
            item.add_marker(pytest.mark.slow)


def _fail_if_skipped_in_ci(report):
    """The public data is not in the repository, so only a folder that is there must be whole."""
    if report.skipped and os.environ.get("CI") == "true":
        if not DATA.exists() and "ABMONITOR_TEST_DATA" in str(report.longrepr):
            return report
        report.outcome = "failed"
        report.longrepr = f"a skip is a failure under CI=true: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))
