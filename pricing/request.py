"""A request for a price."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, SerializerFunctionWrapHandler, Tag, model_serializer, model_validator

from pricing.contracts import AnyContract
from pricing.contracts.base import Contract, Market
from pricing.contracts.script.contract import Script
from pricing.contracts.script.names import names_read
from pricing.contracts.script.stated import beside_unseen_assets, with_todays_close
from pricing.contracts.script.syntax import nearest
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import (
    MAX_DAYS,
    MAX_EXERCISE_DATES,
    MAX_PATHS,
    MAX_SCENARIOS,
    MAX_SECONDS,
    MAX_SENSITIVITIES,
    MAX_STEPS,
)
from pricing.market.dates import Dated
from pricing.market.fixings import Closes
from pricing.models import AnyModel
from pricing.models.base import Model
from pricing.models.given_paths import GivenPaths
from pricing.models.inputs import Input, inputs_under
from pricing.models.multi_asset import MultiAsset, check_chains, check_count
from pricing.models.shift import Sticky
from pricing.scenario import Scenario
from pricing.schema import AnyCase, Frozen, Number, Numeric, Positive, Seed, by_shape, require_increasing, validate

_DEFAULT_TOLERANCE = 1e-3
# A bump of a rate or a volatility this large was probably meant in points or basis points.
_SUSPECT_BUMP = 0.5
LEAST_PRICE = 1e-6
"""The smallest price that counts, as a share of the spot.

No finer tolerance is set by default, and a price below this is as good as 0.
"""
Reduction = Literal["antithetic", "control_variate", "conditioning", "importance_sampling"]
GreekName = Literal["delta", "gamma", "vega", "rho", "theta"]
Basis = Literal[
    "auto",
    "grid",
    "features",
    "monomial",
    "laguerre",
    "weighted_laguerre",
    "hermite",
    "orthonormal_hermite",
    "legendre",
    "chebyshev",
    "gegenbauer",
    "jacobi",
]
Greeks = Annotated[tuple[Annotated[GreekName, AnyCase], ...], AfterValidator(lambda names: tuple(dict.fromkeys(names)))]
Pointers = Annotated[tuple[Annotated[str, Field(max_length=200)], ...], Field(max_length=MAX_SENSITIVITIES)]


class _Choices(Frozen):
    @model_serializer(mode="wrap")
    def _without_auto(self, serialise: SerializerFunctionWrapHandler) -> Any:
        """Leave out the fields that are still `auto`.

        In a result such a field either did not apply or, like `greeks_by`, is reported with each Greek.
        """
        return {name: value for name, value in serialise(self).items() if value != "auto"}


class Exercise(_Choices):
    """How an exercise policy is found, and how it is bounded from above."""

    basis: Annotated[Basis, AnyCase] = "auto"
    """Polynomials for the regression. `auto` is `grid` where the model allows it, and else our own `features`."""
    degree: Annotated[int, Field(ge=0, le=20), Numeric] | None = None
    """The highest power in the regression."""
    regression: Annotated[Literal["cash_flows", "values"], AnyCase] = "cash_flows"
    """Regress realised cash flows (Longstaff and Schwartz) or fitted values (Tsitsiklis and Van Roy)."""
    training_paths: Annotated[int, Field(ge=2, le=10**8), Numeric] | None = None
    """Paths that the policy is fitted on. They are not used for the price."""
    upper_bound: Annotated[
        Literal["auto", "martingale", "andersen_broadie", "nested", "random_tree", "none"], AnyCase
    ] = "auto"
    """`auto` is the grid's `martingale`, or else, if time allows, `andersen_broadie`. `nested` simulates one step."""
    inner_paths: Annotated[int, Field(ge=2, le=100_000), Numeric] | None = None
    """Paths of each inner simulation, or branches of the random tree."""
    dates: Annotated[int, Field(ge=1, le=MAX_EXERCISE_DATES), Numeric] | None = None
    """Exercise dates that stand in for an American option's. By default as many as the tolerance needs."""
    knots_per_deviation: Annotated[int, Field(ge=4, le=256), Numeric] | None = None
    """Grid points to one step's standard deviation, where the policy is solved on a grid."""


