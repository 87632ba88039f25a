"""What every contract provides. It needs `needs` and a `statement` or a `payoff`; the rest makes estimators better."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import ValidationInfo, model_validator

from pricing.arrays import Cube, Matrix, Vector
from pricing.contracts.script.compiler import compiled
from pricing.contracts.script.program import Program
from pricing.contracts.script.source import Report, Source
from pricing.contracts.statement import Statement
from pricing.contracts.underlying import THE_ASSET, Basket, Extreme, Track, Underlying
from pricing.errors import Notice, refuse
from pricing.market import curves
from pricing.market.carry import Carry
from pricing.market.curves import Curve, RateCurve
from pricing.market.dates import NO_TIME, Dated, Time, moved_back, rolled_time
from pricing.market.fixings import Closes, Row
from pricing.market.schedules import DatedPeriods, resolve
from pricing.market.timeline import AnySchedule, settled
from pricing.paths import Needs, Paths, PayoffAdjoints
from pricing.sampling.nets import REPLICATES, by_replicate
from pricing.schema import AnyCase, Frozen, Number, require_length

Conditioning = Literal["factor", "survival"]


@dataclass(frozen=True)
class Market:
    """What a contract may know of the request around it."""

    names: tuple[str | None, ...]
    spots: tuple[float, ...]
    dated: Dated
    first_close: float = 0.0
    """The time of the earliest close that is known, if any is before today."""


def compiled_among(source: Source, assets: int) -> Program:
    """For a model with so many assets, of which the source may see only the first."""
    seen = len(source.names)
    return compiled(source) if seen == assets else _widened(compiled(source), assets - seen)


@lru_cache(maxsize=64)
def _widened(program: Program, unseen: int) -> Program:
    """What is known of a program is cached by its identity, so that must last."""
    return program.among(range(program.anchors.size), np.append(program.anchors, np.ones(unseen)))


class Contract(Frozen):
    expiry: Time
    """When it pays: years from now, or a date."""
    underlying: Underlying | None = None
    """What it is written on. Required with several assets."""
    funding_spread: RateCurve | None = None
    """Added to the rate that discounts it: a year, as a decimal; or a curve. It leaves the forwards alone."""
    schedule_field: ClassVar[str | None] = None
    """The name of the field that has its dates, if one has."""

    @model_validator(mode="after")
    def _check_expiry(self, info: ValidationInfo) -> Self:
        dated = info.context or Dated()
        if self.expiry < dated.earliest_expiry and not self.has_payment_due(dated):
            raise refuse("/expiry", "The contract expired before today. Check the expiry and the valuation date.")
        return self

    def has_payment_due(self, dated: Dated) -> bool:
        """If it has expired: whether a payment may still be on its way, today or later."""
        return False

    @abstractmethod
    def needs(self) -> Needs: ...

    def payoff(self, paths: Paths) -> Vector:
        """[path]: what it pays, discounted to today. Only one that looks between dates has to work this out itself."""
        return self._program_for(paths).payoff(paths)

    def _program_for(self, paths: Paths) -> Program:
        program = self.as_program(paths.made.values.shape[1])
        assert program is not None
        return program

    @property
    def written_on(self) -> Basket | Extreme:
        return self.underlying or THE_ASSET

    @property
    def last_expiry(self) -> float:
        """Its own, or that of the contract inside it."""
        return (self.inner_contract() or self).expiry

    @property
    def last_payment(self) -> float:
        return self.last_expiry

    @property
    def funding(self) -> Curve:
        return self.funding_spread or 0.0

    def log_funding(self, times: Vector) -> Vector:
        """What its funding spread adds to the logs of the discount factors."""
        return -curves.integral(self.funding, times)

    def funding_after(self, years: float) -> Curve | None:
        return self.funding_spread and curves.rolled(self.funding_spread, years)

    @property
    def reads_curves(self) -> bool:
        """Whether what it pays depends on discount factors or forwards, and so needs them from `with_carry`."""
        return False

    def with_carry(self, carry: Carry) -> "Contract":
        return self

    def movable_terms(self) -> dict[str, Any]:
        """Those that can have sensitivities, by their fields."""
        return {} if self.funding_spread is None else {"funding_spread": self.funding_spread}

    @property
    def parts(self) -> Sequence["Contract"]:
        """Itself, unless it stands for several trades."""
        return (self,)

    def with_each_part(self, change: Callable[["Contract"], "Contract"]) -> "Contract":
        return change(self)

    def track(self, paths: Paths) -> Track:
        return Track(paths, self.written_on)

    def in_market(self, market: Market) -> "Contract":
        """The contract to price, once its terms are checked against the assets."""
        if self.written_on is THE_ASSET and len(market.spots) > 1:
            raise refuse("/underlying", 'Required with several assets: a "basket" with weights, "max" or "min".')
        if self.written_on.weights is not None:
            require_length(self.written_on.weights, len(market.spots), "/underlying/weights", "asset")
        return self

    def with_closes(self, closes: Closes) -> "Contract":
        """With what its past dates have fixed, where its own terms do not say. Pointers are from the request's top."""
        return self

    def past_levels(self, closes: Closes, times: Iterable[float]) -> Vector:
        """Of its underlying, on those of these times that are before today."""
        rows = np.array([closes.on(time) for time in times if time < 0]).reshape(-1, len(closes.names))
        return self.written_on.of(rows.T)

    def earlier(self, years: float) -> "Contract":
        """As it stood so many years before today. What its terms say of the past is taken to have held by then."""
        schedules = (
            given if isinstance(given, tuple) else resolve(given, self.expiry, "") for given in self.schedules()
        )
        then = [tuple(moved_back(time, -years) for time in times) for times in schedules]
        return self.with_schedules(then).with_fields(
            expiry=moved_back(self.expiry, -years), funding_spread=self.funding_after(-years)
        )

    def known_later(self) -> dict[float, Row]:
        """If it is an `earlier` one whose own terms have the spots since then: those, by their times."""
        return {}

    def source(self, assets: int) -> Source | None:
        """What its program is compiled from, if it has one."""
        if (stated := self.statement()) is None:
            return None
        return replace(stated.source(self.underlying, assets), funding_spread=self.funding)

    def at_spots(self, spots: Vector) -> "Contract":
        """In its market, after a scenario has moved that to these spots."""
        return self

    def rolled(self, years: float, spots: Vector) -> "Contract":
        """As it stands so many years later. Dates in between have seen these spots, and pay at once."""
        years = min(years, self.last_expiry)
        schedules = (
            given if isinstance(given, tuple) else resolve(given, self.expiry, "") for given in self.schedules()
        )
        later = [tuple(moved_back(time, years) for time in times) for times in schedules]
        return self.with_schedules(later).with_fields(
            expiry=rolled_time(self.expiry, years), funding_spread=self.funding_after(years)
        )

    def without_choices_before(self, years: float) -> "Contract":
        """As it stands if no side takes an offer to end it in so many years from today."""
        return self

    @property
    def as_sent(self) -> "Contract":
        """Itself, unless it is a script that stands in for a built-in contract."""
        return self

    def level_at(self, spots: Vector) -> float:
        """Of its underlying."""
        return float(self.written_on.of(spots[:, None])[0])

    def program(self, assets: int) -> Program | None:
        """If its result lists cash flows: the program that makes them."""
        return None

    @property
    def reported_state(self) -> tuple[str, ...]:
        """The names that its result has in `final_state`."""
        return ()

    def reporting_program(self, assets: int) -> Program | None:
        """The same, which also tells of each path's life and final state."""
        source = self.source(assets) if self.program(assets) else None
        return (
            compiled_among(replace(source, report=Report(self.reported_state, self.expiry)), assets) if source else None
        )

    def walked_programs(self, assets: int) -> tuple[Program, ...]:
        """What a walk runs for it, if it looks only at dates."""
        return (program,) if (program := self.as_program(assets)) else ()

    def nanoseconds(self, assets: int) -> float:
        """What its payoff takes on one path, if that is more than a glance at the spots."""
        return program.nanoseconds if (program := self.program(assets)) else 0.0

    def has_early_exercise(self) -> bool:
        """Whether the holder or the issuer may choose to end it. Its price is then bracketed."""
        return False

    def statement(self) -> Statement | None:
        """If it looks only at dates: its terms as a script, which gives its payoff and can be run backwards."""
        return None

    def on_shared_paths(self, assets: int) -> "Contract | None":
        """The same terms in a form whose program can run on a group's walk, if they have one."""
        needs = self.needs()
        return None if needs.continuous and not needs.watches else self

    def statement_at_expiry(self) -> Statement | None:
        """The same on its last day, when no choice is left."""
        return self.statement()

    @cached_property
    def _stated_programs(self) -> dict[int, Program | None]:
        """By the number of assets. A payoff is asked for on every tile, and a long statement is slow to look up."""
        return {}

    def as_program(self, assets: int) -> Program | None:
        if assets not in (known := self._stated_programs):
            known[assets] = compiled_among(source, assets) if (source := self.source(assets)) else None
        return known[assets]

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        """If it looks between dates: whether `payoff_adjoints` are sound with cash dividends at these times.

        They may leave a step bias only if the run `has_levels`.
        """
        return False

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        """On plain bridges and without jumps. Its payments are the times of the grid."""
        raise NotImplementedError

    def schedules(self) -> list[AnySchedule]:
        """All its times but the expiry."""
        schedule = getattr(self, self.schedule_field) if self.schedule_field else "continuous"
        return [] if isinstance(schedule, str) else [schedule]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        """These take the place of its `schedules`."""
        return self.with_fields(**{self.schedule_field: schedules[0]} if self.schedule_field and schedules else {})

    def with_settled_dates(self, market_times: Iterable[float], dated: Dated) -> Self:
        """With one time for each date, which is the market's if that has the date too."""
        expiry, schedules = settled(self.expiry, given := self.schedules(), market_times, dated)
        if (expiry, schedules) == (self.expiry, given):
            return self
        return self.with_schedules(schedules).with_fields(expiry=expiry)

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        """By their pointers in the contract."""
        return {f"/{name}": value for name, value in self.fields().items() if isinstance(value, DatedPeriods)}

    def uses_calendar(self) -> bool:
        schedules = self.periodic_schedules().values()
        return any(periods.roll != "none" or periods.every[-1] == "B" or periods.end_of_month for periods in schedules)

    def notices(self) -> Iterator[Notice]:
        yield from ()

    def is_settled(self, level: float) -> bool:
        """Whether the payoff is already known, with the underlying at `level` today."""
        return self.expiry == 0

    def size(self, scale: float) -> float:
        """About the most that a path pays, if the underlying is of size `scale`."""
        return scale

    def unhit_term_size(self, deviation: float) -> float:
        """What a path may add by meeting a term that no other has met, such as a far knock-in beside coupons.

        The other terms make the sample vary, so it gives no sign of this. `deviation` is that of a log-spot.
        """
        return 0.0

    def is_continuous(self) -> bool:
        """Whether the payoff has no jump as the path moves. Only then can it be differentiated path by path."""
        return False

    def has_barrier(self) -> bool:
        """Whether a touch between dates changes what it pays."""
        return False

    def has_cliffs(self) -> bool:
        """Whether a small move can change much of what it pays: at a barrier, or at a jump of the payoff."""
        return self.has_barrier() or not self.is_continuous()

    def log_barriers(self, times: Vector) -> Matrix | None:
        """[side, time]: the lower and upper levels at which the one asset is monitored continuously, if it is."""
        return None

    def bridges_smooth(self, assets: int) -> bool:
        """Whether the bridges of continuous monitoring move smoothly with the path. A new leading asset breaks them."""
        return assets == 1 or bool(self.needs().watches) or not isinstance(self.written_on, Extreme)

    def takes_midpoints(self, correlation: Matrix) -> bool:
        """Whether its mean stays as it is when a point of each step's Brownian bridge is filled in."""
        return self.needs().continuous and not self.needs().watches and self.bias_order(correlation) is None

    def bias_order(self, correlation: Matrix) -> float | None:
        """The power of the step with which the payoff's own bias shrinks; None if it has none."""
        if directions := self.needs().watches:  # Extremes that depend on each other are joined only roughly.
            return None if len(directions) == 1 and np.array_equal(correlation, np.eye(len(correlation))) else 1.0
        if not self.needs().continuous or (len(correlation) == 1 and self.written_on.is_positive):
            return None
        return 1.0 if self.bridges_smooth(len(correlation)) else 0.5

    def upside(self) -> float | None:
        """Units of its `averaging` sum that it pays when spots are very high: 0 if unclear, None if it has a cap."""
        return None

    def tail_power(self) -> float:
        """Of the spots, with which a payoff without a cap grows."""
        return 1.0

    def has_parity(self) -> bool:
        """Whether the payoff less its `upside` has a cap, as a call less the forward is a put."""
        return False

    def conditioning(self, assets: int) -> Conditioning | None:
        """How the payoff can be smoothed: by `integrated_payoff` or by `surviving_payoff`."""
        return None

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        """The mean payoff when loadings [row, asset, path] × one standard normal are added to the log-spots."""
        raise NotImplementedError

    def surviving_payoff(self, paths: Paths) -> Vector:
        """The payoff with each step's free noise redrawn, given that the contract survives the step."""
        raise NotImplementedError

    def blur_order(self) -> int | None:
        """If it has a `blurred_payoff`: the power of the width with which that one's bias shrinks, at least."""
        return None

    def blur_widths(self, assets: int, by_date: Vector) -> Vector:
        """[occurrence]: how far its program spreads each comparison of a log-level, from a width for each of its dates."""
        program = self.as_program(assets)
        assert program is not None
        return by_date[np.searchsorted(self.needs().dates, program.times)]

    def blurred_payoff(self, paths: Paths, widths: Vector) -> Vector:
        """For Greeks. The `widths` are those of `blur_widths`."""
        return self._program_for(paths).payoff(paths, widths)

    def averaging(self, paths: Paths) -> tuple[Vector, float]:
        """Weights [row] and a constant: the sum of the underlying that the payoff is most nearly a function of."""
        weights = np.zeros(paths.marks.size)
        weights[-1] = 1.0
        return weights, 0.0

    def prefers_principal_components(self) -> bool:
        return False

    def nearest_option(self) -> tuple[float, float | None]:
        """The sign and strike of the plain options that serve as control variates; None is at the money."""
        return -1.0, None

    def matching_control(self) -> str | None:
        """The control variate that is this contract itself. With it a simulation would not check the formula."""
        return None

    def pays_on_one_side(self) -> bool:
        """Whether the paths that matter lie in one direction, so that a drift can aim at them."""
        return False

    def dispersion_of_terms(self) -> float:
        """If any of several terms can carry the payoff: how far they drift apart, as a share of a spot's deviation."""
        return 0.0

    def first_feature(self) -> float:
        """How long the spot diffuses before it meets a kink or a jump of the payoff."""
        later = [date for date in self.needs().dates if date > NO_TIME] or [0.0]
        # An average of a Brownian motion has the variance of two thirds of its mean date.
        return 2 / 3 * float(np.mean(later)) if self.prefers_principal_components() else later[0]

    def earlier_features(self) -> Iterator[tuple[float, float]]:
        """Kinks and jumps before that, which count only if they are near: dates, and distances as shares of a spot."""
        return iter(())

    def smooth_range(self, level: float) -> tuple[float, float]:
        """How far the underlying can move from `level` today before the price has a kink or a jump."""
        return -np.inf, np.inf

    def keeps_todays_level(self, level: float) -> bool:
        """Whether what it pays moves with the underlying's `level` today, as well as with later ones."""
        return False

    def inner_contract(self) -> "Contract | None":
        """The contract whose value the payoff reads from `Paths.inner_values`."""
        return None


