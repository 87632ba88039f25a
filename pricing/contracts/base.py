"""What every contract provides. Each defines `needs`, and `statement` or `payoff`; the rest improves estimators."""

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
    """Compile the source for a model with this many assets, of which the source may see only the first few."""
    seen = len(source.names)
    return compiled(source) if seen == assets else _widened(compiled(source), assets - seen)


@lru_cache(maxsize=64)
def _widened(program: Program, unseen: int) -> Program:
    """Add `unseen` assets to the program's market. Other caches go by a program's identity, so the result is cached."""
    return program.among(range(program.anchors.size), np.append(program.anchors, np.ones(unseen)))


class Contract(Frozen):
    expiry: Time
    """When the contract pays: years from now, or a date."""
    underlying: Underlying | None = None
    """What the contract is written on. Required with several assets."""
    funding_spread: RateCurve | None = None
    """A spread added to the discount rate: a year, as a decimal; or a curve. It leaves the forwards alone."""
    schedule_field: ClassVar[str | None] = None
    """The name of the field that holds the contract's dates, if there is such a field."""

    @model_validator(mode="after")
    def _check_expiry(self, info: ValidationInfo) -> Self:
        dated = info.context or Dated()
        if self.expiry < dated.earliest_expiry and not self.has_payment_due(dated):
            raise refuse("/expiry", "The contract expired before today. Check the expiry and the valuation date.")
        return self

    def has_payment_due(self, dated: Dated) -> bool:
        """Whether a contract that has expired may still have a payment on its way, today or later."""
        return False

    @abstractmethod
    def needs(self) -> Needs: ...

    def payoff(self, paths: Paths) -> Vector:
        """Return each path's payoff, discounted to today.

        Only a contract that looks between dates must override this.
        """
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
        """The expiry of the inner contract if there is one, and otherwise of this contract."""
        return (self.inner_contract() or self).expiry

    @property
    def last_payment(self) -> float:
        return self.last_expiry

    @property
    def funding(self) -> Curve:
        return self.funding_spread or 0.0

    def log_funding(self, times: Vector) -> Vector:
        """Return what the funding spread adds to the logs of the discount factors to these times."""
        return -curves.integral(self.funding, times)

    def funding_after(self, years: float) -> Curve | None:
        return self.funding_spread and curves.rolled(self.funding_spread, years)

    @property
    def reads_curves(self) -> bool:
        """Whether the payoff depends on discount factors or forwards, and so needs them from `with_carry`."""
        return False

    def with_carry(self, carry: Carry) -> "Contract":
        return self

    def movable_terms(self) -> dict[str, Any]:
        """Return the terms that can have sensitivities, by the names of their fields."""
        return {} if self.funding_spread is None else {"funding_spread": self.funding_spread}

    @property
    def parts(self) -> Sequence["Contract"]:
        """The trades that this contract stands for. An ordinary contract is its own only part."""
        return (self,)

    def with_each_part(self, change: Callable[["Contract"], "Contract"]) -> "Contract":
        return change(self)

    def track(self, paths: Paths) -> Track:
        return Track(paths, self.written_on)

    def in_market(self, market: Market) -> "Contract":
        """Check the terms against the market's assets, and return the contract to price."""
        if self.written_on is THE_ASSET and len(market.spots) > 1:
            raise refuse("/underlying", 'Required with several assets: a "basket" with weights, "max" or "min".')
        if self.written_on.weights is not None:
            require_length(self.written_on.weights, len(market.spots), "/underlying/weights", "asset")
        return self

    def with_closes(self, closes: Closes) -> "Contract":
        """Return the contract with what the closes of its past dates have fixed, where its terms do not already say.

        The pointer of a refusal starts from the top of the request.
        """
        return self

    def past_levels(self, closes: Closes, times: Iterable[float]) -> Vector:
        """Return the underlying's level at each of these times that is before today."""
        rows = np.array([closes.on(time) for time in times if time < 0]).reshape(-1, len(closes.names))
        return self.written_on.of(rows.T)

    def earlier(self, years: float) -> "Contract":
        """Return the contract as it stood `years` before today.

        What its terms say of the past is taken to have held by then.
        """
        schedules = (
            given if isinstance(given, tuple) else resolve(given, self.expiry, "") for given in self.schedules()
        )
        then = [tuple(moved_back(time, -years) for time in times) for times in schedules]
        return self.with_schedules(then).with_fields(
            expiry=moved_back(self.expiry, -years), funding_spread=self.funding_after(-years)
        )

    def known_later(self) -> dict[float, Row]:
        """For a contract made by `earlier`, return the later spots that its terms hold, by their times."""
        return {}

    def source(self, assets: int) -> Source | None:
        """Return what the contract's program is compiled from, or None if it has no program."""
        if (stated := self.statement()) is None:
            return None
        return replace(stated.source(self.underlying, assets), funding_spread=self.funding)

    def at_spots(self, spots: Vector) -> "Contract":
        """Return the contract after a scenario has moved its market to these spots."""
        return self

    def rolled(self, years: float, spots: Vector) -> "Contract":
        """Return the contract as it stands `years` later. Dates in between have seen these spots, and pay at once."""
        years = min(years, self.last_expiry)
        schedules = (
            given if isinstance(given, tuple) else resolve(given, self.expiry, "") for given in self.schedules()
        )
        later = [tuple(moved_back(time, years) for time in times) for times in schedules]
        return self.with_schedules(later).with_fields(
            expiry=rolled_time(self.expiry, years), funding_spread=self.funding_after(years)
        )

    def without_choices_before(self, years: float) -> "Contract":
        """Return the contract as it stands if neither side takes an offer to end it within `years` from today."""
        return self

    @property
    def as_sent(self) -> "Contract":
        """The contract that the request sent. That is this one, unless this is a script standing in for a built-in."""
        return self

    def level_at(self, spots: Vector) -> float:
        """Return the underlying's level at these spots."""
        return float(self.written_on.of(spots[:, None])[0])

    def program(self, assets: int) -> Program | None:
        """Return the program that makes the contract's cash flows, or None if its result lists none."""
        return None

    @property
    def reported_state(self) -> tuple[str, ...]:
        """The names that the contract's result has in `final_state`."""
        return ()

    def reporting_program(self, assets: int) -> Program | None:
        """Return a version of `program` that also reports each path's life and final state."""
        source = self.source(assets) if self.program(assets) else None
        return (
            compiled_among(replace(source, report=Report(self.reported_state, self.expiry)), assets) if source else None
        )

    def walked_programs(self, assets: int) -> tuple[Program, ...]:
        """Return the programs that a walk runs for the contract. There are none unless it can be stated as a script."""
        return (program,) if (program := self.as_program(assets)) else ()

    def nanoseconds(self, assets: int) -> float:
        """Return the time that the payoff takes on one path, or 0 if it is no more than a glance at the spots."""
        return program.nanoseconds if (program := self.program(assets)) else 0.0

    def has_early_exercise(self) -> bool:
        """Whether the holder or the issuer may choose to end the contract. Its price is then bracketed."""
        return False

    def statement(self) -> Statement | None:
        """Return the terms as a script, which gives the payoff and can be run backwards.

        A contract that reads its own bridges between dates returns None.
        """
        return None

    def on_shared_paths(self, assets: int) -> "Contract | None":
        """Return the same terms in a form whose program can run on a group's walk, or None if there is no such form."""
        needs = self.needs()
        return None if needs.continuous and not needs.watches else self

    def statement_at_expiry(self) -> Statement | None:
        """Return the `statement` that holds on the contract's last day, when no choice is left."""
        return self.statement()

    @cached_property
    def _stated_programs(self) -> dict[int, Program | None]:
        """Programs by the number of assets. Every tile needs a payoff, and a long statement is slow to look up."""
        return {}

    def as_program(self, assets: int) -> Program | None:
        if assets not in (programs := self._stated_programs):
            programs[assets] = compiled_among(source, assets) if (source := self.source(assets)) else None
        return programs[assets]

    def has_payoff_adjoints(self, assets: int, drops: Collection[float], has_levels: bool) -> bool:
        """For a contract that looks between dates: whether `payoff_adjoints` is sound with cash dividends at `drops`.

        The adjoints may leave a step bias only if the run `has_levels`.
        """
        return False

    def payoff_adjoints(self, paths: Paths, weights: Vector) -> PayoffAdjoints:
        """Return the payoff's adjoints, on plain Brownian bridges and without jumps.

        The payments, by which the discounts' adjoints are listed, are the times of the grid.
        """
        raise NotImplementedError

    def schedules(self) -> list[AnySchedule]:
        """Return all of the contract's times except the expiry."""
        schedule = getattr(self, self.schedule_field) if self.schedule_field else "continuous"
        return [] if isinstance(schedule, str) else [schedule]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        """Return the contract with these in place of its `schedules`."""
        return self.with_fields(**{self.schedule_field: schedules[0]} if self.schedule_field and schedules else {})

    def with_settled_dates(self, market_times: Iterable[float], dated: Dated) -> Self:
        """Return the contract with one time for each date. Where the market has the date too, its time is used."""
        expiry, schedules = settled(self.expiry, given := self.schedules(), market_times, dated)
        if (expiry, schedules) == (self.expiry, given):
            return self
        return self.with_schedules(schedules).with_fields(expiry=expiry)

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        """Return the schedules that are given as periods, by their JSON pointers in the contract."""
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
        """Return about the most that a path pays, if the underlying is of size `scale`."""
        return scale

    def unhit_term_size(self, deviation: float) -> float:
        """Return what a path may add by meeting a term that no other path has met, such as a far knock-in.

        Other terms, such as coupons, make the sample vary, so the sample gives no sign of the missing term. `deviation`
        is the standard deviation of a log-spot.
        """
        return 0.0

    def is_continuous(self) -> bool:
        """Whether the payoff has no discontinuity in the path. Only then can it be differentiated path by path."""
        return False

    def has_barrier(self) -> bool:
        """Whether a touch between dates changes the payoff."""
        return False

    def has_cliffs(self) -> bool:
        """Whether a small move can change much of the payoff: at a barrier, or at a discontinuity."""
        return self.has_barrier() or not self.is_continuous()

    def log_barriers(self, times: Vector) -> Matrix | None:
        """Return the logs of the lower and upper barriers as [side, time].

        The result is None unless the contract monitors a single asset continuously.
        """
        return None

    def bridges_smooth(self, assets: int) -> bool:
        """Whether the bridges of continuous monitoring move smoothly with the path. A new leading asset breaks them."""
        return assets == 1 or bool(self.needs().watches) or not isinstance(self.written_on, Extreme)

    def takes_midpoints(self, correlation: Matrix) -> bool:
        """Whether the payoff's mean is unchanged when a point of each step's Brownian bridge is filled in."""
        return self.needs().continuous and not self.needs().watches and self.bias_order(correlation) is None

    def bias_order(self, correlation: Matrix) -> float | None:
        """Return the power of the step with which the payoff's discretisation bias shrinks, or None if it has none."""
        if directions := self.needs().watches:  # Extremes that depend on each other are joined only roughly.
            return None if len(directions) == 1 and np.array_equal(correlation, np.eye(len(correlation))) else 1.0
        if not self.needs().continuous or (len(correlation) == 1 and self.written_on.is_positive):
            return None
        return 1.0 if self.bridges_smooth(len(correlation)) else 0.5

    def upside(self) -> float | None:
        """Return how many units of the `averaging` sum are paid when spots are very high.

        The result is 0 if that is unclear, and None if the payoff has a cap.
        """
        return None

    def tail_power(self) -> float:
        """Return the power of the spots with which a payoff without a cap grows."""
        return 1.0

    def has_parity(self) -> bool:
        """Whether the payoff less its `upside` has a cap, as a call less the forward is a put."""
        return False

    def conditioning(self, assets: int) -> Conditioning | None:
        """Return how the payoff can be smoothed: "factor" by `integrated_payoff`, "survival" by `surviving_payoff`."""
        return None

    def integrated_payoff(self, paths: Paths, loadings: Cube) -> Vector:
        """Return the mean payoff when loadings [row, asset, path] × one standard normal are added to the log-spots."""
        raise NotImplementedError

    def surviving_payoff(self, paths: Paths) -> Vector:
        """Return the payoff with each step's free noise redrawn, given that the contract survives the step."""
        raise NotImplementedError

    def blur_order(self) -> int | None:
        """Return a power of the width with which the bias of `blurred_payoff` shrinks, at least.

        The result is None if the payoff cannot be blurred.
        """
        return None

    def blur_widths(self, assets: int, by_date: Vector) -> Vector:
        """Return how far each occurrence spreads its comparisons of a log-level, from a width for each date."""
        program = self.as_program(assets)
        assert program is not None
        return by_date[np.searchsorted(self.needs().dates, program.times)]

    def blurred_payoff(self, paths: Paths, widths: Vector) -> Vector:
        """Return the payoff with its comparisons smoothed, for Greeks. The `widths` come from `blur_widths`."""
        return self._program_for(paths).payoff(paths, widths)

    def averaging(self, paths: Paths) -> tuple[Vector, float]:
        """Return the weights [row] and the constant of the sum of the underlying that best explains the payoff."""
        weights = np.zeros(paths.marks.size)
        weights[-1] = 1.0
        return weights, 0.0

    def prefers_principal_components(self) -> bool:
        return False

    def nearest_option(self) -> tuple[float, float | None]:
        """Return the sign and strike of the plain options that serve as control variates. None is at the money."""
        return -1.0, None

    def matching_control(self) -> str | None:
        """Name the control variate that is this very contract.

        With that control, a simulation would check no formula.
        """
        return None

    def pays_on_one_side(self) -> bool:
        """Whether the paths that matter lie in one direction, so that a drift can aim at them."""
        return False

    def dispersion_of_terms(self) -> float:
        """Return how far the payoff's terms drift apart, as a share of a spot's deviation.

        The result is 0 unless any one of several terms can carry the payoff.
        """
        return 0.0

    def first_feature(self) -> float:
        """Return how long the spot diffuses before it meets a kink or a discontinuity of the payoff."""
        later = [date for date in self.needs().dates if date > NO_TIME] or [0.0]
        # An average of a Brownian motion has the variance of two thirds of its mean date.
        return 2 / 3 * float(np.mean(later)) if self.prefers_principal_components() else later[0]

    def earlier_features(self) -> Iterator[tuple[float, float]]:
        """Yield the date and the distance of each kink or discontinuity that comes before `first_feature`.

        A distance is a share of a spot. These features count only if they are near.
        """
        return iter(())

    def smooth_range(self, level: float) -> tuple[float, float]:
        """Return the range around today's `level` in which the price has no kink or discontinuity."""
        return -np.inf, np.inf

    def keeps_todays_level(self, level: float) -> bool:
        """Whether the payoff moves with the underlying's `level` today, as well as with later levels."""
        return False

    def inner_contract(self) -> "Contract | None":
        """Return the contract whose value the payoff reads from `Paths.inner_values`, if there is one."""
        return None