class Precision(_Choices):
    """When to stop, and which random numbers to use."""

    abs_tolerance: Positive | None = None
    """Stop when the interval's half-width is at most this, in the result's currency."""
    rel_tolerance: Annotated[float, Field(gt=0, le=1), Numeric] | None = None
    """Stop when the half-width is at most this share of the estimate. With no tolerance and no `paths`, 0.001."""
    paths: Annotated[int, Field(ge=2, le=MAX_PATHS), Numeric] | None = None
    """Simulate this many paths, in place of a tolerance.

    An antithetic pair counts as two. The number is rounded up where the sampling needs it.
    """
    max_seconds: Annotated[float, Field(gt=0, le=MAX_SECONDS), Numeric] = 60.0
    """Stop after this many seconds of running, with the best result so far and a warning."""
    confidence: Annotated[float, Field(ge=0.5, le=0.999999), Numeric] = 0.95
    """The level of the confidence interval, as a decimal."""
    seed: Seed = 0
    """The random generator's seed. The same request and seed give the same digits."""
    sampling: Annotated[Literal["auto", "pseudo", "stratified", "latin_hypercube", "sobol"], AnyCase] = "auto"
    """How the random numbers are spread."""

    @model_validator(mode="after")
    def _check_one_rule(self) -> Self:
        if self.paths and (self.abs_tolerance or self.rel_tolerance):
            raise refuse("/paths", "Give `paths` or a tolerance, not both.")
        return self

    def tolerance(self, estimate: float, scale: float) -> float:
        """The half-width to reach, for an estimate of this size and a spot of size `scale`."""
        if self.abs_tolerance or self.rel_tolerance:
            return max(self.abs_tolerance or 0.0, (self.rel_tolerance or 0.0) * abs(estimate))
        return max(_DEFAULT_TOLERANCE * abs(estimate), LEAST_PRICE * scale)

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def refuse_all_except(self, allowed: set[str], reason: str) -> None:
        for name, field in self.__pydantic_fields__.items():
            if name not in allowed and getattr(self, name) != field.default:
                usable = ", ".join(sorted(allowed))
                raise refuse(f"/method/{name}", f"Does not apply {reason}. Drop it; what applies is: {usable}.")


class Method(Precision):
    """How to price. Every field has a default, and a choice that cannot apply is refused."""

    type: Annotated[Literal["monte_carlo", "multilevel", "analytic", "finite_difference", "binomial"], AnyCase] = (
        "monte_carlo"
    )
    """The pricing method. `analytic`, `finite_difference` and `binomial` are cross-checks, without simulation."""
    variance_reduction: Annotated[
        Annotated[Literal["auto"], AnyCase, Tag("<scalar>")]
        | Annotated[tuple[Annotated[Reduction, AnyCase], ...], Tag("<list>")],
        by_shape('"auto" or a list'),
    ] = "auto"
    """The techniques to use. `auto` picks by variance × cost; `[]` is none."""
    importance_stretch: Annotated[float, Field(ge=1, le=4), Numeric] | None = None
    """With `importance_sampling`: widen the first two normals by this factor, instead of fitting a drift."""
    construction: Annotated[Literal["auto", "sequential", "bridge", "pca"], AnyCase] = "auto"
    """How a path is built from its random numbers."""
    scheme: Annotated[Literal["auto", "exact", "euler", "milstein", "qe"], AnyCase] = "auto"
    """How the model is stepped."""
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS), Numeric] | None = None
    """The number of steps to expiry on one fixed grid; with `extrapolate` or `multilevel`, on the coarsest grid."""
    extrapolate: bool | None = None
    """Whether finer grids are added to remove the step bias. They are by default, without `steps` or `paths`."""
    greeks_by: Annotated[Literal["auto", "pathwise", "likelihood_ratio", "bump", "adjoint"], AnyCase] = "auto"
    """How Greeks are estimated. `adjoint` is for delta, vega and rho, and leaves the others on `auto`."""
    greeks_tolerance: Annotated[float, Field(gt=0, le=1), Numeric] | None = None
    """Simulate until each Greek's standard error is at most this share of its size. 0.01 unless `paths` is given."""
    exercise: Exercise | None = None
    """The settings of early exercise: for `bermudan`, `american`, and scripts with `exercise()` or `call()`."""

    def without_greeks(self) -> Self:
        """Return the method for a price alone, which would refuse the settings of Greeks."""
        return self.but(greeks_by="auto", greeks_tolerance=None)

    @property
    def allows_controls(self) -> bool:
        return self.variance_reduction == "auto" or "control_variate" in self.variance_reduction


