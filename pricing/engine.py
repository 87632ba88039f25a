"""Takes a request for a price to its result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from pricing.errors import Notice, overflow_refused, refuse
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.market.curves import horizon_notices, spread_notices
from pricing.market.forwards import theta_notices
from pricing.market.schedules import dates_of
from pricing.measures.outcome import Outcome
from pricing.methods import cross_checks
from pricing.methods.exercise.bracket import bracket
from pricing.methods.exercise.by_levels import bracket_by_levels
from pricing.methods.given import on_given_paths
from pricing.methods.least_time import of_set_up
from pricing.methods.monte_carlo import monte_carlo
from pricing.models.base import Model, expired_notices
from pricing.models.given_paths import GivenPaths
from pricing.models.inputs import Input
from pricing.reference.closed_form import closed_form
from pricing.request import GreekName, Method, PriceRequest
from pricing.result import Diagnostics, Interval, Result
from pricing.risk.soundness import with_zero_inputs_nudged, without_singular_correlations
from pricing.risk.sums import apart
from pricing.valuation.fitting import fitted, roughness_notices, surface_fits
from pricing.valuation.leverages import leverage_fits
from pricing.valuation.problem import Problem
from pricing.valuation.terms import in_model, with_free_parameters, without_stuck
from pricing.version import VERSION

_EUROPEAN_EXERCISE: dict[str, Callable[[Problem, Method, Sequence[GreekName], Sequence[Input], Run], Outcome]] = {
    "monte_carlo": monte_carlo,
    "multilevel": monte_carlo,
    "analytic": cross_checks.analytic,
    "finite_difference": cross_checks.lattice,
    "binomial": cross_checks.lattice,
}
_EARLY_EXERCISE = _EUROPEAN_EXERCISE | {"monte_carlo": bracket, "multilevel": bracket_by_levels}


def _check_method(request: PriceRequest) -> None:
    method = request.method
    if method.exercise is not None and not request.contract.as_sent.has_early_exercise():
        raise refuse(
            "/method/exercise", "Applies to bermudan, american, and scripts with exercise() or call(). Drop it."
        )
    if not request.greeks and (method.greeks_by != "auto" or method.greeks_tolerance):
        name = "greeks_tolerance" if method.greeks_tolerance else "greeks_by"
        raise refuse(f"/method/{name}", "No Greek is asked for. List some in `greeks`, or drop this.")
    if method.importance_stretch and "importance_sampling" not in method.variance_reduction:
        raise refuse(
            "/method/importance_stretch", "Needs importance_sampling in `variance_reduction`. Add it, or drop this."
        )
    if method.extrapolate is False and (method.type == "multilevel" or request.contract.has_early_exercise()):
        raise refuse("/method/extrapolate", "Multilevel and early exercise always extrapolate. Drop this.")
    if method.paths and method.greeks_tolerance:
        raise refuse("/method/greeks_tolerance", "Give `paths` or a tolerance, not both.")


def check_bumps(request: PriceRequest) -> None:
    given = [name for name in request.greeks if request.greek_moves.bump_of(name)]
    if given and request.method.greeks_by not in ("auto", "bump") and len(given) == len(request.greeks):
        raise refuse("/method/greeks_by", "Every Greek here is a difference over its `bumps`. Drop this, or those.")
    if "vega" in given and isinstance(request.model, Model):
        lowest = min(asset.lowest_moved_volatility for asset in request.model.asset_models)
        if lowest < (request.bumps.volatility or 0.0):
            raise refuse("/bumps/volatility", f"Would take a volatility of {lowest:g} below 0. Use a smaller bump.")


def annotated(outcome: Outcome, request: PriceRequest) -> Outcome:
    """Return the outcome with the warnings about the request itself, and with the closed form if there is one."""
    contract, model = request.contract, request.model
    notices = [*request.top_level_notices(), *contract.notices(), *outcome.notices]
    schedules = {}
    for pointer, periods in contract.periodic_schedules().items():
        schedules[f"/contract{pointer}"] = list(dates_of(periods, contract.expiry).values())
        notices += periods.notices(contract.expiry, f"/contract{pointer}")
    details = outcome.details | {"schedules": schedules or None}
    if request.method.seed and (isinstance(model, GivenPaths) or not outcome.paths):
        notices.append(Notice("unused_field", "`seed` plays no part, as no random numbers are drawn."))
    if not isinstance(model, GivenPaths):
        details |= {"reference": closed_form(contract, model), "surface_fit": surface_fits(model)}
        details["leverage_fit"] = leverage_fits(model, contract.last_expiry)
        if (outcome.greeks or outcome.sensitivities) and contract.has_cliffs():
            notices += roughness_notices(model, contract.last_expiry)
        if "theta" in (outcome.greeks or ()) and not request.bumps.days:
            implied_yields = (asset.dividend_yield for asset in model.asset_models if asset.forwards)
            notices += [notice for implied in implied_yields for notice in theta_notices(implied)][:1]
    if contract.last_payment > contract.last_expiry:
        notices += horizon_notices(model.rate, contract.last_payment, "rate")
    notices += [
        *spread_notices(contract.funding, contract.last_payment),
        *expired_notices({"funding_spread": contract.funding}),
    ]
    notices = [*model.notices(contract.last_expiry), *notices]
    return replace(outcome, notices=notices, details=details, listing=outcome.listing.with_dates(request))


def with_fits(request: PriceRequest, run: Run) -> PriceRequest:
    """Return the request with its model fitted to any quotes."""
    if isinstance(request.model, GivenPaths):
        return request
    model = fitted(request.model, request.contract.last_expiry, run)
    return request if model is request.model else request.with_fields(model=model)


def find_outcome(
    request: PriceRequest,
    run: Run,
    sizes: Sequence[int] = (),
    inputs: Sequence[Input] = (),
    lists_cash_flows: bool = True,
) -> Outcome:
    """Price a request by the method that it names, with its Greeks and with sensitivities to the `inputs`.

    To use an earlier outcome's random numbers again, pass that outcome's `sizes`.
    """
    compile_kernels()
    _check_method(request)
    check_bumps(request)
    run.allow(request.method.max_seconds)
    with overflow_refused():
        stuck, contract = list[Notice](), in_model(request.contract, request.model)
        if inputs and isinstance(request.model, Model):
            inputs, stuck = without_singular_correlations(request.model, inputs)
            inputs, stuck_parameters = without_stuck(contract := with_free_parameters(contract, inputs), inputs)
            stuck += stuck_parameters
            request = request.with_fields(
                model=with_zero_inputs_nudged(request.model, inputs, contract.needs().continuous)
            )
        request = request if contract is request.contract else request.with_fields(contract=contract)
        if isinstance(request.model, Model):
            set_up = of_set_up(request.contract, request.model, len(request.greeks), inputs)
            set_up.check(request.method, is_part=True)
        request = with_fits(request, run)
        contract, model, method = request.contract, request.model, request.method
        if isinstance(model, GivenPaths):
            outcome = on_given_paths(contract, model, method, request.greeks)
        elif sizes:
            outcome = monte_carlo(Problem.of(contract, model, method), method, request.greeks, (), run, sizes)
        else:
            methods = _EARLY_EXERCISE if contract.has_early_exercise() else _EUROPEAN_EXERCISE
            problem = replace(
                Problem.of(contract, model, method, request.greek_moves), lists_cash_flows=lists_cash_flows
            )
            outcome = methods[method.type](problem, method, request.greeks, inputs, run)
        if not math.isfinite(outcome.upper - outcome.lower):
            raise OverflowError
        if stuck:
            outcome = outcome.with_sensitivities(outcome.sensitivities or [], stuck)
        return annotated(replace(outcome, stopped_by="max_seconds") if run.cut_short else outcome, request)


def write_up(outcome: Outcome, seconds: float, request: PriceRequest | None = None) -> Result:
    """Turn an outcome into a result. To list sensitivities, pass the `request` as it was read."""
    price, notices, slopes, sums = outcome.price, outcome.notices, None, None
    if request and outcome.sensitivities is not None:
        slopes, sums = apart(outcome.sensitivities, request.inputs(), request.sensitivities)
    reached = f"The interval is ±{(outcome.upper - outcome.lower) / 2:.2g}"
    if outcome.stopped_by == "max_seconds":
        message = f"`max_seconds` ran out. {reached}, and another run may give other digits."
        notices = [*notices, Notice("max_seconds", message)]
    elif outcome.stopped_by == "limit":
        notices = [*notices, Notice("tolerance_not_met", f"{reached}, and more work would not meet the tolerance.")]
    diagnostics = Diagnostics(
        method=outcome.method,
        paths=outcome.paths,
        steps=outcome.steps,
        seconds=seconds,
        stopped_by=outcome.stopped_by,
        warnings=notices,
        version=VERSION,
        efficiency=(outcome.noise or price.standard_error) ** 2 * seconds if outcome.paths else None,
        **outcome.details,
    )
    return Result(
        estimate=price.mean,
        standard_error=price.standard_error,
        confidence_interval=Interval(level=outcome.method.confidence, lower=outcome.lower, upper=outcome.upper),
        bounds=outcome.bounds,
        greeks=outcome.greeks,
        sensitivities=slopes,
        sensitivity_sums=sums,
        **vars(outcome.listing),
        diagnostics=diagnostics,
    )
