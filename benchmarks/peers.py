"""QuantLib's Monte Carlo engines, and FinancePy's, on our contracts."""

import subprocess
from pathlib import Path

import QuantLib as ql  # noqa: N813

from benchmarks.timing import best_of
from tests.support import oracle

_FINANCEPY = Path(__file__).parent.parent / ".venv-financepy" / "bin" / "python"


def engine(contract, model, numbers="pseudorandom", samples=20_000, steps=1, antithetic=False, control=False, seed=1):
    common = {"antitheticVariate": antithetic, "requiredSamples": samples, "seed": seed}
    bridge = numbers != "pseudorandom"
    if model["type"] == "multi_asset":
        count, each = len(model["assets"]), model["assets"][0] | {"rate": model["rate"]}
        matrix = [[1.0 if i == j else model["correlation"] for j in range(count)] for i in range(count)]
        processes = ql.StochasticProcessArray([oracle.process(each)] * count, matrix)
        return ql.MCEuropeanBasketEngine(processes, numbers, timeSteps=1, **common)
    process = oracle.process(model)
    if model["type"] == "heston":
        return ql.MCEuropeanHestonEngine(process, numbers, timeSteps=steps, **common)
    if contract["type"] == "asian":
        return ql.MCDiscreteArithmeticAPEngine(process, numbers, bridge, controlVariate=control, **common)
    if contract["type"] == "barrier":
        return ql.MCBarrierEngine(process, numbers, timeSteps=steps, **common)
    if contract["type"] == "bermudan":
        dates = contract["exercise_dates"]["count"]
        return ql.MCAmericanEngine(
            process, numbers, timeSteps=dates, controlVariate=control, nCalibrationSamples=2_048, **common
        )
    return ql.MCEuropeanEngine(process, numbers, timeSteps=1, **common)


def run(contract, model, tries=3, **set_up):
    """Seconds, and the priced instrument."""
    # QuantLib's engine exercises at each of its steps, which makes an American the Bermudan that we want.
    terms = contract | {"type": "american"} if contract["type"] == "bermudan" else contract

    def price():
        priced = oracle.valued(terms, engine(contract, model, **set_up))
        priced.NPV()
        return priced

    return best_of(tries, price)


def projected_seconds(contract, model, half_width, **set_up):
    """To a 95% half-width, from variance × time, with its best set-up that reports an error. Bias is left out."""
    found = []
    for antithetic in (False, True):
        for control in (False, True) if contract["type"] in ("asian", "bermudan") else (False,):
            seconds, priced = run(contract, model, antithetic=antithetic, control=control, **set_up)
            name = " + ".join(["antithetic"] * antithetic + ["control"] * control) or "plain"
            found.append((seconds * (1.96 * priced.errorEstimate() / half_width) ** 2, name))
    return min(found)


def financepy_path_steps_a_second():
    script = Path(__file__).with_name("financepy_asian.py")
    return float(subprocess.run([_FINANCEPY, script], capture_output=True, text=True, check=True).stdout.split()[-1])