class Bumps(Frozen):
    """A desk's own moves. A Greek that has one is the difference of the true price over it, in the usual units."""

    spot: Annotated[float, Field(ge=1e-6, lt=1), Numeric] | None = None
    """The move of the spot for delta and gamma, up and down. It is relative: 0.01 is 1%."""
    volatility: Annotated[float, Field(ge=1e-8, le=1), Numeric] | None = None
    """The move of the volatility for vega, up and down. It is absolute: 0.01 is one point."""
    rate: Annotated[float, Field(ge=1e-8, le=1), Numeric] | None = None
    """The move of the rate for rho, up and down. It is absolute: 0.0001 is one basis point."""
    days: Annotated[int, Field(ge=1, le=MAX_DAYS), Numeric] | None = None
    """For theta: calendar days by which the valuation date moves on, with spots and quotes held."""


BUMP_OF_GREEK = {"delta": "spot", "gamma": "spot", "vega": "volatility", "rho": "rate", "theta": "days"}


@dataclass(frozen=True)
class GreekMoves:
    """How a request wants the market moved for its slopes."""

    sticky: Sticky = "strike"
    bumps: Bumps = Bumps()  # noqa: RUF009
    years: float = 0.0
    """The `days` of the bumps, in years by the request's day count."""

    def bump_of(self, greek: str) -> float | None:
        return getattr(self.bumps, BUMP_OF_GREEK[greek]) if greek in BUMP_OF_GREEK else None


class RiskRequest(Dated):
    """What a price request and a book have in common."""

    sticky: Annotated[Sticky, AnyCase] = "strike"
    """What a move of a spot holds still: the quotes at their `strike` or their `moneyness`, or the `local_vol`."""
    bumps: Bumps = Bumps()
    """Moves over which Greeks are to be taken. Without one, a Greek is a derivative."""
    scenarios: Annotated[tuple[Scenario, ...], Field(max_length=MAX_SCENARIOS)] = ()
    """Moves of the market. Each is priced with the random numbers of the base case."""
    sensitivities: Pointers = ()
    """JSON Pointers, such as `/model`. The answer has the slope in each market number at or under them.

    `/contract/parameters` and `/contract/funding_spread` give the slopes in the contract's own numbers.
    """

    @property
    def greek_moves(self) -> GreekMoves:
        return GreekMoves(self.sticky, self.bumps, self.years_in(self.bumps.days or 0))

    @property
    def moves_spots(self) -> bool:
        """Whether the request asks for anything besides Greeks that may move a spot."""
        return bool(self.sensitivities or self.scenarios)

    def unused_notices(self, greeks: Iterable[str], models: Iterable[object]) -> Iterator[Notice]:
        """Warn of `bumps` and a `sticky` that play no part, and of bumps that look like percentages.

        The arguments must hold all the request's Greeks and all its models.
        """
        used = {BUMP_OF_GREEK[name] for name in greeks}
        for name in (name for name, size in self.bumps.fields().items() if size and name not in used):
            yield Notice("unused_field", f"`bumps.{name}` plays no part, as its Greek is not asked for.")
        if (self.bumps.rate or 0.0) >= _SUSPECT_BUMP or (self.bumps.volatility or 0.0) >= _SUSPECT_BUMP:
            yield Notice(
                "percentage", "`bumps` are decimals: 0.01 is one point, and 0.0001 one basis point. Check them."
            )
        moves_spots = "spot" in used or self.moves_spots
        has_smile = (isinstance(model, Model) and not model.traits.is_scale_free for model in models)
        is_given = self.sticky != "strike" or any(
            scenario.sticky not in (None, "strike") for scenario in self.scenarios
        )
        if is_given and not (moves_spots and any(has_smile)):
            yield Notice("unused_field", "`sticky` plays no part: it applies where the spot of a local_vol is moved.")


def closes_of(model: Model | GivenPaths, dated: Dated, years_ago: float = 0.0) -> Closes:
    if isinstance(model, GivenPaths):
        return Closes((None,), (None,), dated, False, years_ago)
    fixings, names = zip(*((asset.fixings, asset.name) for asset in model.asset_models), strict=True)
    return Closes(fixings, names, dated, isinstance(model, MultiAsset), years_ago)


