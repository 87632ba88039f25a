"""The `mcpricer` command. Imports wait until a command needs them, as every worker imports this file too."""

import json
import os
import sys
import time
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

app = typer.Typer(
    help="Monte Carlo option prices with error bars that are true.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

_QUIET_SECONDS = 0.5


def _fail(*lines: str) -> NoReturn:
    from service.display import plain

    for line in lines:
        print(f"error: {plain(line)}", file=sys.stderr)
    raise typer.Exit(1)


@app.command()
def serve(
    host: Annotated[str | None, typer.Option(help="Address to listen on.", show_default="127.0.0.1")] = None,
    port: Annotated[int | None, typer.Option(help="Port to listen on.", show_default="8000")] = None,
    workers: Annotated[int | None, typer.Option(help="Pricing processes.", show_default="the usable CPUs")] = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Where jobs are kept.", show_default="~/.local/share/mcpricer")
    ] = None,
) -> None:
    """Run the service. Each flag is also a variable: MCPRICER_PORT and so on."""
    from pydantic import ValidationError

    from service.settings import Settings

    flags: dict[str, Any] = {"host": host, "port": port, "workers": workers, "data_dir": data_dir}
    try:
        settings = Settings(**{name: value for name, value in flags.items() if value is not None})
    except ValidationError as error:
        _fail(*(f"{e['loc'][0]} (MCPRICER_{str(e['loc'][0]).upper()}): {e['msg']}" for e in error.errors()))
    if fault := settings.unusable():
        _fail(fault)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    from service import server

    server.serve(settings)


_AsJson = Annotated[bool, typer.Option("--json", envvar="MCPRICER_JSON", help="Print the answer as JSON.")]
_Url = Annotated[
    str | None, typer.Option(envvar="MCPRICER_URL", help="A running service; its key is MCPRICER_API_KEY.")
]


@app.command()
def price(
    file: Annotated[Path, typer.Argument(help="A request for a price, a portfolio or a loss; - for standard input.")],
    as_json: _AsJson = False,
    url: _Url = None,
    trades_csv: Annotated[Path | None, typer.Option(help="Write a portfolio's trades to this CSV file.")] = None,
    risk_csv: Annotated[
        Path | None, typer.Option(help="Write the value, Greeks, sensitivities and scenarios to this CSV file.")
    ] = None,
) -> None:
    """Price a JSON file, in this process or through a running service."""
    from service import in_process, spreadsheet

    body = _read(file)
    _check_outputs(file, in_process.kind_of(body), trades_csv, risk_csv)
    answer = _answer(body, as_json, url)
    for table, target in zip(spreadsheet.TABLES, (trades_csv, risk_csv), strict=True):
        try:
            if target:
                target.write_bytes(spreadsheet.encoded(spreadsheet.as_text(body, table, answer)))
        except OSError as error:
            _fail(f"{target} cannot be written: {error.strerror}.")


def _check_outputs(file: Path, kind: str, trades_csv: Path | None, risk_csv: Path | None) -> None:
    """Before the work, which may be long."""
    if trades_csv and kind != "portfolio":
        _fail("--trades-csv needs a portfolio, which has `trades`. Drop it, or use --risk-csv.")
    if risk_csv and kind not in ("price", "portfolio"):
        _fail("--risk-csv needs a request for a price or a portfolio. Drop it.")
    taken = [file.resolve()]
    for target in filter(None, (trades_csv, risk_csv)):
        if target.resolve() in taken:
            _fail(f"{target} would be overwritten. Give each CSV file a name of its own.")
        if (
            target.is_dir()
            or not target.parent.is_dir()
            or not os.access(target if target.exists() else target.parent, os.W_OK)
        ):
            _fail(f"{target} cannot be written. Name a file in a folder that exists and is yours.")
        taken.append(target.resolve())


@app.command()
def calibrate(
    file: Annotated[Path, typer.Argument(help="A kind of model, a market and its quotes; - for standard input.")],
    as_json: _AsJson = False,
    url: _Url = None,
) -> None:
    """Fit a local volatility or Heston's model to quotes. With --json, the answer has the model to price with."""
    _answer(_read(file), as_json, url, "calibrate")


@app.command()
def replay(
    file: Annotated[Path, typer.Argument(help="A script with a history of closes; - for standard input.")],
    as_json: _AsJson = False,
    url: _Url = None,
) -> None:
    """Run a script on its history. The table has the events that paid, offered, stopped or changed the state."""
    _answer(_read(file), as_json, url, "replay")


def _read(file: Path) -> Any:
    from pricing.errors import RequestError
    from service.decoding import decode

    try:
        return decode(sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes())
    except OSError as error:
        _fail(f"{file} cannot be read: {error.strerror}.")
    except RequestError as error:
        _fail(*(str(RequestError(fault)) for fault in error.errors))


def _answer(body: Any, as_json: bool, url: str | None, kind: str | None = None) -> dict[str, Any]:
    """Get the answer here or from the service at `url`, print it, and return it."""
    from rich.console import Console
    from rich.progress import Progress

    from pricing.client import Client, ServiceError
    from pricing.errors import RequestError
    from service import display, in_process

    errors, started = Console(stderr=True), time.monotonic()
    bar = Progress(console=errors, transient=True, disable=not errors.is_terminal)
    task = bar.add_task("Working", total=1.0)

    def on_progress(fraction: float) -> None:
        if time.monotonic() - started > _QUIET_SECONDS:
            bar.start()
            bar.update(task, completed=fraction)

    followed = set[str]()

    def on_job(job: dict[str, Any]) -> None:
        if job["id"] not in followed:
            followed.add(job["id"])
            print(f"Following job {display.plain(job['id'])}", file=sys.stderr)
        on_progress(job["progress"])

    try:
        kind = kind or in_process.kind_of(body)
        if url:
            answer = Client(url, os.environ.get("MCPRICER_API_KEY"), on_job).post(kind, body)
        else:
            answer = in_process.answer(kind, body, on_progress)
    except RequestError as error:
        _fail(*(str(RequestError(fault)) for fault in error.errors))
    except ServiceError as error:
        _fail(str(error))
    finally:
        if bar.live.is_started:
            bar.stop()
    print(json.dumps(answer, indent=2)) if as_json else display.show(answer, Console())
    return answer


@app.command()
def openapi() -> None:
    """Print the OpenAPI document."""
    from service.app import describe_routes

    print(json.dumps(describe_routes().openapi(), indent=2))


def main() -> None:
    app()
