"""The pages, in headless Chromium."""

import json
import os
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.serving.conftest import ENDLESS, QUICK
from tests.support.long import one_in
from tests.support.requests import script
from tests.support.service import Service, eventually

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="No chromium on PATH. Install it to test the workbench.")
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    """With one cache for all its pages, as the plotting library is slow to load."""
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=CHROMIUM, args=OFFLINE)
        yield launched.new_context(viewport={"width": 1440, "height": 900})


@pytest.fixture
def page(browser):
    page, errors, addresses = browser.new_page(), [], []
    page.on("pageerror", errors.append)
    page.on("request", lambda request: addresses.append(request.url))
    yield page
    page.close()
    assert errors == []
    assert all(address.startswith(("http://127.0.0.1:", "data:", "blob:")) for address in addresses)


def open_with(page, service, body=None):
    page.goto(service.url)
    expect(page.locator("#request")).not_to_have_value("")
    if body:
        page.fill("#request", json.dumps(body, indent=1))


@pytest.mark.parametrize(
    ("example", "plots", "words"),
    one_in(
        3,
        [
            ("price/barrier", ["paths"], "vega"),
            ("price/bermudan", ["bracket", "boundary"], "upper bound"),
            ("price/multilevel", ["level-variance", "level-paths"], "closed form"),
            ("price/vega-by-quote", ["vega-0", "smile-0", "paths"], "sensitivities"),
            ("price/script-target-redemption", ["flows", "ending"], "Cash flows"),
            ("price/hedge", ["pnl", "flows", "ending", "smile-0", "paths"], "crash"),
            ("portfolio/collar", ["pnl"], "crash"),
            ("calibrate/local-volatility", ["smile-0"], "rms error"),
            ("replay/memory-coupon", [], "paid"),
            ("price/script-solved-coupon", ["flows", "ending"], "solution"),
            ("loss/aggregate-claims", [], "tail mean"),
            ("paths/jumps", ["paths", "histogram", "probability"], "kurtosis"),
        ],
    ),
)
def test_examples_by_keyboard(page, service, example, plots, words):
    open_with(page, service)
    page.select_option("#example", example)
    page.focus("#example")
    for key in ("Tab", "Control+Enter"):
        page.keyboard.press(key)
    expect(page.locator("#status")).to_have_text("Done.")
    expect(page.locator("#summary")).to_contain_text(words)
    shown = [figure.get_attribute("id") for figure in page.locator("figure").all()]
    assert [name for name in shown if name != "convergence"] == plots
    for axis in (".xtitle", ".ytitle"):
        expect(page.locator(axis)).to_have_count(len(shown))


@pytest.mark.parametrize(("paths", "plots"), [(1_024, 0), (262_144, 1)])
def test_a_plain_price_is_plotted_only_if_it_converged_in_steps(page, service, paths, plots):
    open_with(page, service, QUICK | {"method": {"paths": paths}})
    page.click("#price")
    expect(page.locator("#status")).to_have_text("Done.")
    expect(page.locator("figure")).to_have_count(plots)


def test_a_script_is_edited_in_lines_and_its_fault_is_marked_where_it_is(page, service):
    trades = [{"contract": script("pay(1)")}, {"id": "second", "contract": script("pay(2)", parameters={"strike": 90})}]
    open_with(page, service, {"model": QUICK["model"], "trades": trades, "method": {"seed": 2**63 - 1}})
    page.select_option("#script", label="trade second")
    page.fill("#events textarea", "")
    page.keyboard.type("if spot > 0:\npay(100 - strik)")
    page.select_option("#script", label="trade 0")
    page.click("#price")
    expect(page.locator("#events mark")).to_have_text("strik")
    expect(page.locator("#events .numbers")).to_have_text("1\n2")
    expect(page.locator("#events .fault")).to_contain_text("Line 2, column 15")
    page.click("#faults button")
    page.keyboard.type("strike")
    sent = json.loads(page.input_value("#request"))
    assert sent["trades"][1]["contract"]["events"][0]["do"] == ["if spot > 0:", "    pay(100 - strike)"]
    assert sent["method"]["seed"] == 2**63 - 1
    page.keyboard.press("Control+Enter")
    expect(page.locator("#estimate")).to_contain_text("10.46")


