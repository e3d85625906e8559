"""The manual's links lead somewhere, and the README is its index."""

import re

import pytest

from tests.support.manual import PAGES, README, prose


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page.read_text()), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page.read_text()))
    for path, anchor in links:
        linked = page.parent / path if path else page
        if not linked.exists() or (anchor and anchor not in anchors(linked)):
            yield path, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert list(broken_links(page)) == []


def test_a_broken_link_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `title`\n[a](#a-title), [b](page.md#other) and [c](gone.md)\n")
    assert list(broken_links(page)) == [("page.md", "other"), ("gone.md", "")]


def test_the_index_lists_every_page_once_in_four_parts():
    index = README.read_text().partition("\n## Manual\n")[2]
    assert sorted(re.findall(r"\(docs/(.*?)\)", index)) == sorted(page.name for page in PAGES[1:])
    parts = re.findall(r"^\| (.*) \| \|$", index, re.MULTILINE)
    assert parts == ["Getting started", "Guides", "Reference", "Internals"]
