import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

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
        ("loss/replay", ["mean", "14399.8"]),
    ],
)
def test_tables(example, words):
    shown = run("price", ROOT / "examples" / f"{example}.json").stdout
    assert [word for word in words if word not in shown] == []


def test_callers_text_stays_text():
    shown = run("price", "-", body={"trades": [QUICK | {"id": "[red]a\x1b[2J"}]}).stdout
    assert "[red]a\\x1b[2J" in shown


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
