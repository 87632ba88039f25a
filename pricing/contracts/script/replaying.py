"""A script on one path whose spots are all known. Each event is run just as the compiler runs it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from pricing.contracts.script import lists
from pricing.contracts.script.block import Block, Number
from pricing.contracts.script.dated import DatedNumbers
from pricing.contracts.script.event import Binding, EventRun, fault_in_event, whole
from pricing.contracts.script.lists import Value
from pricing.contracts.script.observables import Observables
from pricing.contracts.script.source import Source
from pricing.contracts.script.syntax import ScriptError, parse
from pricing.contracts.script.windows import PastExtremes, Phase, Step, steps_of
from pricing.limits import MAX_REPLAY_WORK
from pricing.market.fixings import Row


class Ran(NamedTuple):
    """What one occurrence did in a replay."""

    step: Step
    paid: float
    offers: list[float]
    """The amounts that exercise() or call() offered. No offer is taken."""
    state: dict[str, Value]
    stopped: bool


class _KnownBlock(Block):
    """A block whose numbers are all known, so that it keeps amounts in place of instructions."""

    def __init__(self, spend: Callable[[int], None]) -> None:
        super().__init__({}, DatedNumbers(spend), spend)
        self.payments, self.offers = list[float](), list[float]()

    def pay(self, amount: Number) -> None:
        assert isinstance(amount, float)
        self.payments.append(amount)

    def note_offer(self, _side: int, amount: Number) -> Number:
        assert isinstance(amount, float)
        self.offers.append(amount)
        return 0.0


class Replay:
    def __init__(self, source: Source, spots_on: Callable[[float], Row]) -> None:
        """`spots_on` is called only for a date on which an event does read the spots."""
        self._source, self._spots_on, self._work = source, spots_on, 0
        self._parameters, self._past_extremes = dict(source.parameters), PastExtremes(source)

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > MAX_REPLAY_WORK:
            fault = f"The replay is too long: it takes over {MAX_REPLAY_WORK:,} steps."
            raise ScriptError(f"{fault} Send part of the history, and go on from the `state` that it leaves.")

    def _observables(self, block: Block, step: Step) -> Observables:
        event = self._source.events[step.event]
        by_window = self._past_extremes.of_window(event, step.place, has_closed=True)
        extremes = {(direction, asset): extreme for direction, asset, extreme in by_window}

        def spot_of(asset: int) -> float:
            return self._spots_on(step.time)[asset] or 0.0

        def extreme_of(direction: int, asset: int) -> float:
            spot = spot_of(asset)
            return (max if direction > 0 else min)(extremes.get((direction, asset), spot), spot)

        when = float(step.time), float(step.place), True
        return Observables(self._source, block, self._parameters, *when, event.watches, spot_of, extreme_of)

    def until(self, last_time: float) -> Iterator[Ran]:
        state = dict(self._source.state)
        for step in (step for step in steps_of(self._source) if step.phase == Phase.EVENT and step.time <= last_time):
            block, text = _KnownBlock(self._spend), self._source.events[step.event].text
            run = EventRun(block, dict[str, Binding](state), self._observables(block, step), block.note_offer)
            try:
                run.run(parse(text).tree.body)
                state = {name: whole(run.names[name]) for name in state}
                self._spend(sum(lists.size(lists.shape(value)) for value in state.values()))
            except ScriptError as error:
                error.node = block.source
                raise fault_in_event(error, text, step.event, step.time, step.place) from None
            yield Ran(step, sum(block.payments, 0.0), block.offers, state, block.mask == 0.0)
            if block.mask == 0.0:
                return
