"""Prices a trade on paths of its own, as a request for its price alone would."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pricing.engine import find_outcome, with_fits
from pricing.errors import Notice, RequestError
from pricing.estimation.estimate import Estimate
from pricing.estimation.interval import SampleMean
from pricing.estimation.run import Report, Run, between
from pricing.estimation.simulation import power_of_two
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.held import under_todays_policy
from pricing.portfolio.holding import BookRisk, Holding
from pricing.portfolio.ledger import Ledger, written
from pricing.portfolio.revaluations import Revaluations, doubt_of_quick_fit, is_poor, share_of_paths, typical_moves
from pricing.portfolio.slopes import Slopes
from pricing.request import Method, PriceRequest
from pricing.valuation.fitting import fitted_where_possible, unfitted

OWN_MODEL = Notice("own_model", "It has a model of its own, and so adds nothing to the market's `total.sensitivities`.")
# The scenarios that keep today's exercise policy count for this share of the progress of a trade's scenarios.
_PROGRESS_OF_HELD = 0.5
# The rough cost of a step of a trade's path, and the samples that each level keeps however many scenarios there are.
_STEP_NANOSECONDS, _FEWEST_SAMPLES = 15.0, 1_024


def outcome_if_any(request: PriceRequest, run: Run, sizes: Sequence[int] = ()) -> Outcome | None:
    """Return the request's outcome, or None if it is refused.

    The attempt is a step of its own in the run, since a refusal leaves a round unfinished.
    """

    def attempt() -> Outcome | None:
        with suppress(RequestError):
            return find_outcome(request, run, sizes)
        return None

    return run.step(attempt)


def _methods_to_try(request: PriceRequest, base: Outcome) -> list[tuple[Method, tuple[int, ...]]]:
    """Return the methods to try in a moved market, each with its sample sizes.

    The first has the base's random numbers, where that is possible.
    """
    attempts: list[tuple[Method, tuple[int, ...]]] = [(request.method, ())]
    if base.sizes and base.price.variance:  # A price that was certain may not be after the move.
        attempts.insert(0, (base.method, base.sizes))
    elif base.bounds and base.method.type == "monte_carlo" and base.price.variance:
        attempts.insert(0, (base.method.but(paths=base.paths, abs_tolerance=None, rel_tolerance=None), ()))
    return [(method.without_greeks(), sizes) for method, sizes in attempts]


def _attempt(
    requests: Sequence[PriceRequest | None], base: Outcome, method: Method, sizes: Sequence[int], run: Run
) -> Estimate | None:
    """Return the change in price from the first of two `requests` to the second, or from the base to a single one.

    A request that is None stands for a contract that has ended. The answer is None if a request is refused.
    """
    ended = Outcome(SampleMean(0.0), 0.0, 0.0, base.method, 0, 0, "exact")
    *_, before, after = (
        base,
        *(
            outcome_if_any(request.with_fields(method=method, greeks=()), run, sizes) if request else ended
            for request in requests
        ),
    )
    return amounts.of_change(before, after) if before and after else None


def _change(request: PriceRequest, moved: Sequence[PriceRequest | None], base: Outcome, run: Run) -> Estimate | None:
    """Try each method until one gives a change that is not poor, and return the sharpest change."""
    changes, confidence = list[Estimate](), base.method.confidence
    for method, sizes in _methods_to_try(request, base):
        # Only the change is kept for a checkpoint.
        if (change := run.step(partial(_attempt, moved, base, method, sizes, run))) is not None:
            changes.append(change)
            if not is_poor(change, base):
                break
    return min(changes, key=lambda change: change.read(confidence).half_width, default=None)


def _in_scenario(
    holding: Holding, base: Outcome, moves: Revaluations, scenario: int, run: Run
) -> tuple[Estimate | None, tuple[Notice, ...]]:
    """Return the change in one unit's price, or None if it has none, and the warnings about the moved market."""
    request, asset_map, today = holding.request, holding.asset_map, holding.request.model
    if not isinstance(today, Model):
        return None, ()
    numbers = [number for number in (moves.against(scenario), scenario) if number is not None]
    quickly, horizon = moves.fits_quickly(today), request.contract.last_expiry
    models = fitted_where_possible(
        [moves.moved(number, today, asset_map) for number in numbers], horizon, run, quickly=quickly
    )
    contracts = (moves.contract_in(number, holding, model.spots) for number, model in zip(numbers, models, strict=True))
    moved = [
        request.with_fields(model=model, contract=contract) if contract else None
        for model, contract in zip(models, contracts, strict=True)
    ]
    change = None if any(map(unfitted, models)) else _change(request, moved, base, run)
    if change is not None and quickly:
        distance = typical_moves(today, models[-1], horizon)
        change = change.widened(doubt_of_quick_fit(today, float(change.means[0]), abs(base.price.mean), distance))
    return change, moves.market_notices(scenario, today, models[-1], asset_map, horizon)


