"""Prices on the caller's own paths."""

from collections.abc import Sequence

import numpy as np

from pricing.arrays import Vector
from pricing.contracts.base import Contract
from pricing.contracts.early_exercise import EarlyExercise
from pricing.errors import Notice, refuse
from pricing.estimation.interval import SampleMean, sample_mean
from pricing.estimation.tally import Tally
from pricing.measures.cash_flows import rows_of
from pricing.measures.listing import Listing, listed
from pricing.measures.outcome import Outcome, tail_notices
from pricing.methods.exercise.polynomials import FAMILIES
from pricing.models.given_paths import GivenPaths
from pricing.paths import Paths
from pricing.request import Exercise, GreekName, Method
from pricing.result import Bounds, Estimate


def _checked_exercise(options: Exercise, paths: int) -> Exercise:
    for name in ("training_paths", "inner_paths", "dates", "knots_per_deviation"):
        if getattr(options, name) is not None:
            raise refuse(f"/method/exercise/{name}", "Does not apply to given paths. Drop it.")
    if options.upper_bound not in ("auto", "none"):
        raise refuse(
            "/method/exercise/upper_bound", "An upper bound needs new paths, which only a model gives. Use none."
        )
    if options.basis in ("orthonormal_hermite", "grid", "features"):
        raise refuse("/method/exercise/basis", "Needs a model. Use plain polynomials, such as hermite.")
    degree = (2 if paths < 500 else 4) if options.degree is None else options.degree
    basis = "legendre" if options.basis == "auto" else options.basis
    return options.model_copy(update={"basis": basis, "degree": degree, "upper_bound": "none"})


def _exercised(contract: EarlyExercise, paths: Paths, rights: Sequence[float], exercise: Exercise) -> Vector:
    """Return each path's discounted value, by Longstaff and Schwartz's (2001) backward pass."""
    discounts, levels = np.exp(paths.log_discounts[:, 0]), contract.track(paths).spots
    values, on_values = contract.payoff(paths), exercise.regression == "values"
    for row in paths.rows([time for time in rights[:-1] if time > 0])[::-1]:
        payoff = discounts[row] * contract.exercise_value(paths.spots[row])
        used = np.flatnonzero((payoff > 0) | on_values)
        if not used.size:
            continue
        regressor = levels[row, used]
        if exercise.basis == "weighted_laguerre":
            regressor = abs(regressor) / (abs(contract.strike) or abs(levels[0, 0]) or 1.0)
        else:
            regressor = (2 * regressor - regressor.min() - regressor.max()) / (np.ptp(regressor) or 1.0)
        # With as many functions as paths the fit would know each path's future.
        functions = FAMILIES[exercise.basis](regressor, min(exercise.degree or 0, max(used.size - 2, 0))).T
        holding = functions @ np.linalg.lstsq(functions, values[used], rcond=None)[0]
        kept = np.maximum(holding, payoff[used]) if on_values else values[used]
        values[used] = np.where((payoff[used] > 0) & (payoff[used] >= holding), payoff[used], kept)
    return values


def _listing(contract: Contract, paths: Paths) -> Listing:
    if (program := contract.reporting_program(1)) is None:
        return Listing()
    itemised = program.itemised(rows_of(program.cash_flows(program.sample(paths))))
    return listed(program, *([(row.mean(), row.std(ddof=1) / paths.count**0.5) for row in rows] for rows in itemised))


def on_given_paths(contract: Contract, model: GivenPaths, method: Method, greeks: Sequence[GreekName]) -> Outcome:
    method.refuse_all_except({"confidence", "seed", "max_seconds", "exercise"}, "to given paths")
    if greeks:
        raise refuse("/greeks", "Given paths cannot be moved, so they have no Greeks. Use a model.")
    if (program := contract.program(1)) and program.side:
        raise refuse("/model/type", "The bounds on a script's exercise() or call() need new paths. Use a model.")
    needs, rights = contract.needs(), contract.rights() if isinstance(contract, EarlyExercise) else ()
    if needs.continuous or contract.inner_contract():
        raise refuse(
            "/model/type", "Given paths say nothing between or beyond their times. Use a schedule, or a model."
        )
    if missing := sorted({*needs.dates, *(rights or ())} - {0.0, *model.times}):
        raise refuse("/model/times", f"The contract needs the spot at {missing[0]:.12g} years. Add that time.")
    paths, today, notices, bounds = model.paths(contract.expiry, contract.funding), 0.0, [], None
    if isinstance(contract, EarlyExercise):
        method = method.but(exercise=(exercise := _checked_exercise(method.exercise or Exercise(), paths.count)))
        rights = rights or tuple(time for time in paths.marks.tolist() if time >= contract.first_right)
        values = _exercised(contract, paths, rights, exercise)
        today = float(contract.exercise_value(paths.spots[0])[0]) * (rights[0] == 0)
        message = "The policy was fitted on the paths that it is priced on, and exercises on their times only."
        notices.append(Notice("in_sample", f"{message} The interval shows their noise, not that bias."))
    else:
        values = contract.payoff(paths)
    tally = Tally.empty(1)
    tally.add(np.ascontiguousarray(values, float)[None])
    price = sample_mean(
        tally, 0, method.confidence, False, unseen=0.0 if contract.is_settled(model.spot) else contract.size(model.spot)
    )
    price = SampleMean(today) if today > max(price.mean, 0.0) else price
    if isinstance(contract, EarlyExercise):
        bounds = Bounds(lower=Estimate(estimate=price.mean, standard_error=price.standard_error))
    ends, steps = (price.mean - price.half_width, price.mean + price.half_width), paths.marks.size - 1
    notices += tail_notices(price)
    return Outcome(
        price, *ends, method, paths.count, steps, "paths", notices, None, bounds, listing=_listing(contract, paths)
    )
