import re
import time
from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from monitor.export.access import Login, certificate_in
from monitor.export.http import serving
from monitor.report import Action, Decision, DecisionReason, Rationale
from testbed.tools import free_port, require_tool, wait_for
from tests.export.reports import (
    HOSTILE,
    comparison,
    decided,
    experiment,
    report,
    segment,
    set_aside,
    troubled,
)
from tests.support.tls import certificate

QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    path = require_tool("chromium", "chromium-browser", "google-chrome", install="install Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)


@contextmanager
def visiting(browser, port, scheme="http", **device):
    """Fails if the page throws, breaks its policy or asks for anything from elsewhere."""
    address, faults = f"{scheme}://127.0.0.1:{port}/", []
    with browser.new_page(**device) as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda m: re.search("Policy|attribute", m.text) and faults.append(m))
        page.on("request", lambda r: r.url.startswith(address) or faults.append(r.url))
        page.goto(address)
        yield page
    assert not faults


def post(board, *experiments, age=0):
    board.post(report(*experiments, at=time.time() - age, refresh_seconds=1))


def box(page, selector):
    """Found and measured in one step, since each poll replaces the shapes."""
    script = """selector => {
        const found = document.querySelector(selector)?.getBBox();
        return found && {x: found.x, y: found.y, width: found.width, height: found.height};
    }"""
    return wait_for(lambda: page.evaluate(script, selector), selector)


def extent(page, selector):
    """The top and bottom of a shape in the first chart."""
    own = box(page, selector)
    return own["y"], own["y"] + own["height"]


def test_a_fresh_tab_shows_verdicts_values_and_the_past(browser, board, port):
    post(board, experiment(), troubled(), experiment("empty", comparison(None)))
    with visiting(browser, port) as page:
        expect(page.locator("h3")).to_have_text(
            ["B is better than A", *["No verdict on B yet"] * 2]
        )
        ranker, unsound, empty = page.locator("article").all()
        expect(ranker.locator("dd")).to_have_text(
            ["0.5000", "0.6250", "+25.0%", "+12.5% to +37.5%", "+18.8% to +31.3%"]
        )
        expect(unsound.locator(".warnings li")).to_have_count(7)
        expect(unsound.locator(".warnings .remedy").first).to_contain_text("Add a phase if")
        expect(empty.locator("dd")).to_have_text(["0.5000", *["\N{EN DASH}"] * 4])
        empty.scroll_into_view_if_needed()
        expect(empty.locator("figure")).to_contain_text("No lift to draw yet")

        zero, lift = extent(page, ".zero")[0], extent(page, ".lift")[0]
        for band, edges in {"sequential": (0.375, 0.125), "fixed": (0.3125, 0.1875)}.items():
            drawn = [0.25 * (zero - y) / (zero - lift) for y in extent(page, f".band.{band}")]
            assert drawn == pytest.approx(edges, abs=0.002)
        assert lift < zero
        ranker.locator("figure > svg").hover()
        expect(ranker.locator("figcaption")).to_contain_text("lift +25.0%")


def test_it_leads_with_the_decision_and_draws_phases_margins_and_segments(browser, board, port):
    post(board, decided())
    with visiting(browser, port, viewport={"width": 1200, "height": 2000}) as page:
        expect(page.locator(".ruling")).to_have_text(["Ship B", "Roll back C"])
        expect(page.locator("#summary")).to_have_text("1 experiment · 1 to ship · 1 to roll back")
        expect(page.locator(".phases .split")).to_have_text(["A 90%, B 10%", "A 50%, B 25%, C 25%"])

        breached = '[data-metric="slow"][data-variant="C"]'
        zero, lift, margin = (
            extent(page, f"{breached} {name}")[0] for name in (".zero", ".lift", ".margin")
        )
        assert 0.25 * (zero - margin) / (zero - lift) == pytest.approx(0.1, abs=0.002)
        line, rule = (box(page, f"{breached} {name}") for name in (".lift", ".phase"))
        assert (rule["x"] - line["x"]) / line["width"] == pytest.approx(5 / 20, abs=0.002)

        expect(page.locator(".remark")).to_have_text(
            ["better", "worse, below the rest", "no verdict"]
        )
        android = ".forest li:nth-child(2)"
        zero, overall, whisker = (
            box(page, f"{android} {name}") for name in (".zero", ".overall", ".whisker")
        )
        unit = (overall["x"] - zero["x"]) / 0.25
        drawn = (whisker["x"] - zero["x"]) / unit, whisker["width"] / unit
        assert drawn == pytest.approx((-0.375, 0.25), abs=0.005)

        # A reload adds an experiment, and then swaps a metric.
        page.locator("summary:visible").click()
        post(board, experiment("added"), decided())
        expect(page.locator("h2")).to_have_text(["added", "decided"])
        expect(page.locator(".remark").first).to_be_hidden()
        post(board, experiment("added", comparison(-0.25, metric="likes")))
        expect(page.locator(".metric b")).to_have_text(["likes"])
        assert extent(page, ".lift")[0] > extent(page, ".zero")[0]