class Solve(Frozen):
    """Find the value of a script's parameter at which it has a given price."""

    parameter: Annotated[str, Field(max_length=80)]
    """The name of a number in the script's `parameters`. The value that it has there is where the search starts."""
    price: Number
    """The price to reach, for one unit."""
    between: Annotated[tuple[Number, ...], Field(min_length=2, max_length=2)] | None = None
    """The least and the greatest value to try. Without this range the search widens until it passes the price."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        require_increasing(self.between or (), "/between")
        return self

    def check(self, contract: Contract, model: Model | GivenPaths) -> None:
        if not isinstance(contract, Script):
            raise refuse(
                "/solve", "Only a script has parameters to solve for. Write the contract as one, or drop this."
            )
        if isinstance(model, GivenPaths):
            raise refuse("/solve", "Needs new paths, which only a model gives. Use one, or drop this.")
        parameters, name = dict(contract.parameters), self.parameter
        if name not in parameters:
            mend = nearest(name, parameters) or " Add it to the contract's `parameters`, with a first guess."
            raise refuse("/solve/parameter", f"The script has no parameter of this name.{mend}")
        if isinstance(parameters[name], tuple):
            mend = f"Add a number that scales or shifts it, as in `{name}[i] + shift`, and solve for that."
            raise refuse("/solve/parameter", f"Is a list, and one price can fix only one number. {mend}")
        if not any(name in names_read(event.do) for event in contract.events):
            raise refuse("/solve/parameter", "No event reads it, so the price does not depend on it. Use it in one.")


class PriceRequest(RiskRequest):
    """A contract, a model, and optionally how to price it."""

    contract: AnyContract
    """What is priced, for one unit."""
    model: AnyModel
    """The market and its dynamics."""
    method: Method = Method()
    """Tolerances and techniques."""
    greeks: Greeks = ()
    """The classic sensitivities to estimate as well."""
    solve: Solve | None = None
    """A parameter to solve for.

    The result is then for the contract at the solution, and the tolerances apply to its price.
    """

    @model_validator(mode="after")
    def _check_assets(self) -> Self:
        if self.solve:
            self.solve.check(self.contract, self.model)
        if self.sensitivities and isinstance(self.model, GivenPaths):
            raise refuse("/sensitivities", "Given paths cannot be moved, so they have none. Use a model.")
        if self.scenarios and isinstance(self.model, GivenPaths):
            raise refuse("/scenarios", "Given paths cannot be moved, so they have none. Use a model.")
        check_count(self.model)
        check_chains(self.model)
        self.inputs()
        return self.checked(self.conventions)

    def inputs(self) -> tuple[Input, ...]:
        """Return the inputs that `sensitivities` point at.

        Call this on the request as it was read: a model that has been fitted or moved no longer tells what was sent.
        """
        return inputs_under(
            self.model, self.sensitivities, [self.contract.movable_terms()] if self.sensitivities else []
        )

    def top_level_notices(self) -> Iterable[Notice]:
        """Return the warnings about the request's top-level fields, such as its calendar and its bumps."""
        return (*self.calendar_notices(self.contract.uses_calendar()), *self.unused_notices(self.greeks, [self.model]))

    @property
    def seen_assets(self) -> int | None:
        """How many of the model's first assets the contract sees, or None if it sees all.

        The other assets are the exchange rates of quantos.
        """
        return None

    def checked(self, dated: Dated, years_ago: float = 0.0) -> Self:
        """Return the request with its contract checked against the market, and given its dates and past closes.

        The contract may be valued on an earlier day, `years_ago`, from which its times then count.
        """
        model, closes = self.model, closes_of(self.model, dated, years_ago).first(self.seen_assets)
        spots = (model.spot,) if isinstance(model, GivenPaths) else tuple(model.spots.tolist())
        market = Market(closes.names, spots[: self.seen_assets], dated, min(closes.times, default=0.0))
        try:
            settled = self.contract.with_settled_dates(model.event_times, dated)
            settled.in_market(market)  # Closes can be read only once the terms suit the assets.
        except RequestError as error:
            raise error.under("/contract") from None
        contract = with_todays_close(settled.with_closes(closes).in_market(market), market, closes.known_on(0.0))
        contract = beside_unseen_assets(contract, market, len(spots) - len(market.spots))
        contract = contract.with_carry(model.carry) if contract.reads_curves else contract
        return self if contract is self.contract else self.with_fields(contract=contract)

    @classmethod
    def read(cls, body: Any) -> Self:
        return validate(cls, body, Dated.of(body))
