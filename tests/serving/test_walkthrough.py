"""The worked page and the README, run as a reader would: from this checkout, or from an install outside it."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.service import Service

ROOT = Path(__file__).parents[2]
# A label, an estimate and its standard error.
ROW = re.compile(r"^ ?(\S.*?) {2,}(-?[\d.]+) {2,}([\d.e+-]+) *$", re.MULTILINE)


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def follow(shown, folder, scripts, service):
    """Runs the commands, and holds each table of output to the one that it printed. Returns the rows compared."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}", "no_proxy": "127.0.0.1"}
    printed, compared = "", 0
    for kind, text in shown:
        if kind == "sh":
            command = ["bash", "-ec", text.replace("localhost:8000", f"127.0.0.1:{service.port}")]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
            printed = done.stdout
            continue
        found = {label: (float(value), float(error)) for label, value, error in ROW.findall(printed)}
        for label, value, error in ROW.findall(text):
            # The chance in a cash flow's label has noise too.
            [(ours, our_error)] = (own for name, own in found.items() if name.split(",")[0] == label.split(",")[0])
            assert abs(ours - float(value)) <= 4 * max(float(error), our_error) <= 12 * float(error), label
            compared += 1
    return compared


def test_the_worked_page(service, tmp_path):
    assert follow(blocks("docs/walkthrough.md"), tmp_path, Path(sys.executable).parent, service) > 15
    assert (tmp_path / "risk.csv").read_text(encoding="utf-8-sig").startswith("kind,name")


def test_the_recipe_for_a_chain():
    [(_, recipe)] = blocks("docs/chains.md")
    printed = subprocess.run(
        [sys.executable, "-c", recipe], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout
    rows = csv.reader((ROOT / "examples" / "chains" / "options.csv").read_text().splitlines())
    [(bid, ask)] = (map(float, row[3:]) for row in rows if row[:3] == ["2027-12-17", "P", "100"])
    estimate, inside_spread = map(float, printed.split()[:2])
    assert bid < estimate < ask
    assert inside_spread >= 0.95


@pytest.mark.long
def test_the_note_in_the_readme(service, tmp_path):
    shown = [(kind, text) for kind, text in blocks("README.md") if kind == "text" or "mcpricer price" in text]
    (tmp_path / ".venv").symlink_to(Path(sys.executable).parents[1])
    assert follow(shown, tmp_path, Path(sys.executable).parent, service) > 3


def run(*command, **options):
    subprocess.run([*map(str, command)], check=True, **options)


def installed(tmp_path, *wanted):
    """The folder of scripts of a new environment."""
    run(sys.executable, "-m", "venv", tmp_path / "environment")
    run((scripts := tmp_path / "environment" / "bin") / "pip", "install", "--quiet", *wanted, cwd=tmp_path)
    return scripts


@pytest.mark.install
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_worked_page_from_an_install(source, tmp_path):
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
        [wanted] = tmp_path.glob("*.whl")
    scripts = installed(tmp_path, wanted)
    with Service(tmp_path / "service", command=[scripts / "mcpricer"], environment={"PYTHONPATH": ""}) as service:
        assert follow(blocks("docs/walkthrough.md"), tmp_path, scripts, service) > 15
        assert "script-callable" in service.http.get("/openapi.json").text


@pytest.mark.install
def test_every_example_on_the_oldest_dependencies_that_are_allowed(tmp_path):
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    scripts = installed(tmp_path, ROOT, *(requirement.replace(">=", "==") for requirement in required))
    with Service(tmp_path / "service", command=[scripts / "mcpricer"], environment={"PYTHONPATH": ""}) as service:
        for file in (ROOT / "examples").glob("*/*.json"):
            assert service.answer(json.loads(file.read_text()), file.parent.name), file.name


@pytest.mark.install
def test_a_generated_client_sends_every_example(tmp_path):
    scripts = installed(tmp_path, "openapi-python-client", "python-dateutil")
    options = "--path", ROOT / "openapi" / "openapi.json", "--output-path", tmp_path / "client", "--meta", "none"
    path = {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    run(scripts / "openapi-python-client", "generate", *options, "--fail-on-warning", env=os.environ | path)
    sender = shutil.copy(ROOT / "tests" / "support" / "generated_client.py", tmp_path)
    with Service(tmp_path / "service") as service:
        run(scripts / "python", sender, service.url, ROOT / "examples", tmp_path / "sent.json", cwd=tmp_path)
    files = sorted(f"{file.parent.name}/{file.name}" for file in (ROOT / "examples").glob("*/*.json"))
    assert sorted(json.loads((tmp_path / "sent.json").read_text())) == files
