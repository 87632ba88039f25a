"""A run gives the same digits however its blocks are computed, and wherever it was interrupted."""

import io
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pricing.estimation.run import Paused, Round, Run
from pricing.sampling.nets import REPLICATES
from service.executors.first_try import FirstTry
from service.jobs import checkpoint
from service.openapi import examples
from service.orders import Order
from service.work import answer, compute
from tests.support.requests import (
    ASIAN_60,
    BLACK_SCHOLES,
    CEV,
    HESTON,
    MAX_CALL,
    PLAIN,
    RATES,
    VARIANCE,
    assets,
    callable_note,
    option,
    request,
    script,
)
from tests.support.smiles import index_quotes, on_quotes

QUOTES = index_quotes([1], [80, 100, 120])
WORK = {
    "blocks": ("price", request(ASIAN_60, paths=400_000, **PLAIN)),
    "steps and Greeks": ("price", request(option("european"), CEV, ["delta"], rel_tolerance=2e-3)),
    "a callable note": (
        "price",
        request(callable_note(), greeks=["vega"], paths=2_048, exercise={"training_paths": 2_048, "inner_paths": 8}),
    ),
    "scenarios that hold a policy, and one that does not": (
        "price",
        request(callable_note(), paths=2_048, exercise={"training_paths": 2_048, "inner_paths": 8})
        | {"scenarios": [{"spot_shift": 0.01}, {"spot_shift": -0.3}, {"volatility_shift": 0.01, "days": 1}]},
    ),
    "an American's Greeks": ("price", request(option("american", "put"), greeks=["delta", "rho"])),
    "sensitivities": (
        "price",
        request(option("barrier", knock="out", lower=85, monitoring={"count": 2}), on_quotes(QUOTES), paths=4_096)
        | {"sensitivities": ["/model"]},
    ),
    "a leverage and random rates": (
        "price",
        request(
            option("asian", fixings={"count": 2}),
            on_quotes(QUOTES) | VARIANCE | {"rate_model": RATES},
            ["delta"],
            paths=1_024,
            steps=8,
        )
        | {"sensitivities": ["/model/surface/values"]},
    ),
    "levels": ("price", request(option("european"), HESTON, type="multilevel", abs_tolerance=0.1)),
    "a tabulated hedge": ("price", request(option("american", "put"), CEV | {"rate": 0.05}, rel_tolerance=5e-3)),
    "training": (
        "price",
        request(
            MAX_CALL,
            assets(2, 0, dividend_yield=0.1),
            abs_tolerance=0.2,
            exercise={"training_paths": 20_000, "degree": 3},
        ),
    ),
    "loss": (
        "loss",
        {"severity": {"type": "exponential", "mean": 1}, "quantiles": [0.9], "method": {"rel_tolerance": 5e-3}},
    ),
    "shared paths": (
        "portfolio",
        {
            "model": on_quotes(QUOTES),
            "trades": [{"contract": option("binary", strike=k, expiry=k / 100)} for k in (80, 90, 100)],
            "method": {"rel_tolerance": 0.02},
            "sensitivities": ["/model/surface"],
            "scenarios": [{"spot_shift": 0.1}],
        },
    ),
    "a straggler, and a scenario that does not suit shared paths": (
        "portfolio",
        {
            "model": BLACK_SCHOLES,
            "trades": [
                *({"contract": script(f"pay(spot > {k})", {"count": 52})} for k in (95, 105, 110)),
                {"contract": script("pay(spot > 100)", {"count": 4}), "method": {"rel_tolerance": 5e-4}},
            ],
            "scenarios": [{"spot_shift": 0.1}, {"volatility_shift": 1.5}],
        },
    ),
    "portfolio": (
        "portfolio",
        {
            "model": BLACK_SCHOLES,
            "scenarios": [{"spot_shift": 0.1}],
            "trades": [{"contract": option("american", "put", k)} for k in (90, 100)] + [{}],
        },
    ),
}


def timeless(text):
    return json.loads(
        text, object_hook=lambda found: {k: v for k, v in found.items() if k not in ("seconds", "efficiency")}
    )


