"""Any term sheet: events on dates, which read the spots, keep a state, pay and stop."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, model_validator

from pricing.arrays import Vector
from pricing.contracts.base import Contract, Market, compiled_among
from pricing.contracts.script.kinks import barrier_distances, kink_distances_by_date, kink_distances_until
from pricing.contracts.script.names import (
    check_names,
    directions_watched,
    names_changed,
    names_read,
    names_set,
    reads_spots,
    slips,
)
from pricing.contracts.script.program import Program
from pricing.contracts.script.ramps import has_ramp_near_today
from pricing.contracts.script.source import DatedEvent, Source
from pricing.contracts.script.stress import past_a_kink, stress
from pricing.contracts.script.syntax import CURVE_FUNCTIONS, parse
from pricing.contracts.script.terms import Event, History, Values
from pricing.contracts.underlying import THE_ASSET, Basket, Extreme, size_of
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_EVENT_DATES, MAX_EVENTS, MAX_SCRIPT_CHARACTERS
from pricing.market.carry import Carry
from pricing.market.dates import NO_TIME, ROUNDED_TIME, SAME_DATE, Dated, LastTime, moved_back, rolled_time
from pricing.market.fixings import Closes, Row, place_of
from pricing.market.schedules import DatedPeriods, resolve
from pricing.market.timeline import AnySchedule, near_dates_notices
from pricing.paths import Needs
from pricing.schema import require_length

# At most this many slips are reported. One typo can repeat on many lines, and the first few show it.
_MOST_SLIPS = 10
# A date is soon if it comes within this share of the usual time between the dates that pay or stop.
_SOON = 0.5
# No time lies between this and today.
_JUST_BEFORE_TODAY = -1e-300


class Script(Contract):
    """A term sheet in a small part of Python. `pay(x)` makes a cash flow, and `stop()` ends the contract.

    `exercise(x)` lets the holder end the contract for x, and `call(x)` lets the issuer do so.
    """

    type: Literal["script"]
    """The kind of contract."""
    events: Annotated[tuple[Event, ...], Field(min_length=1, max_length=MAX_EVENTS)]
    """The events, which run in the order of their dates. No date may be after the expiry."""
    parameters: Values = ()
    """Numbers, booleans or lists by name, which never change."""
    state: Values = ()
    """Starting values by name, as in `parameters`.

    They last from date to date; other names last only within an event.
    """
    history: History | None = None
    """The spots on past dates. Events on those dates are run again, and what they paid before today is dropped.

    Spots dated today are today's close, which today's events read in place of the model's spots.
    """
    state_is_current: bool = False
    """In place of `history`: `state` is today's, and past dates are skipped."""
    state_as_of: LastTime | None = None
    """The date whose events are the last in `state`. Later past dates are run from the assets' `fixings`."""

    @model_validator(mode="after")
    def _check_terms(self, info: ValidationInfo) -> Self:
        if sum(len(event.do) for event in self.events) > MAX_SCRIPT_CHARACTERS:
            raise refuse("/events", f"A script may have {MAX_SCRIPT_CHARACTERS:,} characters in all. Share out dates.")
        parameters, state = tuple(dict(self.parameters)), tuple(dict(self.state))
        for name in (name for name in state if name in parameters):
            raise refuse(f"/state/{name}", "Is a parameter too. Keep one.")
        elsewhere = frozenset().union(*(names_set(event.do) for event in self.events))
        for place, event in enumerate(self.events):
            try:
                check_names(event.do, parameters, state, elsewhere)
            except ValueError as error:
                raise refuse(f"/events/{place}/do", str(error)) from None
        self._check_one_side()
        if self.history and self.state_is_current:
            raise refuse("/history", "Past dates are either run again or skipped. Drop this, or `state_is_current`.")
        if self.state_as_of is not None and self.state_is_current:
            raise refuse("/state_as_of", "`state_is_current` says that the state is today's. Drop one of the two.")
        if (self.state_as_of or 0.0) > (info.context or Dated()).latest_close:
            raise refuse(
                "/state_as_of", "Is after today, so that state is not known yet. Give today or an earlier date."
            )
        self.needs()  # This checks the schedules.
        return self

    @cached_property
    def _choices(self) -> list[tuple[int, Any]]:
        """Each exercise() or call() in the script, as its event's place and its node in the syntax tree."""
        return [(place, node) for place, event in enumerate(self.events) for node in parse(event.do).choices()]

    def _check_one_side(self) -> None:
        for place, node in self._choices:
            if node.id != (first := self._choices[0])[1].id:
                fault = f"{parse(self.events[place].do).place(node)}: `events[{first[0]}]` has {first[1].id}() already."
                mend = "Only one side may choose: keep exercise() for the holder, or call() for the issuer."
                raise refuse(f"/events/{place}/do", f"{fault} {mend}")

    def has_early_exercise(self) -> bool:
        return bool(self._choices)

    @cached_property
    def _times(self) -> list[tuple[float, ...]]:
        """The times of each event."""
        times_by_event, count = [], 0
        for place, event in enumerate(self.events):
            times_by_event.append(resolve(event.dates, self.expiry, f"/events/{place}/dates"))
            if not times_by_event[-1]:
                raise refuse(f"/events/{place}/dates", "Is empty. Add a date, or drop this event.")
            if event.watched_from is not None and event.watched_from > times_by_event[-1][0] + SAME_DATE:
                raise refuse(f"/events/{place}/watched_from", "Is after the event's first date. Give an earlier one.")
            if (count := count + len(times_by_event[-1])) > MAX_EVENT_DATES:
                raise refuse(
                    f"/events/{place}/dates", f"The events may have {MAX_EVENT_DATES:,} dates in all. Use fewer."
                )
        return times_by_event

    @cached_property
    def _watches(self) -> list[tuple[int, ...]]:
        """For each event, the directions of the extremes that it reads."""
        script_names = {*dict(self.parameters), *dict(self.state)}.union(
            *(names_set(event.do) for event in self.events)
        )
        return [directions_watched(event.do, script_names) for event in self.events]

    @cached_property
    def _window_starts(self) -> list[float]:
        """For each event, the time from which the extremes of its first date are watched."""
        return [event.window_start(times[0]) for event, times in zip(self.events, self._times, strict=True)]

    @cached_property
    def _watched_since(self) -> float:
        """The start of the first window that `state` does not yet cover, or infinity if there is none."""
        since = math.inf
        for times, watches, start in zip(self._times, self._watches, self._window_starts, strict=True):
            if watches and (skipped := bisect_right(times, self.last_skipped)) < len(times):
                since = min(since, times[skipped - 1] if skipped else start)
        return since

    @property
    def reads_curves(self) -> bool:
        return any(not parse(event.do).functions.isdisjoint(CURVE_FUNCTIONS) for event in self.events)

    def movable_terms(self) -> dict[str, Any]:
        return {"parameters": dict(self.parameters)} | super().movable_terms()

    @property
    def _past_dates(self) -> set[float]:
        return {time for times in self._times if times[0] < 0 for time in times if time < 0}

    @property
    def last_skipped(self) -> float:
        """The time up to which `state` already includes the events."""
        if self.state_as_of is not None:
            return self.state_as_of
        return _JUST_BEFORE_TODAY if self.state_is_current else -math.inf

    @property
    def _fixing_times(self) -> list[float]:
        """The times up to today at which an event that is not skipped reads the spots."""
        events = zip(self.events, self._times, self._watches, strict=True)
        looking = (times for event, times, watches in events if watches or reads_spots(event.do))
        return sorted({time for times in looking for time in times if self.last_skipped < time <= 0})

    def with_closes(self, closes: Closes) -> Contract:
        """Return the script with the closes that it needs as its `history`.

        A `history` that was sent takes precedence.
        """
        is_told = self.history or closes or self.last_skipped > -math.inf
        if self._past_dates and not is_told:
            mend = "Give the assets `fixings`, or the spots as `history`, or the date of `state` as `state_as_of`."
            raise refuse("/contract/history", f"{len(self._past_dates)} date(s) are before today. {mend}")
        if self.history and (self.history.has_today or not closes):
            return self
        past = [time for time in self._fixing_times if time < 0]
        pairs = (
            self.history.spots_at(past, closes.dated) if self.history else zip(past, map(closes.on, past), strict=True)
        )
        watched = {time: closes.known_on(time) for time in closes.times if self._is_watched(time)}
        rows = watched | self._watched_history() | dict(pairs)
        if 0 in self._fixing_times and any(close is not None for close in closes.known_on(0.0)):
            rows[0.0] = closes.known_on(0.0)
        times = tuple(sorted(rows))
        history = History.model_construct(times=times, values=tuple(rows[time] for time in times))
        return self.with_fields(history=history) if rows else self

    def _is_watched(self, past_time: float) -> bool:
        return self._watched_since < 0 and past_time >= self._watched_since - ROUNDED_TIME

    def _watched_history(self) -> dict[float, Row]:
        """Return the closes in `history` that lie in a window of `lows` or `highs`."""
        rows = zip(self.history.times, self.history.rows, strict=True) if self.history else ()
        return {time: row for time, row in rows if self._is_watched(time)}

    def schedules(self) -> list[AnySchedule]:
        return [event.dates for event in self.events]

    def with_schedules(self, schedules: Sequence[AnySchedule]) -> Self:
        pairs = zip(self._events_with_starts(), schedules, strict=True)
        return self.with_fields(events=tuple(event.with_fields(dates=dates) for event, dates in pairs))

    def _events_with_starts(self) -> Iterator[Event]:
        """Yield the events with `watched_from` set, so that their windows survive when schedules become lists."""
        for event, watches, start in zip(self.events, self._watches, self._window_starts, strict=True):
            yield event.with_fields(watched_from=start) if watches and not isinstance(event.dates, tuple) else event

    def with_settled_dates(self, market_times: Iterable[float], dated: Dated) -> Self:
        """Give each date one time. Where several days share a time, the history tells which of them a past date is."""
        past = self.history.times if self.history and dated.has_ties else ()
        script = super().with_settled_dates([*market_times, *past], dated)._with_settled_state(dated)
        return script._awaiting_payment(dated) if script.expiry < 0 and script.has_payment_due(dated) else script

    def _with_settled_state(self, dated: Dated) -> Self:
        """Move `state_as_of` onto its date's time.

        Typed to a few digits, it might fall just before that date's events.
        """
        if self.state_as_of is None:
            return self
        times = sorted({time for of_event in self._times for time in of_event if time <= 0})
        place = place_of(self.state_as_of, times, dated)
        return self if place is None or times[place] <= self.state_as_of else self.with_fields(state_as_of=times[place])

    def _payment_times(self, dated: Dated) -> Iterator[tuple[float, ...]]:
        for place, event in enumerate(self.events):
            try:
                yield event.payment_times(self.expiry, dated)
            except RequestError as error:
                raise error.under(f"/events/{place}") from None

    def has_payment_due(self, dated: Dated) -> bool:
        return any(max(times, default=-1.0) >= 0 for times in self._payment_times(dated))

    def _awaiting_payment(self, dated: Dated) -> Self:
        """Return the same terms with an expiry of today, which pricing needs if the real expiry has passed."""
        dates = zip(self._events_with_starts(), self._times, self._payment_times(dated), strict=True)
        events = (event.with_fields(dates=times, paid_on=paid, paid_after=0.0) for event, times, paid in dates)
        return self.with_fields(events=tuple(events), expiry=0.0)

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        events = enumerate(self.events)
        return {f"/events/{k}/dates": event.dates for k, event in events if isinstance(event.dates, DatedPeriods)}

    def uses_calendar(self) -> bool:
        return super().uses_calendar() or any(isinstance(event.paid_after, str) for event in self.events)

    def in_market(self, market: Market) -> "BoundScript":
        if self.underlying:
            super().in_market(market)
        for place, row in enumerate(self.history.rows if self.history else ()):
            require_length(row, len(market.spots), f"/history/values/{place}", "asset")
        return BoundScript.model_construct(**self.fields() | {"market": market})  # type: ignore[arg-type]

    def needs(self) -> Needs:
        dates, directions = {time for times in self._times for time in times if time >= 0}, set[int]()
        for times, watches, start in zip(self._times, self._watches, self._window_starts, strict=True):
            if watches and times[-1] > 0:
                dates, directions = dates | {max(start, 0.0)}, directions.union(watches)
        return Needs(tuple(sorted(dates)) or (0.0,), continuous=bool(directions), watches=tuple(sorted(directions)))

    def dated_events(self, dated: Dated) -> tuple[DatedEvent, ...]:
        texts = (event.do for event in self.events)
        try:
            return tuple(
                map(DatedEvent, texts, self._times, self._payment_times(dated), self._watches, self._window_starts)
            )
        except RequestError as error:
            raise error.under("/contract") from None


