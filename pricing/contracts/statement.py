"""How a built-in contract that looks only at dates states itself as a script."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pricing.contracts.script.lists import Value
from pricing.contracts.script.source import DatedEvent, Source
from pricing.contracts.underlying import Basket, Extreme


@dataclass(frozen=True)
class Statement:
    events: Iterable[tuple[str, Iterable[float]]]
    """Each text with its dates. It pays on them."""
    parameters: Mapping[str, Value]
    state: Mapping[str, Value] = field(default_factory=dict)

    def source(self, underlying: Basket | Extreme | None, assets: int) -> Source:
        dated = ((text, tuple(map(float, times))) for text, times in self.events)
        events = tuple(DatedEvent(text, times, times) for text, times in dated)
        terms = tuple(self.parameters.items()), tuple(self.state.items())
        return Source(events, *terms, underlying, (None,) * assets, (1.0,) * assets)
