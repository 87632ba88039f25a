"""Early exercise: our brackets, and the comparisons of bases, inner paths, dates and levels."""

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from pricing.methods.exercise.polynomials import FAMILIES
from service.openapi import examples
from tests.support.requests import (
    BLACK_SCHOLES,
    MAX_CALL,
    PLAIN,
    THESIS_MARKET,
    THESIS_PUT,
    assets,
    callable_note,
    half_width,
    request,
    script,
)

# By the number of assets: the published interval, and the width that we keep to.
_MAX_CALLS = {10: ((38.300, 38.367), 0.02), 20: ((51.549, 51.803), 0.025), 50: ((69.560, 69.945), 0.04)}


def _bracket_row(service, name, body):
    seconds, result = best_of(1, lambda: service.answer(body))
    ends = result["confidence_interval"]
    return name, f"{ends['lower']:.5f} to {ends['upper']:.5f}", f"{2 * half_width(result):.2g}", figure(seconds)


def _bounds_row(service, name, **exercise):
    body = request(THESIS_PUT, THESIS_MARKET, paths=16_384, exercise={"training_paths": 65_536} | exercise)
    seconds, result = best_of(1, lambda: service.answer(body))
    return (
        name,
        *(f"{b['estimate']:.4f} ± {b['standard_error']:.4f}" for b in result["bounds"].values()),
        figure(seconds),
    )


def brackets(service):
    cases = {
        f"put, {n} dates": request(THESIS_PUT | {"exercise_dates": {"count": n}}, THESIS_MARKET)
        for n in (8, 32, 128, 512)
    }
    cases["max-call, 5 assets"] = request(MAX_CALL, assets(5, 0, dividend_yield=0.1), abs_tolerance=0.005)
    table(
        "Brackets, two workers",
        ["contract", "95% interval", "width", "seconds"],
        (_bracket_row(service, *case) for case in cases.items()),
    )


def many_assets(service):
    """Beside the intervals of Becker, Cheridito and Jentzen (2019), from a second-hand copy."""
    rows = []
    for count, (published, width) in _MAX_CALLS.items():
        body = request(MAX_CALL, assets(count, 0, dividend_yield=0.1), abs_tolerance=width / 2, max_seconds=30)
        name, ends, ours, seconds = _bracket_row(service, count, body)
        low, high = published
        rows.append((name, ends, ours, seconds, f"{low:.3f} to {high:.3f}", f"{float(ours) / (high - low):.2f}"))
    headings = ["assets", "95% interval", "width", "seconds", "published", "our width over theirs"]
    table("The max-call, two workers", headings, rows)


def scripts(service):
    note = examples("price")["script-callable"]
    asian = "total += spot\nif i >= 2:\n    exercise(max(total / (i + 1) - 100, 0))"
    cases = {
        "callable worst-of note": note | {"sensitivities": []},
        "the same with every sensitivity": note,
        "callable note on one asset": request(callable_note(), BLACK_SCHOLES | {"rate": 0.03, "volatility": 0.25}),
        "Bermudan Asian": request(
            script(asian, {"count": 12}, state={"total": 0}), BLACK_SCHOLES | {"volatility": 0.25}
        ),
        "put, 32 dates": request(script("exercise(20 - spot)", {"count": 32}), THESIS_MARKET),
        "the same, built in": request(THESIS_PUT, THESIS_MARKET),
    }
    rows = (_bracket_row(service, *case) for case in cases.items())
    table("Scripts with a choice, to 0.1%, two workers", ["contract", "95% interval", "width", "seconds"], rows)


def comparisons(service):
    headings = ["lower", "upper", "seconds"]
    table("Bases of degree 4", ["basis", *headings], (_bounds_row(service, basis, basis=basis) for basis in FAMILIES))
    nested = (_bounds_row(service, n, basis="hermite", upper_bound="nested", inner_paths=n) for n in (16, 128, 1_024))
    table("The nested upper bound", ["inner paths", *headings], nested)
    rows = []
    for spot in (12.5, 20, 25):
        methods = ({"type": "multilevel"}, PLAIN | {"exercise": {"upper_bound": "none"}}, {})
        levels, plain, controlled = (
            service.answer(request(THESIS_PUT, THESIS_MARKET | {"spot": spot}, abs_tolerance=0.005, **m))
            for m in methods
        )
        cost = [
            r["bounds"]["lower"]["standard_error"] ** 2 * r["diagnostics"]["seconds"]
            for r in (levels, plain, controlled)
        ]
        rows.append(
            (
                spot,
                *(
                    figure(x) + "×"
                    for x in (levels["diagnostics"]["multilevel"]["saving"], cost[1] / cost[0], cost[1] / cost[2])
                ),
            )
        )
    table(
        "Variance of the lower bound saved over plain simulation",
        ["spot", "levels, at equal steps", "levels, at equal time", "martingale, at equal time"],
        rows,
    )
