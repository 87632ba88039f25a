import csv
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import httpx
import pytest
from typer.testing import CliRunner

import pricing
from service.cli import app
from tests.serving.conftest import QUICK, SECONDS_LONG
from tests.support.requests import digits
from tests.support.service import free_port

ROOT = Path(__file__).parents[2]


def run(*arguments, body=None, **environment):
    return CliRunner().invoke(app, [*map(str, arguments)], input=body and json.dumps(body), env=environment)


@pytest.mark.long
def test_json_in_process_and_through_a_service(service, tmp_path, calm):
    (file := tmp_path / "request.json").write_text(json.dumps(QUICK), encoding="utf-16")
    for extra in ([], ["--url", service.url]):
        assert digits(json.loads(run("price", file, "--json", *extra).stdout)) == digits(pricing.price(QUICK))
    assert digits(json.loads(run("price", "-", "--json", body=SECONDS_LONG, MCPRICER_URL=service.url).stdout)) == calm


@pytest.mark.parametrize(
    ("example", "words"),
    [
        ("price/european", ["10.4", "95% interval", "gamma", "closed form"]),
        ("portfolio/collar", ["floor", "total", "P&L crash"]),
        ("portfolio/day", ["value at risk", "expected shortfall", "P&L from spot", "cash paid"]),
        ("price/script-target-redemption", ["at 0.25, ends"]),
        ("price/script-solved-coupon", ["solution", "/contract/funding_spread", "expected life", "final lost"]),
        ("loss/replay", ["mean", "14399.8"]),
    ],
)
def test_tables(example, words):
    shown = run("price", ROOT / "examples" / f"{example}.json").stdout
    assert [word for word in words if word not in shown] == []


def test_a_calibration_in_process_and_as_a_job(service):
    file = ROOT / "examples" / "calibrate" / "local-volatility.json"
    reply = service.http.post("/v1/calibrate", content=file.read_bytes(), headers={"Prefer": "respond-async"})
    printed = json.loads(run("calibrate", file, "--json").stdout)
    assert service.result(reply.json()["id"])["model"] == printed["model"] and printed["rms_error"] < 0.003


def test_a_replay_in_process_and_through_a_service(service):
    file = ROOT / "examples" / "replay" / "memory-coupon.json"
    for extra in ([], ["--url", service.url]):
        assert json.loads(run("replay", file, "--json", *extra).stdout) == pricing.replay(json.loads(file.read_text()))
    assert "2026-07-06" in run("replay", file).stdout


def test_callers_text_stays_text():
    shown = run("price", "-", body={"trades": [QUICK | {"id": "[red]a\x1b[2J"}]}).stdout
    assert "[red]a\\x1b[2J" in shown


def read_csv(file):
    return list(csv.DictReader(file.read_text(encoding="utf-8-sig").splitlines(keepends=True)))


def test_ids_stay_text_in_a_spreadsheet(tmp_path):
    marked = [
        "=1+1",
        "+1",
        "-1",
        "@SUM(A1)",
        "\tA",
        " =1",
        "00123",
        "1E5",
        "2027-01-05",
        "MAR-27",
        "true",
        "'a",
        10**18,
    ]
    plain = ["note 7", 'a,"b"\nc', "Zürich", "Margin", 17]
    trades = [QUICK | {"id": own, "quantity": -2} for own in (*marked, *plain, "a;=1")] + [{"id": "=bad", "=x": 1}]
    files = tmp_path / "trades.csv", tmp_path / "risk.csv"
    body = {"trades": trades, "scenarios": [{"id": "-10%", "spot_shift": -0.1}]}
    total = json.loads(run("price", "-", "--json", "--trades-csv", files[0], "--risk-csv", files[1], body=body).stdout)[
        "total"
    ]
    rows, risk = map(read_csv, files)
    assert [row["id"] for row in rows] == [*(f"'{own}" for own in marked), *map(str, plain), "a;'=1", "'=bad"]
    assert sum(float(row["value"]) for row in rows[:-1]) == pytest.approx(total["estimate"])
    assert rows[-1]["error"].startswith("Not priced: /trades/19/=x")
    assert [(row["kind"], row["name"]) for row in risk] == [
        ("value", "total"),
        ("scenario", "'-10%"),
        ("left out", "'=bad"),
    ]
    assert float(risk[0]["estimate"]) == total["estimate"] < 0


def test_the_risk_of_one_price_names_where_each_number_lies(tmp_path):
    body = json.loads((ROOT / "examples" / "price" / "vega-by-quote.json").read_text())
    body |= {"greeks": ["rho"], "method": {"paths": 1_024}}
    run("price", "-", "--risk-csv", tmp_path / "risk.csv", body=body)
    rows = {row["name"]: (row["asset"], row["time"], row["level"]) for row in read_csv(tmp_path / "risk.csv")}
    assert rows["/model/surface/values/1/0"] == ("asset 0", "1", "70")
    assert rows["/model/rate/values/0"] == ("", "0.5", "")
    assert rows["/model/dividends/0/amount"] == ("asset 0", "0.4", "")
    assert rows["rho"] == ("", "", "")
    assert rows["/model/surface/values/1"] == ("asset 0", "1", "")