def test_a_fault_far_along_a_line_is_brought_into_view_with_its_text(page, service):
    open_with(page, service, {"contract": script(f"pay({'1 + ' * 40}cupon{' + 1' * 40})"), "model": QUICK["model"]})
    page.click("#price")
    expect(page.locator("#events mark")).to_be_in_viewport()
    text, marks = (page.locator(f"#events {own}").evaluate("own => own.scrollLeft") for own in ("textarea", ".marks"))
    assert text == marks > 0


def test_an_answer_is_dimmed_once_its_request_changes(page, service):
    open_with(page, service, {"trades": [QUICK, {}]})
    page.click("#price")
    expect(page.locator("#summary h2")).to_have_text("Total, with 1 trade(s) left out")
    expect(page.locator("#status")).to_have_text("Done.")
    expect(page.locator(".stale")).to_have_count(0)
    page.select_option("#example", "price/barrier")
    expect(page.locator(".stale #estimate")).to_be_visible()
    expect(page.locator("#status")).to_contain_text("has changed")


def test_errors_are_shown_at_their_field_and_as_text(page, service):
    markup = "<img src=x onerror=alert(1)>"
    open_with(
        page, service, {"contract": QUICK["contract"] | {markup: 1}, "model": QUICK["model"] | {"volatility": -1}}
    )
    page.press("#request", "Control+Enter")
    expect(page.locator("mark")).to_have_text([f'"{markup}": 1', '"volatility": -1'])
    scenarios = [{"id": "<b>up</b>", "spot_shift": 0.1}, {"id": markup, "spot_shift": -0.1}]
    page.fill("#request", json.dumps({"trades": [QUICK | {"id": markup}], "scenarios": scenarios}))
    page.click("#price")
    expect(page.locator("#summary")).to_contain_text(markup)
    expect(page.locator("#pnl .xtick").first).to_have_text("<b>up</b>")
    expect(page.locator("img")).to_have_count(0)


def test_a_job_shows_progress_and_is_cancelled(page, service):
    open_with(page, service, ENDLESS)
    page.click("#price")
    expect(page.locator("#status")).to_contain_text("so far 5.8")
    page.click("#cancel")
    expect(page.locator("#status")).to_have_text("Cancelled.")
    assert eventually(lambda: service.http.get("/v1/jobs?limit=1").json()["jobs"][0]["status"] == "cancelled")


def test_methods_are_compared(page, service):
    open_with(page, service, QUICK)
    page.click("#compare")
    expect(page.locator("#comparison .ytick")).to_have_count(9)


@pytest.mark.long
def test_it_asks_for_a_key_and_copies_a_curl_that_runs(page, tmp_path):
    with Service(tmp_path, workers=1, api_keys="opensesame") as service:
        open_with(page, service, {"trades": [QUICK | {"id": "it's $HOME"}]})
        expect(page.locator("#key")).to_be_hidden()
        page.click("#price")
        expect(page.locator("#key")).to_be_focused()
        page.keyboard.type("opensesame\n")
        expect(page.locator("#estimate")).to_contain_text("10.4")
        page.click("#copy")
        command = page.input_value("#curl")
        assert "opensesame" not in command
        environment = os.environ | {"MCPRICER_API_KEY": "opensesame"}
        printed = subprocess.run(["sh", "-c", command], env=environment, capture_output=True, check=True).stdout
        assert json.loads(printed)["trades"][0]["id"] == "it's $HOME"


@pytest.mark.long
def test_the_api_docs_run_an_example_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.click("#operations-pricing-price .opblock-summary-control")
    page.select_option(".body-param-options ~ div select, .examples-select-element", "asian")
    page.click("button.execute")
    expect(page.locator(".live-responses-table")).to_contain_text("6.156")
