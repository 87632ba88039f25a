"""How a built-in contract states itself as a script."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pricing.contracts.script.lists import Value
from pricing.contracts.script.names import directions_watched
from pricing.contracts.script.source import DatedEvent, Source
from pricing.contracts.underlying import Basket, Extreme


@dataclass(frozen=True)
class Statement:
    events: Iterable[tuple[str, Iterable[float]]]
    """Each event's text with its dates. An event pays on the dates on which it runs."""
    parameters: Mapping[str, Value]
    state: Mapping[str, Value] = field(default_factory=dict)

    def dated_events(self) -> tuple[DatedEvent, ...]:
        dated = ((text, tuple(map(float, times))) for text, times in self.events)
        return tuple(DatedEvent(text, times, times, directions_watched(text, ())) for text, times in dated)

    def source(self, underlying: Basket | Extreme | None, assets: int) -> Source:
        terms = tuple(self.parameters.items()), tuple(self.state.items())
        return Source(self.dated_events(), *terms, underlying, (None,) * assets, (1.0,) * assets)