class Elsewhere(ThreadPoolExecutor):
    """Computes out of order, on fresh copies, as workers do."""

    width = 3

    def submit(self, task, part):
        return super().submit(pickle.loads(pickle.dumps(task)), part)


@pytest.mark.long
@pytest.mark.parametrize("name", WORK)
def test_the_same_digits_from_workers_and_from_checkpoints(name):
    calm = timeless(answer(*WORK[name], Run()))
    with Elsewhere(3) as executor:
        assert timeless(answer(*WORK[name], Run(executor))) == calm

    saved, interruptions = None, 0
    while True:
        allowance = iter(range(2 + interruptions // 3))

        def pause_soon(_run, allowance=allowance):
            if next(allowance, None) is None:
                raise Paused

        run = Run(journal=checkpoint.load(saved), pulse=pause_soon)
        assert bool(run.journal) == bool(saved)
        try:
            resumed = answer(*WORK[name], run)
            break
        except Paused:
            saved, interruptions = checkpoint.dump(run.journal), interruptions + 1
    assert interruptions >= 2
    assert timeless(resumed) == calm


def test_a_checkpoint_that_is_damaged_or_of_another_release_is_dropped():
    run = Run()
    answer(*WORK["blocks"], run)
    saved = checkpoint.dump(run.journal)
    assert len(checkpoint.load(saved)) == len(run.journal) > 0
    assert checkpoint.load(b"0.9+abc " + saved.partition(b" ")[2]) == []
    assert checkpoint.load(saved[:-20]) == []
    assert checkpoint.load(saved[:-1] + bytes([saved[-1] ^ 1])) == []


def as_array(value):
    np.save(written := io.BytesIO(), value)
    return written.getvalue()


@pytest.mark.parametrize(
    "written",
    [
        b'["list",["numpy.f2py.__main__.main"]]\n',
        b'["list",["builtins.print","ran"]]\n',
        b'["list",["pricing.engine.find_outcome",1,2]]\n',
        b'["list",["array"]]\n' + as_array(np.array([print], object)),
        b'["list",1]\n',
        pickle.dumps([Round]),
    ],
    ids=range(6),
)
def test_a_checkpoint_cannot_name_code(written, capsys):
    assert checkpoint.load(checkpoint._heading(written) + b"\n" + written) == []
    assert "numpy.f2py.__main__" not in sys.modules
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("name", [*examples("price"), "lattice"])
def test_the_journal_of_every_kind_of_price_can_be_kept(name):
    body = examples("price").get(name) or request(option("american", "put"), greeks=["vega"], type="binomial")
    run, seconds = Run(), 1 if name == "script-callable" else 0.3
    calm = timeless(answer("price", body | {"method": body.get("method", {}) | {"max_seconds": seconds}}, run))
    replay = Run(journal=checkpoint.load(checkpoint.dump(run.journal)), pulse=lambda _run: pytest.fail("ran a block"))
    assert (
        timeless(answer("price", body | {"method": body.get("method", {}) | {"max_seconds": seconds}}, replay)) == calm
    )


@pytest.mark.long
def test_a_books_checkpoint_holds_sums_and_not_each_trades_scenarios(monkeypatch):
    strikes, scenarios = range(80, 120), [{"spot_shift": k / 100} for k in range(1, 21)]
    trades = [{"contract": option("european", strike=strike), "quantity": strike - 90} for strike in strikes]
    body = {"model": BLACK_SCHOLES, "trades": trades, "scenarios": scenarios, "method": {"type": "analytic"}}
    at_once = timeless(answer("portfolio", body, Run()))
    monkeypatch.setattr("pricing.portfolio.running._AMOUNTS_A_ROUND", 84)
    sizes = []
    in_groups = answer("portfolio", body, Run(pulse=lambda run: sizes.append(len(checkpoint.dump(run.journal)))))
    assert timeless(in_groups) == at_once
    assert max(sizes) < 0.25 * len(trades) * len(scenarios) * 8 * REPLICATES


def test_work_that_outlasts_its_first_try_is_not_read_again():
    kind, body = WORK["blocks"]
    read, journal = pickle.loads(FirstTry()(Order(kind, json.dumps(body).encode())).begun)
    assert timeless(compute(read, Run(journal=journal))) == timeless(answer(kind, body, Run()))