def _thinned(request: PriceRequest, base: Outcome, scenarios: int, run: Run) -> Outcome:
    """Return the base priced again on fewer paths, if this many scenarios cannot each have as many paths as it had."""
    share = share_of_paths(scenarios, _STEP_NANOSECONDS * base.paths * base.steps)
    if share > 0.5 or not base.sizes or not base.price.variance:
        return base
    sizes = [power_of_two(2 * share * size, min(size, _FEWEST_SAMPLES), size) for size in base.sizes]
    method = base.method.without_greeks()
    return outcome_if_any(request.with_fields(method=method, greeks=()), run, sizes) or base


def revalued(
    holding: Holding, base: Outcome, moves: Revaluations, scenarios: Sequence[int], run: Run, report: Report
) -> Ledger:
    """Return a ledger that has only the holding's changes in these scenarios. The holding's model must be fitted."""
    ledger, missing, base = Ledger.empty(len(moves)), [], _thinned(holding.request, base, len(scenarios), run)
    held = under_todays_policy(holding, base, moves, scenarios, run, between(report, 0, _PROGRESS_OF_HELD))
    left = [scenario for scenario in scenarios if scenario not in held]
    changes = dict[int, tuple[Estimate | None, tuple[Notice, ...]]](held)
    for done, scenario in enumerate(left):
        between(report, _PROGRESS_OF_HELD * bool(held), 1)(done / len(left))
        with run.sharing(len(left) - done):
            in_scenario = partial(_in_scenario, holding, base, moves, scenario, run)
            changes[scenario] = (None, ()) if run.is_over else run.step(in_scenario)
    for scenario, (change, notices) in sorted(changes.items()):
        if notices:
            ledger.warnings[scenario] = notices
        if change is None:
            missing.append(scenario)
        else:
            ledger.sums[[1 + scenario]] = change
    return replace(
        ledger,
        sums=ledger.sums * holding.quantity,
        not_revalued={holding.index: tuple(missing)} if missing else {},
    )


def price_alone(holding: Holding, book_risk: BookRisk, run: Run, report: Report) -> Ledger:
    started, asset_map, quantity = run.seconds, holding.asset_map, holding.quantity
    inputs = [*asset_map.inputs_in_model(book_risk.inputs), *book_risk.terms_of(holding)]
    try:
        holding = replace(holding, request=with_fits(holding.request, run))
        outcome = find_outcome(holding.request, run, inputs=inputs)
    except RequestError as error:
        return replace(Ledger.empty(len(book_risk.moves)), results={holding.index: asset_map.error_in_market(error)})
    if book_risk.leaves_out(holding):
        outcome = replace(outcome, notices=[*outcome.notices, OWN_MODEL])
    results: dict[int, str | RequestError] = {
        holding.index: written(outcome, asset_map, run.seconds - started, holding.alone_because)
    }
    base, felt = outcome, book_risk.moves.felt_by(holding.request.model, asset_map)
    # An outcome that came with sensitivities has no policy to hold, so the trade is priced again without them.
    if inputs and outcome.bounds and book_risk.moves.keeps_trades and len(felt) > 1:
        method = holding.request.method.without_greeks()
        base = outcome_if_any(holding.request.with_fields(method=method, greeks=()), run) or outcome
    ledger = revalued(holding, base, book_risk.moves, felt, run, report)
    ledger.sums[[0]] = amounts.of_price(outcome) * quantity
    return replace(
        ledger,
        results=results,
        greeks=Slopes.of_greeks(outcome.greeks or {}, asset_map, quantity),
        sensitivities=Slopes.of_sensitivities(outcome.sensitivities or (), asset_map, quantity, inputs),
    )
