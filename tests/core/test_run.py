"""A run gives the same digits however its blocks are computed, and wherever it was interrupted."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

from pricing.estimation.run import Paused, Run
from service.jobs import checkpoint
from service.work import FirstTry, answer, compute
from tests.support.requests import ASIAN_60, BLACK_SCHOLES, CEV, HESTON, MAX_CALL, PLAIN, assets, option, request

WORK = {
    "blocks": ("price", request(ASIAN_60, paths=400_000, **PLAIN)),
    "steps and Greeks": ("price", request(option("european"), CEV, ["delta"], rel_tolerance=2e-3)),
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


def test_a_checkpoint_of_another_release_or_with_code_in_it_is_dropped():
    run = Run()
    answer(*WORK["blocks"], run)
    release, _, journal = checkpoint.dump(run.journal).partition(b"\n")
    assert len(checkpoint.load(release + b"\n" + journal)) == len(run.journal) > 0
    assert checkpoint.load(b"0.9+abc\n" + journal) == []
    assert checkpoint.load(release + b"\n" + journal[:-20]) == []
    assert checkpoint.load(release + b"\n" + pickle.dumps([print])) == []


def test_work_that_outlasts_its_first_try_is_not_read_again():
    kind, body = WORK["blocks"]
    begun = pickle.loads(pickle.dumps(FirstTry()((kind, json.dumps(body).encode(), 0.0))))
    assert timeless(compute(begun.work, Run(journal=begun.journal))) == timeless(answer(kind, body, Run()))