class Option(Contract):
    option: Annotated[Literal["call", "put"], AnyCase]
    """The option's side."""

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
    """The strike, in the underlying's currency."""

    def nearest_option(self) -> tuple[float, float | None]:
        return self.sign, self.strike


class OptionalStrikeOption(Option):
    strike_type: Annotated[Literal["fixed", "floating"], AnyCase] = "fixed"
    """A floating strike is the average or the extreme, and is set against the final spot."""
    strike: Number | None = None
    """The strike, in the underlying's currency. Required, unless the strike floats."""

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
    """Return `PayoffAdjoints.log_discount_adjoints` for present values that are all paid on the last row."""
    discount_adjoints = np.zeros((paths.step_numbers[-1] + 1, REPLICATES))
    discount_adjoints[-1] = by_replicate(amounts)
    return discount_adjoints


def range_around(level: float, floors: Sequence[float], ceilings: Sequence[float]) -> tuple[float, float]:
    """Return the nearest edges below and above `level`. An edge at `level` counts as below only if it is a floor."""
    below = [edge for edge in floors if edge <= level] + [edge for edge in ceilings if edge < level]
    above = [edge for edge in floors if edge > level] + [edge for edge in ceilings if edge >= level]
    return max(below, default=-np.inf), min(above, default=np.inf)


def still_to_come(dates: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(date for date in dates if date >= 0)


def past_dates_notice(dates: tuple[float, ...], name: str, advice: str) -> Iterator[Notice]:
    if past := sum(date < 0 for date in dates):
        yield Notice("past_dates", f"{past} of the `{name}` are before today and play no part. {advice}")
