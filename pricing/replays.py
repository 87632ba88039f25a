"""A script run on a history of closes: to check it against its term sheet, to back-test it, or to roll its state on."""

import datetime
import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Self

from pydantic import Field, WithJsonSchema, field_validator, model_validator

from pricing.contracts.base import Market
from pricing.contracts.script.contract import Script
from pricing.contracts.script.lists import Value
from pricing.contracts.script.names import reads_spots
from pricing.contracts.script.replaying import Ran, Replay
from pricing.contracts.script.source import Source
from pricing.contracts.script.terms import STATE_SCHEMA, History
from pricing.errors import Notice, RequestError, refuse
from pricing.limits import MAX_ASSETS
from pricing.market.dates import Dated
from pricing.market.fixings import NEAR_ENOUGH, Row, place_of
from pricing.models.base import Name
from pricing.result import Reply
from pricing.schema import AnyCaseTag, require_length, validate

State = Annotated[dict[str, Any], WithJsonSchema(STATE_SCHEMA)]


class _AnyDay(Dated):
    """Conventions that allow any date, since a replay may be of an expired contract or of a made-up future."""

    @property
    def earliest_expiry(self) -> float:
        return -math.inf

    @property
    def latest_close(self) -> float:
        return math.inf


class ReplayRequest(Dated):
    """A script with a `history`, which may run past today. It needs no model."""

    contract: Annotated[Script, AnyCaseTag]
    """The script. Its events are run up to today, or up to the last date of its `history` if that is later."""
    assets: Annotated[tuple[Name, ...], Field(max_length=MAX_ASSETS)] = ()
    """The assets' names, in the order of the history's values, if the script uses them."""

    @field_validator("contract", mode="before")
    @classmethod
    def _check_type(cls, contract: Any) -> Any:
        if isinstance(contract, dict) and str(contract.get("type", "script")).strip().lower() != "script":
            raise refuse("/type", 'Only a "script" can be replayed. Write the contract as one.')
        return contract

    @model_validator(mode="after")
    def _check_history(self) -> Self:
        if self.contract.history is None or not self.contract.history.times:
            raise refuse(
                "/contract/history", 'A replay needs the spots. Add them, as {"times": [...], "values": [...]}.'
            )
        if not (count := len(self.contract.history.rows[0])):
            raise refuse("/contract/history/values/0", "Is empty. Give a spot for each asset.")
        require_length(self.assets or (None,) * count, count, "/assets", "spot of a date in the history")
        for place in (place for place, name in enumerate(self.assets) if name in self.assets[:place]):
            raise refuse(f"/assets/{place}", "Is listed twice. Give each asset its own name.")
        return self


class ReplayedEvent(Reply):
    """One event as it ran on one date."""

    time: float
    """Years from today."""
    date: datetime.date | None = None
    """The date on which the event ran, if the request has a `valuation_date`."""
    event: int
    """The event's place in the script's `events`, from 0."""
    paid: float
    """The sum of the event's pay() amounts, undiscounted."""
    payment_time: float
    """When the event's payments are made, in years from today."""
    offers: list[float] | None = None
    """The amounts of any exercise() or call() that the event reached. A replay takes none of these offers."""
    state: State
    """The script's state as the event left it."""
    stopped: bool
    """Whether the event reached a stop()."""


class ReplayResult(Reply):
    """A script as it ran on a history."""

    events: list[ReplayedEvent]
    """The events, in the order in which they ran."""
    paid: float
    """The sum that all the events paid, undiscounted, whether or not a payment is still on its way."""
    state: State
    """The script's state after the last event."""
    stopped: bool
    """Whether a stop() has ended the contract."""
    state_as_of: datetime.date | float | None = None
    """The date of the last event that ran, or its time. With `state`, it is what a later request needs to go on."""
    warnings: list[Notice]
    """Warnings, each with a stable `code` and a `message`."""


