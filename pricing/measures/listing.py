"""A script's cash flows and its end, as a result lists them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pricing.contracts.script.program import LIFE, Program
from pricing.market.dates import Dated
from pricing.result import CashFlow, Estimate

Figure = tuple[float, float]
"""A mean and its standard error."""
# A mean beyond this comes from a placeholder that some paths still had at their end, and tells nothing.
_LARGEST_MEAN = 1e30


@dataclass(frozen=True)
class Listing:
    """A script's cash flows, final state and expected life, under the names that `Result` gives them."""

    cash_flows: list[CashFlow] | None = None
    final_state: dict[str, Estimate] | None = None
    expected_life: Estimate | None = None

    def with_dates(self, dated: Dated) -> "Listing":
        """Return the listing with a date on each cash flow whose time is that of a day."""
        if not self.cash_flows or dated.valuation_date is None:
            return self
        flows = [
            flow.model_copy(update={"date": dated.day_at(flow.time)})
            if dated.nearest_day(flow.time) is not None
            else flow
            for flow in self.cash_flows
        ]
        return replace(self, cash_flows=flows)


def _cash_flows(program: Program, flows: Sequence[Figure], ends: Sequence[Figure]) -> list[CashFlow]:
    times = program.stopping_times.tolist()
    by_time = dict(zip(program.paying_times.tolist(), flows, strict=True))
    chances = {"stop_probability": dict(zip(times, ends[: len(times)], strict=True))}
    if program.side:
        chances["exercise_probability"] = dict(zip(times, ends[len(times) :], strict=True))

    def row(time: float) -> CashFlow:
        (value, error), ending = by_time.get(time, (0.0, 0.0)), dict[str, Any]()
        for name, by_stop in chances.items():
            chance, ending[f"{name}_error"] = by_stop.get(time, (0.0, 0.0))
            ending[name] = min(max(chance, 0.0), 1.0)
        return CashFlow(time=time, estimate=value, standard_error=error, **ending)

    return [row(time) for time in sorted({*by_time, *times})]


def listed(program: Program, flows: Sequence[Figure], ends: Sequence[Figure], finals: Sequence[Figure]) -> Listing:
    """The program's listing, from the figures of the `columns` of cash_flows.py."""
    simulated, final_state = iter(finals), dict[str, Estimate]()
    for final in program.finals:
        mean, error = next(simulated) if final.known is None else (final.known, 0.0)
        if abs(mean) < _LARGEST_MEAN:
            mean = min(max(mean, 0.0), 1.0) if final.is_flag else max(mean, 0.0) if final.name == LIFE else mean
            final_state[final.name] = Estimate(estimate=mean, standard_error=error)
    life = final_state.pop(LIFE)
    return Listing(_cash_flows(program, flows, ends), final_state or None, life)
