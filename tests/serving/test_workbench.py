"""The pages, in headless Chromium."""

import json
import math
import os
import re
import shutil
import subprocess

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.serving.conftest import ENDLESS, QUICK
from tests.support.long import one_in
from tests.support.requests import script
from tests.support.service import Service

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
    if page.url.startswith("http"):
        page.evaluate("localStorage.clear()")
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
        7,
        [
            ("price/barrier", ["paths"], "vega"),
            ("price/bermudan", ["bracket", "boundary"], "upper bound"),
            ("price/multilevel", ["level-variance", "level-paths"], "closed form"),
            ("price/vega-by-quote", ["vega-0", "smile-0", "paths"], "sensitivities"),
            ("price/script-target-redemption", ["flows", "ending"], "Cash flows"),
            ("price/hedge", ["pnl", "flows", "ending", "smile-0", "paths"], "crash"),
            ("portfolio/collar", ["pnl"], "crash"),
            ("calibrate/local-volatility", ["smile-0"], "rms error"),
            ("replay/memory-coupon", ["history", "payments"], "paid"),
            ("price/script-solved-coupon", ["flows", "ending"], "Solved coupon"),
            ("portfolio/day", ["explain-plot", "pnl"], "expected shortfall"),
            ("calibrate/chain", ["smile-0", "spreads-0"], "inside their spreads"),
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


@pytest.mark.long
@pytest.mark.parametrize(("paths", "plots"), [(1_024, 0), (262_144, 1)])
def test_a_plain_price_is_plotted_only_if_it_converged_in_steps(page, service, paths, plots):
    open_with(page, service, QUICK | {"method": {"paths": paths}})
    page.click("#price")
    expect(page.locator("#status")).to_have_text("Done.")
    expect(page.locator("figure")).to_have_count(plots)


@pytest.mark.long
def test_a_script_is_edited_in_lines_and_its_fault_is_marked_where_it_is(page, service):
    trades = [{"contract": script("pay(1)")}, {"id": "second", "contract": script("pay(2)", parameters={"strike": 90})}]
    open_with(page, service, {"model": QUICK["model"], "trades": trades, "method": {"seed": 2**63 - 1}})
    page.select_option("#script", label="trade second")
    page.fill("#events textarea", "")
    page.keyboard.type("if spot > 0:\npay(100 - strik)")
    page.select_option("#script", label="trade 0")
    page.click("#price")
    expect(page.locator("#events mark")).to_have_text("strik")
    expect(page.locator("#events .lines > div")).to_have_count(2)
    expect(page.locator("#events .fault")).to_contain_text("Line 2, column 15")
    page.click("#faults button")
    page.keyboard.type("strike")
    sent = json.loads(page.input_value("#request"))
    assert sent["trades"][1]["contract"]["events"][0]["do"] == ["if spot > 0:", "    pay(100 - strike)"]
    assert sent["method"]["seed"] == 2**63 - 1
    page.keyboard.press("Control+Enter")
    expect(page.locator("#estimate")).to_contain_text("10.46")


@pytest.mark.long
def test_a_long_line_is_wrapped_and_a_small_window_shows_the_buttons(page, service):
    page.set_viewport_size({"width": 1366, "height": 650})
    open_with(page, service)
    expect(page.locator("#price")).to_be_in_viewport(ratio=1)
    body = {"contract": script(f"pay({'1 + ' * 40}cupon{' + 1' * 40})"), "model": QUICK["model"]}
    page.fill("#request", json.dumps(body))
    page.click("#price")
    expect(page.locator("#events mark")).to_be_in_viewport(ratio=1)
    assert page.locator("#events textarea").evaluate(
        "area => area.scrollWidth <= area.clientWidth && area.scrollHeight <= area.clientHeight"
    )
    expect(page.locator("#status")).to_be_in_viewport(ratio=1)


@pytest.mark.long
def test_an_edit_is_kept_until_it_is_reset(page, service):
    open_with(page, service)
    first_event = page.locator("#events textarea").first
    original = first_event.input_value()
    first_event.fill("pay(12345)")
    page.reload()
    expect(first_event).to_have_value("pay(12345)")
    page.select_option("#example", "price/barrier")
    page.click("text=API docs")
    page.go_back()
    expect(page.locator("#example")).to_have_value("price/barrier")
    page.select_option("#example", label="script callable (edited)")
    expect(first_event).to_have_value("pay(12345)")
    page.once("dialog", lambda dialog: dialog.accept())
    page.click("#reset")
    page.reload()
    expect(first_event).to_have_value(original)


@pytest.mark.long
@pytest.mark.parametrize(
    ("body", "advice"),
    [
        ({"contrat": QUICK["contract"], "model": QUICK["model"]}, "contract"),
        ({"product": QUICK["contract"], "model": QUICK["model"]}, "contract"),
        ({"trade": [QUICK], "model": QUICK["model"]}, "Did you mean 'trades'"),
        ({"positions": [QUICK], "model": QUICK["model"]}, "trades"),
        ({"type": "local_vol", "spot": 100, "rate": 0, "qoutes": {}}, "Did you mean 'quotes'"),
    ],
)
def test_a_misspelt_field_gets_the_advice_of_its_own_route(page, service, body, advice):
    open_with(page, service, body)
    page.click("#price")
    expect(page.locator("#faults")).to_contain_text(advice)
    expect(page.locator("#faults")).not_to_contain_text("drift")


@pytest.mark.long
def test_a_proxys_page_is_told_from_an_answer_and_spoils_no_price(page, service):
    def bad_gateway(route):
        route.fulfill(status=502, content_type="text/html", body="<html>Bad Gateway</html>")

    open_with(page, service)
    page.select_option("#example", "price/barrier")
    page.route("**/v1/paths", bad_gateway)
    page.click("#price")
    expect(page.locator("#status")).to_contain_text("Done, but without some plots")
    page.route("**/v1/price", bad_gateway)
    page.click("#compare")
    expect(page.locator("#faults")).to_contain_text("HTTP 502")
    expect(page.locator("#status")).to_have_text("Not compared.")
    expect(page.locator("#estimate")).to_be_visible()


@pytest.mark.long
def test_a_book_ties_to_its_total_and_its_greeks_are_in_a_desks_units(page, service):
    trades = [
        {"id": name, "quantity": quantity, "contract": QUICK["contract"]}
        for name, quantity in (("a", 300), ("b", -100))
    ]
    open_with(
        page,
        service,
        {
            "model": QUICK["model"],
            "trades": [trade | {"model": QUICK["model"] | {"spot": 200}} for trade in trades],
            "greeks": ["delta", "rho"],
        },
    )
    page.click("#price")
    expect(page.locator("#status")).to_have_text("Done.")

    def column(table, place):
        return [float(text.split()[0]) for text in page.locator(f"#{table} td:nth-child({place})").all_inner_texts()]

    # So deep in the money, the call is a forward.
    forward = 200 - 100 * math.exp(-0.05)
    assert column("trades", 2) == pytest.approx([300 * forward, -100 * forward, 200 * forward], rel=2e-3)
    assert column("greeks", 2) == pytest.approx([200 * 2, 200 * 100 * math.exp(-0.05) * 1e-4], rel=0.02)
    page.click("#ladder")
    expect(page.locator("#status")).to_contain_text("moves all spots")
    shifts, profits = page.locator("#ladder-plot .plot").evaluate("area => [area.data[0].x, area.data[0].y]")
    assert profits == pytest.approx([200 * 200 * shift for shift in shifts], rel=0.02)


@pytest.mark.long
def test_cash_flows_are_shown_by_date(page, service):
    contract = script("pay(spot)", ["2027-07-02", "2028-01-04"], expiry="2028-01-04")
    open_with(page, service, {"valuation_date": "2027-01-04", "contract": contract, "model": QUICK["model"]})
    page.click("#price")
    expect(page.locator("#cash-flows")).to_contain_text("2027-07-02")
    expect(page.locator("#flows .xtitle")).to_have_text("date")


@pytest.mark.long
def test_the_curl_command_follows_an_edit(page, service):
    open_with(page, service, QUICK)
    page.click("#copy")
    page.fill("#request", json.dumps({"trades": [QUICK]}))
    expect(page.locator("#curl")).to_have_value(re.compile("/v1/portfolio.*trades"))


@pytest.mark.long
def test_an_answer_is_dimmed_once_its_request_changes(page, service):
    open_with(page, service, {"trades": [QUICK, {}]})
    page.click("#price")
    expect(page.locator("#summary h2")).to_have_text("Total, with 1 trade(s) left out")
    expect(page.locator("#status")).to_have_text("Done.")
    expect(page.locator(".stale")).to_have_count(0)
    page.select_option("#example", "price/barrier")
    expect(page.locator(".stale #estimate")).to_be_visible()
    expect(page.locator("#status")).to_contain_text("has changed")


@pytest.mark.long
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


def test_a_job_is_followed_through_a_reload_and_an_outage_and_is_cancelled(page, service):
    open_with(page, service, ENDLESS)
    page.click("#price")
    expect(page.locator("#status")).to_contain_text("so far 5.8")
    job_id = page.inner_text("#job-id")
    page.reload()
    expect(page.locator("#status")).to_contain_text("so far 5.8")
    expect(page.locator("#job-id")).to_have_text(job_id)
    page.route("**/v1/**", lambda route: route.abort())
    expect(page.locator("#status")).to_contain_text("cannot be reached")
    page.click("#cancel")
    expect(page.locator("#faults")).to_contain_text("was not cancelled")
    page.unroute("**/v1/**")
    expect(page.locator("#status")).to_contain_text("so far 5.8")
    page.click("#cancel")
    expect(page.locator("#status")).to_have_text("Cancelled.")
    expect(page.locator("#faults li")).to_have_count(0)
    assert service.http.get(f"/v1/jobs/{job_id}").json()["status"] == "cancelled"


@pytest.mark.long
def test_a_job_that_outlives_a_reload_and_an_edit_gives_the_answer_of_its_own_request(page, service):
    body = ENDLESS | {"method": ENDLESS["method"] | {"max_seconds": 5}}
    open_with(page, service, body)
    page.click("#price")
    expect(page.locator("#job-id")).not_to_be_empty()
    page.reload()
    expect(page.locator("#job-id")).not_to_be_empty()
    page.fill("#request", json.dumps(QUICK))
    expect(page.locator("#status")).to_have_text("The request has changed since this answer.")
    expect(page.locator(".stale #estimate")).to_contain_text("5.8")
    page.once("dialog", lambda dialog: dialog.accept())
    page.click("#restore")
    expect(page.locator("#request")).to_have_value(json.dumps(body, indent=1))
    expect(page.locator("#status")).to_have_text("Done.")


@pytest.mark.long
def test_a_second_tab_does_not_wipe_out_an_edit(page, browser, service):
    with browser.new_page() as other:
        for tab in (page, other):
            open_with(tab, service)
        other.fill("#request", json.dumps(QUICK))
    expect(page.locator("#request")).to_have_value(json.dumps(QUICK))


@pytest.mark.long
def test_methods_are_compared_at_the_paths_that_they_ran(page, service):
    def cut_short(route):
        body = route.request.post_data_json
        route.continue_(post_data=json.dumps(body | {"method": body["method"] | {"paths": 512}}))

    open_with(page, service, QUICK)
    page.route("**/v1/price", cut_short)
    page.click("#compare")
    expect(page.locator("#comparison .ytick")).to_have_count(9)
    expect(page.locator("#status")).to_have_text("Compared at 512 paths.")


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
