"""Early exercise: our brackets, and the comparisons of bases, inner paths, dates and levels."""

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from pricing.methods.exercise.polynomials import FAMILIES
from tests.support.requests import MAX_CALL, PLAIN, THESIS_MARKET, THESIS_PUT, assets, half_width, request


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
