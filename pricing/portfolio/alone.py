"""A trade on paths of its own, as a request for its price would have it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from pricing.engine import find_outcome, with_fits
from pricing.errors import Notice, RequestError
from pricing.estimation.estimate import Estimate
from pricing.estimation.run import Report, Run
from pricing.measures.outcome import Outcome
from pricing.models.base import Model
from pricing.portfolio import amounts
from pricing.portfolio.holding import Asked, Holding
from pricing.portfolio.ledger import Ledger, written
from pricing.portfolio.scenarios import Moves
from pricing.portfolio.slopes import Slopes
from pricing.request import Method, PriceRequest
from pricing.valuation.fitting import fitted_where_possible, unfitted

OWN_MODEL = Notice("own_model", "It has a model of its own, and so adds nothing to `total.sensitivities`.")
# A change whose half-width passes both this share of it and so many of the base's intervals needs a method of its own,
# as when a move makes the tail wide.
_POOR_SHARE, _POOR_WIDTHS = 0.05, 5.0


def outcome_if_any(request: PriceRequest, run: Run, sizes: Sequence[int] = ()) -> Outcome | None:
    """None if it is refused. It is a step of its own, as a refusal leaves a round unfinished."""

    def attempt() -> Outcome | None:
        with suppress(RequestError):
            return find_outcome(request, run, sizes)
        return None

    return run.step(attempt)


def _attempt(request: PriceRequest, base: Outcome, sizes: Sequence[int], run: Run) -> Estimate | None:
    moved = outcome_if_any(request, run, sizes)
    return amounts.of_change(base, moved) if moved else None


def _change(request: PriceRequest, base: Outcome, run: Run) -> Estimate | None:
    """To the moved `request`, on the base's random numbers where it can have them and they serve."""
    attempts: list[tuple[Method, tuple[int, ...]]] = [(request.method, ())]
    if base.sizes and base.price.variance:  # a price that was certain may not be after the move
        attempts.insert(0, (base.method, base.sizes))
    elif base.bounds and base.method.type == "monte_carlo" and base.price.variance:
        attempts.insert(0, (base.method.but(paths=base.paths, abs_tolerance=None, rel_tolerance=None), ()))
    found, confidence = list[Estimate](), base.method.confidence
    for method, sizes in attempts:
        moved = request.with_fields(method=method.but(greeks_by="auto", greeks_tolerance=None), greeks=())
        # Only the change is kept for a checkpoint.
        if (change := run.step(partial(_attempt, moved, base, sizes, run))) is not None:
            found.append(change)
            value = change.read(confidence)
            if value.half_width <= max(_POOR_SHARE * abs(value.mean), _POOR_WIDTHS * (base.upper - base.lower)):
                break
    return min(found, key=lambda own: own.read(confidence).half_width, default=None)


def _in_scenario(
    holding: Holding, base: Outcome, moves: Moves, scenario: int, run: Run
) -> tuple[Estimate | None, tuple[Notice, ...]]:
    """The change, and the warnings of the moved market."""
    request, seat, today = holding.request, holding.seat, holding.request.model
    if not isinstance(today, Model):
        return None, ()
    [model] = fitted_where_possible([moves.moved(scenario, today, seat)], run)
    moved = request.with_fields(model=model, contract=moves.contract_in(scenario, request.contract, model.spots))
    change = None if unfitted(model) else _change(moved, base, run)
    return change, moves.market_notices(scenario, today, model, seat, request.contract.last_expiry)


def revalued(
    holding: Holding, base: Outcome, moves: Moves, scenarios: Sequence[int], run: Run, report: Report
) -> Ledger:
    """It has only the changes. The holding's model has its fits."""
    found, missing = Ledger.empty(len(moves)), []
    for done, scenario in enumerate(scenarios):
        report(done / len(scenarios))
        with run.sharing(len(scenarios) - done):
            change, notices = run.step(partial(_in_scenario, holding, base, moves, scenario, run))
        if notices:
            found.warnings[scenario] = notices
        if change is None:
            missing.append(scenario)
        else:
            found.sums[[1 + scenario]] = change
    return replace(
        found,
        sums=found.sums * holding.quantity,
        not_revalued={holding.index: tuple(missing)} if missing else {},
    )


def price_alone(holding: Holding, asked: Asked, run: Run, report: Report) -> Ledger:
    started, seat, quantity = run.seconds, holding.seat, holding.quantity
    inputs = list(seat.own_inputs(asked.inputs))
    try:
        holding = replace(holding, request=with_fits(holding.request, run))
        outcome = find_outcome(holding.request, run, inputs=inputs)
    except RequestError as error:
        return replace(Ledger.empty(len(asked.moves)), results={holding.index: seat.error_in_market(error)})
    if asked.inputs and seat.market:
        outcome = replace(outcome, notices=[*outcome.notices, OWN_MODEL])
    results: dict[int, str | RequestError] = {holding.index: written(outcome, seat, run.seconds - started)}
    found = revalued(holding, outcome, asked.moves, asked.moves.felt_by(holding.request.model, seat), run, report)
    found.sums[[0]] = amounts.of_price(outcome) * quantity
    return replace(
        found,
        results=results,
        greeks=Slopes.of_greeks(outcome.greeks or {}, seat, quantity),
        sensitivities=Slopes.of_sensitivities(outcome.sensitivities or (), seat, quantity, inputs),
    )
