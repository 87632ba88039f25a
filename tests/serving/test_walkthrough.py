"""The worked page, the recipes and the README, run as a reader would, from this checkout or from an install."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.long import one_in
from tests.support.service import Service

ROOT = Path(__file__).parents[2]
# A label, an estimate and its standard error.
ROW = re.compile(r"^ ?(\S.*?) {2,}(-?[\d.]+) {2,}([\d.e+-]+) *$", re.MULTILINE)


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def outside():
    """The environment of a reader, who has no checkout on the path."""
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"} | {"no_proxy": "127.0.0.1"}


def compare(shown, printed):
    """Holds each row of a page's table to the row that was printed. Returns how many there were."""
    figures = {label: (float(value), float(error)) for label, value, error in ROW.findall(printed)}
    for label, value, error in (rows := ROW.findall(shown)):
        # The chance in a cash flow's label has noise too.
        [(ours, our_error)] = (figure for name, figure in figures.items() if name.split(",")[0] == label.split(",")[0])
        assert abs(ours - float(value)) <= 4 * max(float(error), our_error) <= 12 * float(error), label
    return len(rows)


def follow(shown, folder, scripts, service):
    """Runs the commands, and holds each table of output to the one that it printed. Returns the rows compared."""
    environment = outside() | {"PATH": f"{scripts}{os.pathsep}{os.environ['PATH']}"}
    printed, compared = "", 0
    for kind, text in shown:
        if kind == "sh":
            command = ["bash", "-ec", text.replace("localhost:8000", f"127.0.0.1:{service.port}")]
            done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
            printed = done.stdout
        else:
            compared += compare(text, printed)
    return compared


@pytest.mark.long
def test_the_worked_page(service, tmp_path):
    assert follow(blocks("docs/walkthrough.md"), tmp_path, Path(sys.executable).parent, service) > 15
    assert (tmp_path / "risk.csv").read_text(encoding="utf-8-sig").startswith("kind,name")


def recipes():
    """The file that they all import, and each recipe with the output that the page shows for it."""
    [_, shared], *others = blocks("docs/recipes.md")
    return shared, [(program, shown) for (_, program), (_, shown) in zip(others[::2], others[1::2], strict=True)]


def follow_recipe(number, folder, python, url=None):
    """With a `url`, the recipe goes through the client, as the page says that it can."""
    shared, (program, shown) = recipes()[0], recipes()[1][number]
    (folder / "desk.py").write_text(
        shared.replace("pricer = pricing\n", f"pricer = pricing.Client({url!r})\n") if url else shared
    )
    shutil.copy(ROOT / "examples" / "chains" / "options.csv", folder)
    done = subprocess.run(
        [python, "-c", program], cwd=folder, env=outside(), capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert compare(shown, done.stdout) > 0
    assert [line for line in done.stdout.splitlines() if not ROW.match(line)] == [
        line for line in shown.splitlines() if not ROW.match(line)
    ]


RECIPES = range(len(recipes()[1]))


@pytest.mark.parametrize("number", one_in(4, RECIPES))
def test_a_recipe(number, service, tmp_path):
    follow_recipe(number, tmp_path, sys.executable, service.url)


def test_every_link_of_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for file, anchor in re.findall(r"\]\((?!http)([^)# ]*)#?([^) ]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {file}#{anchor}")
    assert not broken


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
def test_the_worked_page_and_the_recipes_from_an_install(source, tmp_path):
    wanted = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
        [wanted] = tmp_path.glob("*.whl")
    scripts = installed(tmp_path, wanted)
    with Service(tmp_path / "service", command=[scripts / "mcpricer"], environment={"PYTHONPATH": ""}) as service:
        assert follow(blocks("docs/walkthrough.md"), tmp_path, scripts, service) > 15
        assert "script-callable" in service.http.get("/openapi.json").text
    for number in RECIPES:
        follow_recipe(number, tmp_path, scripts / "python")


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
