"""Prices, interval widths and times of 200 varied requests, under the working tree and under an earlier commit.

Run it as `make compare ARGS=COMMIT`. It fails if a price has moved by more than both intervals allow, or if a family's
errors have grown. Each request runs on both at once, since a machine's speed wanders and decides some of the widths.
"""

import argparse
import json
import math
import os
import statistics
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.report import figure, table
from tests.support import notes
from tests.support.requests import HESTON, MERTON, assets, half_width, request
from tests.validation import choice_draws, draws, market_draws, script_draws, slopes

_SEED, _SECONDS, _NOTE_SECONDS = 26, 2.0, 4.0
# Two honest 95% intervals lie this far apart, in their joint half-width, about once in 10,000 times.
_MOST_HALF_WIDTHS = 2.0
# A run that stops at its tolerance can end anywhere below it, so one request's error counts only from this ratio.
_NOTABLE_RATIO = 1.5
# Over a family of requests that scatter averages out, and the errors may grow by no more than this.
_MOST_MEAN_RATIO = 1.1


def _swept(index):
    body = market_draws.varied(draws.draw(_SEED, index, _SECONDS), _SEED, index)[1]()[0]
    return script_draws.as_script(body) if script_draws.is_scripted(body, _SEED, index) else body


def _with_choice(index):
    body = choice_draws.draw(_SEED, index, _SECONDS)
    return body | {"contract": choice_draws.as_sent(body["contract"])}


def _notes():
    smiles, mixed = notes.indices(), notes.indices(2)
    mixed["assets"][1] = {name: value for name, value in HESTON.items() if name != "rate"}
    paying = notes.indices(1)
    paying["assets"][0]["dividends"] = [{"time": 0.4 + year, "amount": 2} for year in range(3)]
    pairs = [(notes.phoenix(3, years, watches), smiles) for years in (1, 3, 5) for watches in (4, 52, 252)]
    pairs += [(notes.phoenix(3, 2, hit=hit, owed=4), notes.indices(3, (64, 90, 110))) for hit in (False, True)]
    pairs += [(notes.phoenix(1, 3), model) for model in (notes.indices(1), paying, HESTON, MERTON)]
    pairs += [(notes.phoenix(count, 3), assets(count)) for count in (1, 3, 10)]
    pairs += [(notes.phoenix(2, 2), mixed), (notes.variance_swap(), notes.indices(1))]
    pairs += [(notes.callable_phoenix(3, years, watches), smiles) for years in (2, 5) for watches in (4, 252)]
    bodies = [request(contract, model, max_seconds=_NOTE_SECONDS) for contract, model in pairs]
    risks = ({"greeks": ["delta", "vega"]}, {"sensitivities": ["/model"]})
    return bodies + [bodies[place] | risk for place in (1, 5, 16) for risk in risks]


def _requests():
    families = {
        "sweep": [_swept(index) for index in range(120)],
        "choices": [_with_choice(index) for index in range(25)],
        "sensitivities": [slopes.draw(_SEED, index, _SECONDS)[0] for index in range(25)],
        "notes": _notes(),
    }
    return [{"family": family, "request": body} for family, bodies in families.items() for body in bodies]


def _pricer(tree):
    # With -P the script's own folder is left off the path, where coverage.py would hide the package of that name.
    command = [sys.executable, "-P", Path(__file__).with_name("price_lines.py")]
    environment = os.environ | {"PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, text=True)


def _summary(result):
    risks = [*(result.get("greeks") or {}).values(), *(result.get("sensitivities") or ())]
    return {
        "estimate": result["estimate"],
        "half_width": half_width(result),
        "risk_errors": [error for risk in risks for error in np.ravel(risk["standard_error"]).tolist()],
        "stopped_by": result["diagnostics"]["stopped_by"],
        "seconds": result["seconds"],
    }


def _priced_by_each(pricers, record):
    """None if the earlier commit refuses the request, as it does one that uses a newer feature."""
    for pricer in pricers:
        print(json.dumps(record["request"]), file=pricer.stdin, flush=True)
    old, new = (json.loads(pricer.stdout.readline()) for pricer in pricers)
    if "refused" in new:
        sys.exit(f"The working tree refuses {json.dumps(record['request'])}: {new['refused']}")
    return None if "refused" in old else (record | _summary(old), record | _summary(new))


def _mean_ratio(pairs):
    """The geometric mean of new over old. Errors of 0, which certain figures have, are left out."""
    return statistics.geometric_mean([new / old for old, new in pairs if old and new] or [1.0])


def _ratios(old, new):
    """How many times larger the half-width, the risks' errors and the time have become."""
    return (
        _mean_ratio([(old["half_width"], new["half_width"])]),
        _mean_ratio(zip(old["risk_errors"], new["risk_errors"], strict=True)),
        new["seconds"] / old["seconds"],
    )


def _distance(old, new):
    """Between the two prices, in their joint half-width."""
    rounding = 1e-12 * abs(old["estimate"]) + 1e-300
    return abs(new["estimate"] - old["estimate"]) / (math.hypot(old["half_width"], new["half_width"]) + rounding)


def _check(before, after):
    rows, holds = [], True
    for family in dict.fromkeys(record["family"] for record in before):
        pairs = [(old, new) for old, new in zip(before, after, strict=True) if old["family"] == family]
        means = [statistics.geometric_mean(column) for column in zip(*(_ratios(*pair) for pair in pairs), strict=True)]
        late = [sum(record["stopped_by"] == "max_seconds" for record in side) for side in zip(*pairs, strict=True)]
        farthest = max(_distance(*pair) for pair in pairs)
        rows.append((family, len(pairs), figure(farthest), *(f"{mean:.2f}" for mean in means), *late))
        holds &= farthest <= _MOST_HALF_WIDTHS and max(means[:2]) <= _MOST_MEAN_RATIO
    headings = ["family", "requests", "largest move, half-widths", "half-width", "errors of risks", "time"]
    table("New over old", [*headings, "out of time before", "after"], rows)
    for number, (old, new) in enumerate(zip(before, after, strict=True)):
        if _distance(old, new) > _MOST_HALF_WIDTHS or max(_ratios(old, new)[:2]) > _NOTABLE_RATIO:
            prices = (f"{record['estimate']:.6g} ± {record['half_width']:.2g}" for record in (old, new))
            print(f"Request {number}: {' became '.join(prices)}; errors of risks × {_ratios(old, new)[1]:.2f}.")
    return holds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", help="the one to compare with")
    parser.add_argument("--out", type=Path, help="a file for all the requests and figures, as JSON")
    options, records = parser.parse_args(), _requests()
    with ExitStack() as stack:
        old_tree = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.run(["git", "archive", options.commit, "pricing"], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", old_tree], input=archive, check=True)
        pricers = [stack.enter_context(_pricer(tree)) for tree in (old_tree, Path(__file__).parents[1])]
        # This loads the kernels and the libraries, which no request should be charged for.
        _priced_by_each(pricers, {"request": request(notes.phoenix(1, 1, 4), notes.indices(1), paths=64)})
        before, after = zip(*filter(None, (_priced_by_each(pricers, record) for record in records)), strict=True)
    print(f"The earlier commit refuses {len(records) - len(before)} of the {len(records)} requests.")
    if options.out:
        options.out.write_text(json.dumps({"before": before, "after": after}))
    sys.exit(0 if _check(before, after) else 1)


if __name__ == "__main__":
    main()
