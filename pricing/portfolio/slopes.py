"""Greeks and sensitivities that can be added up with their errors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pricing.estimation.estimate import Estimate
from pricing.models.inputs import Input
from pricing.portfolio.market import AssetMap
from pricing.result import Greek, Sensitivity
from pricing.risk.sums import lists_among

_AXES = {"delta": 1, "vega": 1, "gamma": 2, "rho": 0, "theta": 0}


def _greek_key(name: str, assets: Iterable[int]) -> str:
    return "/".join(map(str, (name, *sorted(assets))))


@dataclass(frozen=True)
class Slopes:
    """Greeks or sensitivities by key, each with its method. Only the slopes that some trade has are here."""

    keys: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    figures: Estimate | None = None
    """A row for each key. It is None if there are no keys, since a checkpoint holds many empty `Slopes`."""

    @classmethod
    def _of(cls, figures: Sequence[tuple[str, str, Estimate]], quantity: float) -> "Slopes":
        if not figures:
            return cls()
        keys, methods, addends = zip(*figures, strict=True)
        return cls(keys, methods, Estimate.stacked(addends) * quantity)

    @classmethod
    def of_sensitivities(
        cls, sensitivities: Iterable[Sensitivity], asset_map: AssetMap, quantity: float, requested: Sequence[Input] = ()
    ) -> "Slopes":
        """Return the sensitivities times the quantity, keyed by their pointers into the market.

        An input that is `requested` and has no sensitivity is undefined. Its figure is NaN, and so is any sum with it.
        """
        names = (*(number.pointer for number in requested), *lists_among(requested))
        figures = dict.fromkeys(names, ("adjoint", Estimate.zeros(1) * np.nan))
        figures |= {figure.input: (figure.method, figure.addend) for figure in sensitivities}
        return cls._of([(asset_map.in_market(pointer), *figure) for pointer, figure in figures.items()], quantity)

    @classmethod
    def of_greeks(cls, greeks: Mapping[str, Greek], asset_map: AssetMap, quantity: float) -> "Slopes":
        def figures() -> Iterator[tuple[str, str, Estimate]]:
            for name, greek in greeks.items():
                for index, addend in greek.addends.items():
                    yield _greek_key(name, (asset_map.places[asset] for asset in index)), greek.method, addend

        return cls._of(list(figures()), quantity)

    @classmethod
    def total(cls, parts: Sequence["Slopes"]) -> "Slopes":
        methods = dict[str, set[str]]()
        for key, method in (pair for part in parts for pair in zip(part.keys, part.methods, strict=True)):
            methods.setdefault(key, set()).update(method.split(", "))
        places, sums = {key: place for place, key in enumerate(methods)}, Estimate.zeros(len(methods))
        for part in parts:
            if part.figures:
                sums[[places[key] for key in part.keys]] += part.figures
        return cls(tuple(methods), tuple(", ".join(sorted(names)) for names in methods.values()), sums or None)

    def _read(self) -> dict[str, tuple[float, float, str]]:
        if self.figures is None:
            return {}
        values, errors = (self.figures.means + 0.0).tolist(), self.figures.errors.tolist()
        return dict(zip(self.keys, zip(values, errors, self.methods, strict=True), strict=True))

    def as_sensitivities(self, inputs: Sequence[Input]) -> list[Sensitivity]:
        """Return the sensitivity to each input, followed by the sums over lists. Undefined ones are left out."""
        figures, names = self._read(), (*(number.pointer for number in inputs), *lists_among(inputs))
        rows = ((name, *figures.get(name, (0.0, 0.0, "adjoint"))) for name in names)
        return [
            Sensitivity(
                input=key, estimate=value, standard_error=error, method="adjoint" if how == "adjoint" else "bump"
            )
            for key, value, error, how in rows
            if not np.isnan(value)
        ]

    def as_greeks(self, names: Sequence[str], assets: int) -> dict[str, Greek]:
        """Return the named Greeks of a market of this many assets, as numbers, lists or symmetric matrices."""
        tables, methods = {name: np.zeros((2, *[assets] * _AXES[name])) for name in names}, dict[str, set[str]]()
        for key, (value, error, how) in self._read().items():
            name, *index = key.split("/")
            if name in tables:
                methods.setdefault(name, set()).update(how.split(", "))
                for order in (index, index[::-1]):
                    place = tuple(map(int, order))
                    tables[name][0, ...][place], tables[name][1, ...][place] = value, error
        pairs = {name: (table.ravel() if assets == 1 else table).tolist() for name, table in tables.items()}
        return {
            name: Greek(estimate=value, standard_error=error, method=", ".join(sorted(methods[name])))
            for name, (value, error) in pairs.items()
        }
