"""Experiments that are set aside, or cannot be shown, in each output."""

import io

import msgspec
import pytest
from rich.console import Console

from monitor.export.json_results import as_json
from monitor.export.page import page_json
from monitor.export.prometheus import exposition
from monitor.export.table import results_table
from tests.export.reports import THEN, decided, report, set_aside


def table(report):
    console = Console(file=io.StringIO(), width=200)
    console.print(results_table(report))
    return console.file.getvalue()


def series(report):
    lines = exposition(report).decode().splitlines()
    return [line for line in lines if line.startswith("abmonitor_")]


def rows(report):
    lists = (value for value in as_json(report).values() if isinstance(value, list))
    return [msgspec.json.encode(row).decode() for own in lists for row in own]


def cards(report):
    return [msgspec.json.encode(card).decode() for card in page_json(report, THEN)["experiments"]]


@pytest.mark.parametrize("render", [series, rows, cards, lambda each: table(each).split("\n\n")])
@pytest.mark.parametrize(
    "damage", [{"comparisons": (None,)}, {"users": dict.fromkeys("ABC", object())}]
)
def test_one_that_cannot_be_shown_waits_and_changes_no_other(render, damage):
    alone = render(report(decided()))
    both = render(report(decided("broken", **damage), decided()))
    assert [part for part in both if "broken" not in part] == alone
    shown = " ".join(part for part in both if "broken" in part)
    assert "rendering" in shown or "showing its results failed" in shown
    assert "wait" in shown
    assert "ctr" not in shown


def test_the_table_says_why_and_what_to_do():
    assert [line.strip() for line in table(report(set_aside())).splitlines()] == [
        "aside: set aside",
        "Decision on B: wait (needs attention)",
        "- the experiment is set aside",
        "- to do: prune it",
        "Warning: set aside, with no results: the record is corrupt. Prune it.",
    ]


def test_the_entry_keeps_its_keys_and_makes_up_no_number():
    aside, sound = as_json(report(set_aside(), decided()))["experiments"]
    assert aside.keys() == sound.keys()
    assert aside["coverage"] == dict.fromkeys(sound["coverage"])
    assert [key for key, value in aside.items() if isinstance(value, int | float)] == ["confidence"]
    assert sound["set_aside"] is None
