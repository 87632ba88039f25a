"""Us over HTTP on one worker, beside QuantLib and FinancePy in the same run."""

import numpy as np

from benchmarks import peers
from benchmarks.report import figure, table
from benchmarks.timing import best_of
from tests.support.requests import ASIAN_60, BLACK_SCHOLES, HESTON, PLAIN, assets, basket, half_width, option, request

CALL = option("european")
BERMUDAN = option("bermudan", "put", 40, exercise_dates={"count": 50})
RACES = {
    "European call": (CALL, BLACK_SCHOLES, 1e-4),
    "Asian call, 60 fixings": (ASIAN_60, BLACK_SCHOLES, 1e-4),
    "up-and-out call": (option("barrier", knock="out", upper=130), BLACK_SCHOLES, 1e-4),
    "call on 5 assets": (option("european", underlying=basket(*[0.2] * 5)), assets(5), 2e-4),
    "Heston call": (CALL, HESTON, 2e-3),
    "Bermudan put": (BERMUDAN, BLACK_SCHOLES | {"spot": 36, "rate": 0.06}, 5e-4),
}


def _ours(service, contract, model, target):
    """The median over five seeds of the best of three tries."""
    runs = [
        best_of(3, lambda s=seed: service.answer(request(contract, model, abs_tolerance=target, seed=s)))
        for seed in range(5)
    ]
    assert all(half_width(result) <= target for _, result in runs)
    return sorted(runs, key=lambda run: run[0])[2]


def time_to_tolerance(service):
    rows, sobol_rows = [], []
    for name, (contract, model, target) in RACES.items():
        seconds, result = _ours(service, contract, model, target)
        # QuantLib gets 32 Heston steps, about the fewest whose bias alone stays within the half-width.
        steps = 32 if model is HESTON else 1
        theirs, set_up = peers.projected_seconds(contract, model, target, steps=steps)
        rows.append(
            (name, f"{target:.0e}", figure(1e3 * seconds), set_up, figure(theirs), figure(theirs / seconds) + "×")
        )
        if contract is not BERMUDAN:  # it has no Sobol engine
            truth = service.answer(request(contract, model, abs_tolerance=target / 10, max_seconds=10))
            truth = result["diagnostics"].get("reference", truth["estimate"])
            runs = [
                peers.run(
                    contract,
                    model,
                    1,
                    numbers="lowdiscrepancy",
                    samples=2**k - 1,
                    steps=steps,
                    control=contract is ASIAN_60,
                )
                for k in (16, 19)
            ]
            sobol_rows.append(
                (name, *(f"{abs(priced.NPV() - truth):.0e} in {figure(1e3 * took)} ms" for took, priced in runs))
            )
    table(
        "Time to a 95% half-width",
        ["contract", "half-width", "ours, ms", "QuantLib's best", "QuantLib, s", "ratio"],
        rows,
    )
    table("QuantLib's Sobol engines: true error", ["contract", "65,535 paths", "524,287 paths"], sobol_rows)


def path_steps(service):
    rows = []
    for name, contract, model, steps in (
        ("Asian, 60 fixings", ASIAN_60, BLACK_SCHOLES, 60),
        ("Heston, 32 steps", CALL, HESTON, 32),
    ):
        body, paths = request(contract, model, paths=2_000_000, steps=steps, **PLAIN), 2_000_000
        # Taking turns gives both the same share of the machine's slow spells.
        turns = [
            (
                best_of(1, lambda b=body: service.answer(b))[0],
                peers.run(contract, model, 1, steps=steps, samples=30_000)[0],
            )
            for _ in range(7)
        ]
        ours, theirs = np.array([paths, 30_000]) * steps / np.min(turns, axis=0)
        financepy = peers.financepy_path_steps_a_second() if contract is ASIAN_60 else None
        beside = (figure(financepy / 1e6), figure(ours / financepy) + "×") if financepy else ("", "")
        rows.append((name, figure(ours / 1e6), figure(theirs / 1e6), figure(ours / theirs) + "×", *beside))
    table(
        "Plain simulation, million path-steps a second",
        ["contract", "ours", "QuantLib", "ratio", "FinancePy", "ratio"],
        rows,
    )
