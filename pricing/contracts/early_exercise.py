"""Options that the holder may exercise before expiry. `payoff` is what they pay if held to the end."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Literal, Self

from pydantic import model_validator

from pricing.arrays import Matrix, Vector
from pricing.contracts.base import Contract, past_dates_notice, still_to_come
from pricing.contracts.european import FinalValueOption
from pricing.contracts.statement import Statement
from pricing.errors import Notice, refuse
from pricing.limits import MAX_EXERCISE_DATES
from pricing.market.dates import ROUNDED_TIME, SAME_DATE, Time, rolled_time
from pricing.market.schedules import Schedule, resolve
from pricing.market.timeline import AnySchedule
from pricing.paths import Paths


class EarlyExercise(FinalValueOption):
    @abstractmethod
    def rights(self) -> tuple[float, ...] | None:
        """Return the exercise dates, the expiry last; or None if exercise is allowed at any time from `first_right`."""

    @property
    @abstractmethod
    def first_right(self) -> float: ...

    def has_early_exercise(self) -> bool:
        return True

    def payoff(self, paths: Paths) -> Vector:
        """Return the discounted payoff of an option that is held to its expiry."""
        return paths.discount * self.exercise_value(paths.final_spots)

    def statement_at_expiry(self) -> Statement:
        return self.held_to_expiry()

    def exercise_value(self, spots: Matrix) -> Vector:
        """Return what exercise pays at these spots [asset, path], undiscounted."""
        return self.intrinsic(self.written_on.of(spots), self.strike)


class Bermudan(EarlyExercise):
    """A call or a put that may be exercised on listed dates."""

    schedule_field = "exercise_dates"
    type: Literal["bermudan"]
    """The kind of contract."""
    exercise_dates: Schedule
    """When the option may be exercised.

    The expiry is always one such date. On a dividend's date the spot is ex-dividend.
    """

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if len(resolve(self.exercise_dates, self.expiry, "/exercise_dates")) > MAX_EXERCISE_DATES:
            raise refuse("/exercise_dates", f'At most {MAX_EXERCISE_DATES} dates. For more, use the type "american".')
        return self

    def rights(self) -> tuple[float, ...]:
        return tuple(sorted({*still_to_come(resolve(self.exercise_dates, self.expiry, "")), self.expiry}))

    def without_choices_before(self, years: float) -> Contract:
        return self.with_fields(exercise_dates=tuple(time for time in self.rights() if time > years - ROUNDED_TIME))

    def rolled(self, years: float, spots: Vector) -> Contract:
        """Move the valuation date on. An exercise date in the time passed becomes an exercise date today."""
        rights = tuple(sorted({rolled_time(time, years) for time in self.rights()}))
        return self.with_fields(exercise_dates=rights, expiry=rights[-1], funding_spread=self.funding_after(years))

    @property
    def first_right(self) -> float:
        return self.rights()[0]

    def notices(self) -> Iterator[Notice]:
        dates = resolve(self.exercise_dates, self.expiry, "")
        return past_dates_notice(dates, "exercise_dates", "The option is taken to be unexercised.")


class American(EarlyExercise):
    """A call or a put that may be exercised at any time: today, and just before a dividend, too."""

    type: Literal["american"]
    """The kind of contract."""
    exercise_from: Time = 0.0
    """The first time at which the option may be exercised. On a dividend's date the spot is then ex-dividend."""

    @model_validator(mode="after")
    def _check_window(self) -> Self:
        if self.exercise_from > self.expiry + SAME_DATE:
            raise refuse("/exercise_from", "Is after the expiry. Give an earlier time, or drop it.")
        return self

    def schedules(self) -> list[AnySchedule]:
        return [(self.exercise_from,)]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        [[first]] = schedules
        return self.with_fields(exercise_from=first)

    def earlier(self, years: float) -> Contract:
        """Move the valuation date back. An option that may be exercised today could be exercised then too."""
        then = super().earlier(years)
        return then if self.exercise_from else then.with_fields(exercise_from=0.0)

    def rights(self) -> None:
        return None

    @property
    def first_right(self) -> float:
        return min(max(self.exercise_from, 0.0), self.expiry)
