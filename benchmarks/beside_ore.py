"""The worst-of note beside ORE's scripted trade engine in the same run."""

import json
import subprocess
from functools import partial
from pathlib import Path

from benchmarks.report import figure, table
from benchmarks.scripts import _EXPIRY, _LIKE_DAL, _WEEKS, _best_in_turns, _timed, worst_of_note
from tests.support.requests import assets, half_width, request

# ORE bundles its own QuantLib, so it has an environment of its own.
_ORE = Path(__file__).parent.parent / ".venv-ore" / "bin" / "python"
_MARKET = {"rate": 0.03, "yield": 0.02, "volatility": 0.25, "correlation": 0.6}
# ORE keeps every path in memory, at about 3.7 kB each.
_PATHS = 131_072


def _in_ore(paths):
    command, text = [_ORE, Path(__file__).with_name("ore_note.py")], json.dumps(_MARKET | {"paths": paths})
    priced = json.loads(subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout)
    return priced | {"speed": paths / priced["seconds"]}


def beside_ore(service):
    """Both get the same steps and as many Sobol points, with a Brownian bridge.

    The model is Black-Scholes, since ORE derives local volatility from implied volatilities and takes no grid of it.
    """
    model = assets(3, _MARKET["correlation"], volatility=_MARKET["volatility"], dividend_yield=_MARKET["yield"])
    body = request(worst_of_note(3, _WEEKS, _EXPIRY), model | {"rate": _MARKET["rate"]}, paths=_PATHS, **_LIKE_DAL)
    ours, ore = _best_in_turns(_timed(service, body), partial(_in_ore, _PATHS))
    speeds = figure(ours["speed"]), figure(ore["speed"]), f"{ours['speed'] / ore['speed']:.1f}×"
    prices = f"{ours['estimate']:.2f} ± {half_width(ours):.2f}", f"{ore['estimate']:.2f}"
    headings = ["paths", "ours a second", "ORE's", "ratio", "our price", "ORE's price"]
    table("A worst-of note under Black-Scholes", headings, [(f"{_PATHS:,}", *speeds, *prices)])