class BoundScript(Script):
    """A script with the names of its assets, their spots and the conventions of its dates."""

    market: Market
    first_choice: float = 0.0
    """Offers before this time have lapsed."""
    carry: Carry | None = None
    free: frozenset[tuple[str | int, ...]] = frozenset()
    """The numbers in `parameters` that are kept out of the code, as in `Source.free`."""
    unseen_assets: int = 0
    """How many more assets the model has after those of the `market`. They are the exchange rates of its quantos."""

    def with_carry(self, carry: Carry) -> Contract:
        return self if carry == self.carry else self.with_fields(carry=carry)

    @property
    def reported_state(self) -> tuple[str, ...]:
        return tuple(name for name, value in self.state if not isinstance(value, tuple))

    def at_spots(self, spots: Vector) -> Contract:
        market = replace(self.market, spots=tuple(spots[: len(self.market.spots)].tolist()))
        return self if market == self.market else self.with_fields(market=market)

    @cached_property
    def _events(self) -> tuple[DatedEvent, ...]:
        return self.dated_events(self.market.dated)

    def _past_spots(self) -> tuple[tuple[float, Row], ...]:
        if self.history is None:
            return ()
        times = [time for time in self._fixing_times if time < 0 or self.history.has_today]
        return tuple(sorted((self._watched_history() | dict(self.history.spots_at(times, self.market.dated))).items()))

    def earlier(self, years: float) -> Contract:
        moved: dict[str, Any] = {"expiry": moved_back(self.expiry, -years), "today": self, "years": years}
        moved["funding_spread"] = self.funding_after(-years)
        return _EarlierScript.model_construct(**self.fields() | moved)

    def without_choices_before(self, years: float) -> Contract:
        return self.with_fields(first_choice=years - ROUNDED_TIME)

    def source(self, assets: int) -> Source:
        on_this_day = {"anchors": self.market.spots, "first_choice": self.first_choice, "carry": self.carry}
        return replace(self._source, funding_spread=self.funding, free=self.free, **on_this_day)  # type: ignore[arg-type]

    def rolled(self, years: float, spots: Vector) -> Contract:
        moved: dict[str, Any] = {"expiry": rolled_time(self.expiry, years), "before": self, "years": years}
        moved["funding_spread"] = self.funding_after(years)
        return _RolledScript.model_construct(**self.fields() | moved).at_spots(spots)

    @property
    def _source(self) -> Source:
        terms = self._events, self.parameters, self.state, self.underlying
        return Source(*terms, self.market.names, self.market.spots, self._past_spots(), self.last_skipped)

    @cached_property
    def _program(self) -> Program:
        return compiled_among(self.source(assets := len(self.market.spots)), assets + self.unseen_assets)

    def program(self, assets: int) -> Program:
        return self._program

    @cached_property
    def written_on(self) -> Basket | Extreme:
        """Without an `underlying`, estimators take their bearings from equal values of all assets."""
        spots = self.market.spots
        if (self.underlying or len(spots) == 1) and not self.unseen_assets:
            return self.underlying or THE_ASSET
        equal_values = tuple(spots[0] / spot / len(spots) for spot in spots)
        weights = self.underlying.weights if isinstance(self.underlying, Basket) else equal_values
        return Basket.model_construct(type="basket", weights=(*weights, *[0.0] * self.unseen_assets))

    def _slips(self) -> Iterator[str]:
        parameters, state = dict(self.parameters), tuple(dict(self.state))
        for place, event in enumerate(self.events):
            for slip in slips(event.do, parameters, state, len(self.market.spots)):
                yield f"In `events[{place}]`: {slip}"
        for name in (name for name in state if name not in self._names_changed and name in self._names_read):
            yield f"No event changes `{name}`. Check its spelling there, or move it to `parameters`."

    @cached_property
    def _names_read(self) -> frozenset[str]:
        return frozenset().union(*(names_read(event.do) for event in self.events))

    @cached_property
    def _names_changed(self) -> frozenset[str]:
        return frozenset().union(*(names_changed(event.do) for event in self.events))

    def _unused(self) -> Iterator[str]:
        # A number that is only set still has a use, in `final_state`.
        used = self._names_read | self._names_changed.intersection(self.reported_state)
        if unread := [name for name, _ in (*self.parameters, *self.state) if name not in used]:
            yield f"No event reads {', '.join(f'`{name}`' for name in unread[:20])}."
        if self.underlying and self._names_read.isdisjoint(("spot", *(("low", "high") if any(self._watches) else ()))):
            yield "`underlying` plays no part, as no event reads `spot`."
        for place, (event, watches) in enumerate(zip(self.events, self._watches, strict=True)):
            if event.watched_from is not None and not watches:
                yield f"`events[{place}].watched_from` plays no part, as that event reads no `lows` or `highs`."
            if event.paid_on is not None and not (parse(event.do).pays() or parse(event.do).choices()):
                yield f"`events[{place}].paid_on` plays no part, as that event pays nothing."

    def _short_windows(self) -> Iterator[str]:
        """Yield a warning for each event whose first window leaves out known closes.

        That can happen to a list of dates, which says nothing of when the trade began.
        """
        first_close = min([self.market.first_close, *(self.history.times[:1] if self.history else ())])
        for place, event in enumerate(self.events):
            is_by_default = self._watches[place] and event.watched_from is None and isinstance(event.dates, tuple)
            if is_by_default and first_close < self._window_starts[place] and self._times[place][0] > self.last_skipped:
                message = f"`events[{place}]` watches its first lows or highs only from today, or on that date if past."
                yield f"{message} Earlier closes are left out. Give its `watched_from`."

    def specific_notices(self) -> Iterator[Notice]:
        """Yield the notices that need no model."""
        yield from (Notice("script_slip", message) for message in islice(self._slips(), _MOST_SLIPS))
        yield from (Notice("unused_field", message) for message in self._unused())
        yield from (Notice("unwatched_closes", message) for message in self._short_windows())

    def notices(self) -> Iterator[Notice]:
        yield from self.specific_notices()
        if not self._past_dates and (self.state_is_current or (self.history and not self._past_spots())):
            field = "state_is_current" if self.state_is_current else "history"
            finding = f"`{field}` plays no part, as no event has a date before today."
            yield Notice("unused_field", f"{finding} A schedule begins today unless it has a `start`.")
        yield from near_dates_notices(self._times, self.market.dated)
        if self._watched_since < 0:
            closes = sum(self._is_watched(time) for time, _ in self._past_spots())
            finding = (
                f"`lows` or `highs` are watched from before today, and of that time only {closes} close(s) are known."
            )
            yield Notice("past_extremes", f"{finding} If the spot went further between them, put that into `state`.")
        if not self._program.pays.any():
            yield Notice("nothing_to_pay", "No pay() can be reached from today on, so the price is 0.")
        if self._choices and not self._program.side:
            yield Notice("nothing_to_choose", f"No {self._choices[0][1].id}() can be reached from today on.")
        paying = (event for event in self._events if parse(event.text).pays())
        dates = (pair for event in paying for pair in zip(event.times, event.payment_times, strict=True))
        if any(time <= self.last_skipped and paid >= 0 for time, paid in dates):
            message = (
                "A past date has its payment still to come, which `state` does not tell. It is left out of the price."
            )
            yield Notice("past_dates", f"{message} Give an earlier `state_as_of`, or add an event for it.")

    @property
    def last_payment(self) -> float:
        return float(self._program.paying_times.max(initial=self.expiry))

    def is_settled(self, level: float) -> bool:
        return self._program.is_settled

    def size(self, scale: float) -> float:
        return stress(self._program).size or scale

    def unhit_term_size(self, deviation: float) -> float:
        program = self._program
        return max(stress(program).size if program.has_jumps else 0.0, past_a_kink(program, deviation))

    def upside(self) -> float | None:
        return 0.0 if stress(self._program).power else None

    def tail_power(self) -> float:
        return max(stress(self._program).power, 1.0)

    def is_continuous(self) -> bool:
        return not self._program.has_jumps and not has_ramp_near_today(self._program)

    def smooth_range(self, level: float) -> tuple[float, float]:
        scale = size_of(self.written_on, np.pad(self.market.spots, (0, self.unseen_assets)))
        below, above = map(min, kink_distances_until(self._program, 0.0), barrier_distances(self._program))
        return level - scale * below, level + scale * above

    def first_feature(self) -> float:
        """Return the first date that pays or stops and is not soon.

        A date that comes soon, as on the eve of a coupon, is one of the `earlier_features`.
        """
        program = self._program
        dates = np.unique(program.times[(program.pays | program.stops) & (program.times > NO_TIME)])
        if not dates.size:
            return super().first_feature()
        usual_gap = float(np.median(np.diff(dates))) if dates.size > 1 else 0.0
        return float(dates[np.searchsorted(dates, min(_SOON * usual_gap, dates[-1]))])

    def earlier_features(self) -> Iterator[tuple[float, float]]:
        return kink_distances_by_date(self._program, self.first_feature())

    def blur_order(self) -> int | None:
        return 1 if self._program.can_blur else None

    def blur_widths(self, assets: int, by_date: Vector) -> Vector:
        return self._program.blur_widths(np.array(self.needs().dates), by_date)