def test_it_follows_the_service_from_start_to_outage_and_back(browser, board):
    port = free_port()
    with ExitStack() as server:
        server.enter_context(serving("127.0.0.1", port, board))
        with visiting(browser, port) as page:
            expect(page.locator("#warnings")).to_have_text("No results yet: starting.")
            post(board, experiment(), age=600)
            expect(page.get_by_role("alert")).to_contain_text("10 minutes old")
            expect(page.locator("#status")).to_have_text("Stale")

            server.close()
            expect(page.get_by_role("alert")).to_contain_text("connection to the monitor is lost")
            expect(page.locator("h3")).to_have_text("B is better than A")

            post(board, experiment("ranker", comparison(-0.25)))
            server.enter_context(serving("127.0.0.1", port, board))
            expect(page.locator("h3")).to_have_text("B is worse than A")
            expect(page.get_by_role("alert")).to_be_hidden()


def test_hostile_and_long_names_stay_text_on_a_phone(browser, board, port):
    long = "W" * 200
    post(
        board,
        experiment(HOSTILE, comparison(metric=HOSTILE, variant=HOSTILE), control="__proto__"),
        experiment(long, comparison(1e12, metric=long, variant=long)),
        decided(
            decisions=(
                Decision(long, Action.WAIT, (Rationale(DecisionReason.NOT_READY, HOSTILE),)),
            ),
            segments=(segment(HOSTILE, 1e12), segment(long, -0.5, differs=-1)),
        ),
    )
    with visiting(browser, port, viewport={"width": 320, "height": 640}) as page:
        expect(page.locator("h2")).to_have_text([HOSTILE, long, "decided"])
        expect(page.locator("h3").first).to_have_text(f"{HOSTILE} is better than __proto__")
        expect(page.locator(".lift").first).to_be_attached()
        assert page.locator("img").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 320


def luminance(colour):
    parts = (int(part) / 255 for part in re.findall(r"\d+", colour))
    linear = (c / 12.92 if c <= 0.04045 else ((c + 0.055) / 1.055) ** 2.4 for c in parts)
    return sum(w * c for w, c in zip((0.2126, 0.7152, 0.0722), linear, strict=True))


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_text_has_contrast_in_both_schemes(browser, board, port, scheme):
    post(board, experiment(), experiment("loser", comparison(-0.25)), troubled(), decided())
    with visiting(browser, port, color_scheme=scheme) as page:
        expect(page.locator("article")).to_have_count(4)

        def tones(selector, part):
            script = f"all => all.map(element => getComputedStyle(element).{part})"
            return set(map(luminance, page.locator(selector).evaluate_all(script)))

        (card,) = tones("article", "backgroundColor")
        assert (card < 0.1) == (scheme == "dark")
        for text in tones("h2, h3, dt, dd, .detail, .warnings li, .forest p", "color"):
            assert (max(text, card) + 0.05) / (min(text, card) + 0.05) >= 4.5


def test_of_many_experiments_only_those_in_view_are_charted(browser, board, port):
    post(board, *(experiment(f"test-{index}") for index in range(100)))
    with visiting(browser, port) as page:
        expect(page.locator(".lift").first).to_be_attached()
        assert page.locator(".lift").count() < 10
        page.get_by_role("searchbox").fill("TEST-99")
        expect(page.locator("h2:visible")).to_have_text(["test-99"])
        expect(page.locator("article:visible .lift")).to_be_attached()


def test_it_works_below_a_proxys_prefix(browser, board, port):
    post(board, experiment())
    root = f"http://127.0.0.1:{port}/"

    def proxy(route):
        path = route.request.url.removeprefix(root)
        if not path.startswith("team/"):
            return route.abort()
        return route.fulfill(response=route.fetch(url=root + path.removeprefix("team/")))

    with browser.new_page() as page:
        page.route("**", proxy)
        page.goto(f"{root}team/")
        expect(page.locator(".lift")).to_have_css("fill", "none")
        page.unroute_all(behavior="ignoreErrors")


def test_an_experiment_that_is_set_aside_says_why_and_shows_no_figure(browser, board, port):
    post(board, experiment("aside"), experiment())
    with visiting(browser, port) as page:
        expect(page.locator("h3")).to_have_count(2)
        post(board, set_aside(), experiment())
        expect(page.locator("h3")).to_have_text(["B is better than A"])
        card = page.locator("article").first
        expect(card.locator(".facts")).to_have_text("set aside")
        expect(card.locator(".action")).to_have_text("Wait (needs attention)")
        expect(card.locator(".warnings")).to_contain_text("the record is corrupt. Prune it.")


def test_the_page_works_behind_tls_and_a_password(browser, board, tmp_path):
    post(board, experiment())
    tls, login = certificate_in(*certificate(tmp_path)), Login("ann", lambda: b"sesame")
    typed = {"username": "ann", "password": "sesame"}
    with serving("127.0.0.1", 0, board, tls=tls, login=login) as port:
        with visiting(
            browser, port, "https", http_credentials=typed, ignore_https_errors=True
        ) as page:
            expect(page.locator("h3")).to_have_text(["B is better than A"])
            assert box(page, ".lift")["width"] > 0
        with browser.new_page(ignore_https_errors=True) as page:
            page.goto(f"https://ann:sesame@127.0.0.1:{port}/")
            expect(page.locator("h3")).to_have_text(["B is better than A"])