class Option(Contract):
    option: Annotated[Literal["call", "put"], AnyCase]
    """The side."""

    @property
    def sign(self) -> float:
        return 1.0 if self.option == "call" else -1.0

    def intrinsic(self, levels: Vector, strike: Vector | float) -> Vector:
        return np.maximum(levels - strike if self.option == "call" else strike - levels, 0.0)

    def needs(self) -> Needs:
        return Needs((self.expiry,))

    def pays_on_one_side(self) -> bool:
        # Any one asset can carry a call on the best, or a put on the worst.
        return self.written_on.type != ("max" if self.option == "call" else "min")

    def dispersion_of_terms(self) -> float:
        underlying = self.written_on
        return float(underlying.type == "basket" and sum(self.sign * weight > 0 for weight in underlying.weights) > 1)


class StruckOption(Option):
    strike: Number
    """In the underlying's currency."""

    def nearest_option(self) -> tuple[float, float | None]:
        return self.sign, self.strike


class OptionalStrikeOption(Option):
    strike_type: Annotated[Literal["fixed", "floating"], AnyCase] = "fixed"
    """A floating strike is the average or the extreme, and is set against the final spot."""
    strike: Number | None = None
    """In the underlying's currency. Required, unless the strike floats."""

    @model_validator(mode="after")
    def _check_strike(self) -> Self:
        if self.strike_type == "fixed" and self.strike is None:
            raise refuse("/strike", 'This field is required, unless `strike_type` is "floating".')
        if self.strike_type == "floating" and self.strike is not None:
            raise refuse("/strike", 'A floating strike takes no number. Drop it, or set `strike_type` to "fixed".')
        return self

    def nearest_option(self) -> tuple[float, float | None]:
        return self.sign, self.strike


def paid_at_expiry(paths: Paths, amounts: Vector) -> Matrix:
    """As `PayoffAdjoints.by_log_discounts`, for present values that are all paid on the last row."""
    found = np.zeros((paths.step_numbers[-1] + 1, REPLICATES))
    found[-1] = by_replicate(amounts)
    return found


def range_around(level: float, floors: Sequence[float], ceilings: Sequence[float]) -> tuple[float, float]:
    """The nearest edges below and above `level`. One that it stands on counts as below if it is a floor."""
    below = [edge for edge in floors if edge <= level] + [edge for edge in ceilings if edge < level]
    above = [edge for edge in floors if edge > level] + [edge for edge in ceilings if edge >= level]
    return max(below, default=-np.inf), min(above, default=np.inf)


def still_to_come(dates: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(date for date in dates if date >= 0)


def past_dates_notice(dates: tuple[float, ...], name: str, advice: str) -> Iterator[Notice]:
    if past := sum(date < 0 for date in dates):
        yield Notice("past_dates", f"{past} of the `{name}` are before today and play no part. {advice}")