def test_one_trades_scenarios_and_sums_are_shown_and_saved(tmp_path):
    body = json.loads((ROOT / "examples" / "price" / "hedge.json").read_text())
    body |= {"sensitivities": ["/model/surface"], "method": {"paths": 1_024}}
    printed = run("price", "-", "--risk-csv", tmp_path / "risk.csv", body=body).stdout
    assert "P&L crash" in printed
    assert "sum of /model/surface/values/1" in printed
    rows = {(row["kind"], row["name"]): float(row["estimate"]) for row in read_csv(tmp_path / "risk.csv")}
    assert rows["scenario", "crash"] < -5
    quotes = [value for (kind, _), value in rows.items() if kind == "sensitivity"]
    assert rows["sum", "/model/surface/values"] == pytest.approx(sum(quotes), rel=0.05)


@pytest.mark.parametrize(
    ("flag", "name", "words"),
    [
        ("--trades-csv", "a.csv", "needs a portfolio"),
        ("--risk-csv", "no/a.csv", "cannot be written"),
        ("--risk-csv", "in.json", "overwritten"),
    ],
)
def test_a_csv_file_that_cannot_be_had_is_refused_before_the_work(tmp_path, flag, name, words):
    (file := tmp_path / "in.json").write_text(json.dumps(QUICK))
    result = run("price", file, flag, tmp_path / name)
    assert (result.exit_code, result.stdout, words in result.stderr) == (1, "", True)
    assert json.loads(file.read_text()) == QUICK


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["price", "-"], "/model: This field is required"),
        (["price", "absent.json"], "cannot be read"),
        (["price", "-", "--url", "nowhere"], "cannot be reached"),
        (["serve", "--workers", "0"], "MCPRICER_WORKERS"),
        (["serve", "--data-dir", os.devnull + "/jobs", "--port", free_port()], "--data-dir"),
    ],
    ids=range(5),
)
def test_failures_say_why(arguments, words):
    result = run(*arguments, body={"contract": QUICK["contract"]})
    assert (result.exit_code, result.stdout) == (1, "")
    assert words in result.stderr


def flaky_service(monkeypatch, *events):
    """Each request meets the next event: an error, or a status and a body. The last one lasts."""
    waiting = list(events)

    def reply(_request):
        event = waiting.pop(0) if len(waiting) > 1 else waiting[0]
        if isinstance(event, Exception):
            raise event
        return httpx.Response(event[0], json=event[1])

    monkeypatch.setattr(httpx, "HTTPTransport", lambda: httpx.MockTransport(reply))
    monkeypatch.setattr("pricing.client._RETRY_SECONDS", 0.0)


RUNNING = {"id": "abc123", "status": "running", "progress": 0.5}
OUTAGES = httpx.ConnectError("refused"), httpx.RemoteProtocolError("closed"), (503, {}), (502, "a proxy's page")


def test_the_command_rides_out_outages_and_restarts(monkeypatch):
    done = RUNNING | {"status": "succeeded", "result": {"estimate": 7}}
    flaky_service(monkeypatch, *OUTAGES, (202, RUNNING), *OUTAGES * 5, (200, RUNNING), *OUTAGES, (200, done))
    result = run("price", "-", "--json", "--url", "http://127.0.0.1:1", body=QUICK)
    assert (result.exit_code, json.loads(result.stdout), result.stderr) == (
        0,
        {"estimate": 7},
        "Following job abc123\n",
    )


@pytest.mark.parametrize("outage", OUTAGES, ids=range(4))
def test_when_it_gives_up_it_says_where_the_job_is(monkeypatch, outage):
    flaky_service(monkeypatch, (202, RUNNING), outage)
    monkeypatch.setattr("pricing.client._JOB_SECONDS", 0.05)
    result = run("price", "-", "--url", "http://127.0.0.1:1", body=QUICK)
    assert result.exit_code == 1
    assert "lives on at /v1/jobs/abc123" in result.stderr


@pytest.mark.long
def test_a_wheel_holds_all_that_the_service_needs(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    for name in ("workbench/index.html", "jobs/migrations/versions/format_1.py", "packaged_examples/price/asian.json"):
        assert (tmp_path / "site" / "service" / name).is_file()
    printed = subprocess.run(
        [sys.executable, "-m", "service", "openapi"], cwd=tmp_path / "site", capture_output=True, check=True
    )
    assert printed.stdout == (ROOT / "openapi" / "openapi.json").read_bytes()