class _RolledScript(BoundScript):
    """A script after the valuation date has moved on. Its dates are still read as they were sent."""

    before: BoundScript
    years: float

    @property
    def _source(self) -> Source:
        source = self.before._source
        return replace(source, roll=self.years, written_today=source.written_today - self.years)

    def needs(self) -> Needs:
        needs = self.before.needs()
        return replace(needs, dates=tuple(sorted({rolled_time(time, self.years) for time in needs.dates})))

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        return {}

    def notices(self) -> Iterator[Notice]:
        yield from ()


class _EarlierScript(BoundScript):
    """A script as it stood `years` before today, when the later spots were not yet known."""

    today: BoundScript
    years: float

    def _then(self, times: Iterable[float]) -> tuple[float, ...]:
        moved = (moved_back(time, -self.years) for time in times)
        return tuple(0.0 if abs(time) < ROUNDED_TIME else time for time in moved)

    @cached_property
    def _times(self) -> list[tuple[float, ...]]:
        return [self._then(times) for times in self.today._times]

    @cached_property
    def _window_starts(self) -> list[float]:
        return list(self._then(self.today._window_starts))

    def known_later(self) -> dict[float, Row]:
        """Return the spots of today's history, by their times from the earlier valuation date."""
        history = dict(self.today._source.history)
        return dict(zip(self._then(history), history.values(), strict=True))

    @property
    def _source(self) -> Source:
        source = self.today._source
        events = tuple(
            replace(
                event, times=self._then(event.times), payment_times=self._then(event.payment_times), watched_from=start
            )
            for event, start in zip(source.events, self._window_starts, strict=True)
        )
        history = tuple((time, row) for time, row in self.known_later().items() if time <= 0)
        # Rounding must neither skip the events of today's date nor run those of the state's date.
        margin = -ROUNDED_TIME if self.state_is_current else ROUNDED_TIME
        as_of = source.state_as_of + self.years + margin
        return replace(source, events=events, history=history, state_as_of=as_of, written_today=self.years)

    def periodic_schedules(self) -> dict[str, DatedPeriods]:
        return {}

    def notices(self) -> Iterator[Notice]:
        yield from ()
