"""A request's true price and Greeks, each with a precision that comes from refining the method that gave it."""

import hashlib
import json
import os
import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np

from tests.validation import (
    convolution,
    differences,
    fourier,
    market,
    notes,
    pde,
    second_state,
    several_assets,
    two_smiles,
)
from tests.validation.mesh import REACH

# A fourth level is added if the precision is worse than this share of the value: a tenth of the default tolerance, or
# most of it where that level is dear. It is not added for an error under so many times the absolute floor.
AIM, DEAR_AIM, NEGLIGIBLE = 1e-4, 7e-4, 30
# Of the last change between levels, added to the precision. Richardson's correction is a third of it.
REGULAR_SHARE, IRREGULAR_SHARE = 0.1, 1.0
# No reference claims better than these shares of the value, and of the notional or spot: rounding and far tails.
RELATIVE_FLOOR, ABSOLUTE_FLOOR = {"price": 1e-7, "greek": 2e-5}, 1e-8
# Files here that have no bearing on a reference, and so leave the cache valid.
_NOT_REFERENCE_CODE = {"chance.py", "draws.py", "model_draws.py", "market_draws.py", "method_draws.py", "judging.py"}
_NOT_REFERENCE_CODE |= {"books.py", "choice_draws.py", "script_draws.py", "desk_draws.py", "spread.py", "solutions.py"}
_NOT_REFERENCE_CODE |= {"hybrids.py"}


def method(contract, model):
    """What gives the figures at a level of refinement. It knows the variants that draws.py makes, and no others."""
    kind, has_dividends = contract["type"], bool(model.get("dividends"))
    if kind == "worst_of_note":
        return two_smiles.figures
    if model["type"] == "multi_asset":
        if kind in ("autocallable", "bermudan", "note") and contract["underlying"]["type"] != "basket":
            return partial(differences.figures, convolution.pricer)
        if kind in ("american", "bermudan"):
            return lambda contract, model, _, level: {"price": several_assets.early_exchange(contract, model, level)}
        return partial(differences.figures, several_assets.pricer)
    if kind in ("asian", "lookback") and (has_dividends or model["type"] == "local_vol"):
        return second_state.figures
    is_geometric = contract.get("average") == "geometric" and "strike" in contract
    has_transform = (
        model["type"] not in ("local_vol", "regime_switching") and not has_dividends and "quanto" not in model
    )
    if is_geometric or (kind in ("european", "binary") and has_transform):
        return partial(differences.figures, fourier.pricer)
    return pde.figures


def size(contract, model):
    """What the contract pays, roughly."""
    if contract["type"] in ("note", "worst_of_note"):
        return notes.NOTIONAL
    if contract["type"] == "autocallable":
        return contract.get("notional", 1.0)
    if contract["type"] == "binary" and contract.get("pays") != "asset":
        return contract.get("cash", 1.0)
    return model.get("assets", [model])[0]["spot"]


def _floors(contract, model):
    spot, expiry = model.get("assets", [model])[0]["spot"], contract["expiry"]
    move = spot * market.deviation(model, expiry)
    # Differences amplify the price's rounding, by about the inverse of their step.
    per_unit = {"delta": 1 / move, "gamma": 10 / move**2, "vega": 100, "rho": 100, "theta": 10 / expiry, "price": 1}
    return {name: ABSOLUTE_FLOOR * size(contract, model) * factor for name, factor in per_unit.items()}


def extrapolated(coarse, middle, fine, are_regular):
    """Richardson's value for second order, and its precision.

    The gap to the coarser extrapolation is the whole error if the order is only 1. A share of the last change is added
    for when that gap is small by chance.
    """
    value, rougher = fine + (fine - middle) / 3, middle + (middle - coarse) / 3
    change = np.maximum(np.abs(fine - middle), np.abs(middle - coarse) / 4)
    return value, np.abs(value - rougher) + change * (REGULAR_SHARE if are_regular else IRREGULAR_SHARE)


def is_regular(contract, model):
    """An exercise boundary, or a kink across two assets, falls anywhere between nodes, which moves the error."""
    if "assets" in model:
        return contract["type"] not in ("american", "barrier")
    # A carry of many deviations takes a kink far from the nodes that crowd around it, and it rings.
    is_swept = abs(market.carry(model, contract["expiry"])) > REACH * market.deviation(model, contract["expiry"])
    return contract["type"] not in ("american", "early_average") and not is_swept


def _is_dear(figures, contract, model):
    """Whether there is a second dimension or a jump matrix, with which the finest level takes seconds."""
    if figures is pde.figures and contract["type"] != "early_average":
        return model["type"] == "heston" or "jumps" in model
    return figures is second_state.figures or contract["type"] in ("autocallable", "bermudan", "note", "early_average")


def compute(body):
    """{name: {value, precision}} for the price, and for those of the Greeks asked that the method has."""
    contract, model, greeks = body["contract"], body["model"], body.get("greeks", [])
    figures, floors, are_regular = method(contract, model), _floors(contract, model), is_regular(contract, model)
    levels = [figures(contract, model, greeks, level) for level in range(3)]

    def finest(name):
        value, error = extrapolated(*(np.asarray(each[name]) for each in levels[-3:]), are_regular)
        precision = error + RELATIVE_FLOOR["price" if name == "price" else "greek"] * np.abs(value) + floors[name]
        return {"value": value.tolist(), "precision": precision.tolist()}

    def is_rough(name, aim):
        return np.any(found[name]["precision"] > aim * np.abs(found[name]["value"]) + NEGLIGIBLE * floors[name])

    found = {name: finest(name) for name in ("price", *greeks) if name in levels[0]}
    if figures is two_smiles.figures:  # A further level would take minutes.
        rough = []
    elif _is_dear(figures, contract, model):
        rough = ["price"] if is_rough("price", DEAR_AIM) else []
    else:
        rough = [name for name in found if is_rough(name, AIM)]
    if rough:
        levels.append(figures(contract, model, rough, len(levels)))
        found |= {name: finest(name) for name in rough}
    return found


@cache
def _folder():
    files = sorted(file for file in Path(__file__).parent.glob("*.py") if file.name not in _NOT_REFERENCE_CODE)
    code = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
    folder = Path(tempfile.gettempdir()) / f"mcpricer-references-{os.getuid()}-{code}"
    folder.mkdir(exist_ok=True)
    return folder


def cached(question, work_out):
    """From the disk if it has been asked before."""
    key = json.dumps(question, sort_keys=True)
    file = _folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.json"
    if not file.exists():
        # Renamed into place, so that no other worker reads half of it.
        draft = file.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(work_out()))
        draft.replace(file)
    return json.loads(file.read_text())


def reference(body):
    return cached([body["contract"], body["model"], body.get("greeks", [])], partial(compute, body))