class ReplayWork:
    """A replay request that has been read and checked, and is ready to run."""

    def __init__(self, body: Any) -> None:
        self._request = request = validate(ReplayRequest, body, _AnyDay.model_construct(**Dated.of(body).fields()))
        assert request.contract.history is not None
        self._history: History = request.contract.history
        self._dated, count = request.conventions, len(self._history.rows[0])
        self._market = Market(request.assets or (None,) * count, (1.0,) * count, self._dated)
        try:
            self._script = request.contract.with_settled_dates((), self._dated).in_market(self._market)
        except RequestError as error:
            raise error.under("/contract") from None
        # Reading has turned true and false into numbers, and the answer turns them back.
        self._flags = {name for name, value in (body["contract"].get("state") or {}).items() if isinstance(value, bool)}

    def _source(self) -> Source:
        """Return the script's source, whose history also lists each event's close at that event's exact time."""
        script, history, events = self._script, self._history, self._script.dated_events(self._dated)
        places = ((time, place_of(time, history.times, self._dated)) for event in events for time in event.times)
        on_dates = {time: history.rows[place] for time, place in places if place is not None}
        rows = tuple(sorted((dict(zip(history.times, history.rows, strict=True)) | on_dates).items()))
        terms = events, script.parameters, script.state, script.underlying
        return Source(*terms, self._market.names, self._market.spots, rows, script.last_skipped)

    def _last_time(self, source: Source) -> float:
        """Return the time up to which events run. Today's events wait for today's close, if any of them reads it."""
        if (last_close := self._history.times[-1]) >= 0:
            return max(time for time, _ in source.history if time <= last_close + NEAR_ENOUGH)
        waits = any(0 in event.times and (event.watches or reads_spots(event.text)) for event in source.events)
        return math.nextafter(0.0, -1.0) if waits else 0.0

    def _written(self, state: dict[str, Value]) -> dict[str, Any]:
        return {
            name: bool(value) if name in self._flags and value in (0, 1) else value for name, value in state.items()
        }

    def _day_of(self, time: float) -> datetime.date | None:
        return self._dated.day_at(time) if self._dated.valuation_date else None

    def _notices(self, source: Source, ran: list[Ran]) -> Iterator[Notice]:
        yield from self._request.calendar_notices(self._script.uses_calendar())
        yield from self._script.specific_notices()
        if self._script.funding_spread is not None:
            yield Notice("unused_field", "`funding_spread` plays no part, as a replay discounts nothing.")
        if any(source.events[occurrence.step.event].watches for occurrence in ran):
            message = "`lows` and `highs` are those of the history's closes. Add any extreme between them as a close."
            yield Notice("past_extremes", message)
        if open_windows := [] if ran and ran[-1].stopped else list(self._open_windows(source)):
            problem = f"`events[{open_windows[0]}]` is watching lows or highs for a later date, and `state` lacks them."
            yield Notice("open_window", f"{problem} To go on from here, send the closes since then as well.")
        if not ran:
            opening = (
                "No event has a date after `state_as_of` and"
                if self._script.state_as_of is not None
                else "No event has a date"
            )
            yield Notice("nothing_to_replay", f"{opening} up to today, or up to the end of the history.")

    def _open_windows(self, source: Source) -> Iterator[int]:
        """Yield the place of each event that has begun to watch lows or highs for a date after the replay's end."""
        end = self._last_time(source)
        for place, event in enumerate(source.events):
            later = bisect_right(event.times, end)
            if event.watches and later < len(event.times) and event.window_start(later) < self._history.times[-1]:
                yield place

    def result(self) -> ReplayResult:
        @cache
        def spots_on(time: float) -> Row:
            [(_, row)] = self._history.spots_at([time], self._dated)
            return row

        ran = list(Replay(source := self._source(), spots_on).until(self._last_time(source)))
        if not math.isfinite(paid := sum(occurrence.paid for occurrence in ran)):
            raise refuse("/contract/events", "The payments overflow. Check the script's formulas.")
        events = [
            ReplayedEvent(
                time=step.time,
                date=self._day_of(step.time),
                event=step.event,
                paid=amount,
                payment_time=source.events[step.event].payment_times[step.place],
                offers=offers or None,
                state=self._written(state),
                stopped=stopped,
            )
            for step, amount, offers, state, stopped in ran
        ]
        as_of = events[-1].time if events else self._script.state_as_of
        return ReplayResult(
            events=events,
            paid=paid,
            state=events[-1].state if events else self._written(dict(source.state)),
            stopped=bool(events) and events[-1].stopped,
            state_as_of=None if as_of is None else self._day_of(as_of) or as_of,
            warnings=list(self._notices(source, ran)),
        )
