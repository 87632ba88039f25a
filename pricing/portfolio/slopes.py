"""Greeks and sensitivities that can be added up with their errors."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pricing.arrays import Array, Matrix
from pricing.estimation.interval import noise_of
from pricing.models.inputs import Input
from pricing.portfolio.market import Seat
from pricing.result import Greek, Sensitivity
from pricing.sampling.nets import REPLICATES

_AXES = {"delta": 1, "vega": 1, "gamma": 2, "rho": 0, "theta": 0}
_COLUMNS = 2 + REPLICATES


def _greek_key(name: str, assets: Iterable[int]) -> str:
    return "/".join(map(str, (name, *sorted(assets))))


@dataclass(frozen=True)
class Slopes:
    """Only those that some trade has are here."""

    keys: tuple[str, ...] = ()
    methods: tuple[str, ...] = ()
    rows: Matrix = field(default_factory=lambda: np.zeros((0, _COLUMNS)))
    """Each has a value, the part of its standard error that is not noise, and the replicates' deviations."""

    @classmethod
    def _of(cls, figures: Sequence[tuple[str, str, float, Array]], quantity: float) -> "Slopes":
        if not figures:
            return cls()
        keys, methods, values, parts = zip(*figures, strict=True)
        rows = quantity * np.column_stack([values, parts])
        rows[:, 1] = abs(rows[:, 1])
        return cls(keys, methods, rows)

    @classmethod
    def of_sensitivities(
        cls, found: Iterable[Sensitivity], seat: Seat, quantity: float, asked: Iterable[Input] = ()
    ) -> "Slopes":
        """One that was `asked` for and not found is undefined. It is NaN, and so is any sum with it."""
        figures = {own.pointer: ("adjoint", np.nan, np.zeros(_COLUMNS - 1)) for own in asked}
        figures |= {own.input: (own.method, own.estimate, own.error_parts) for own in found}
        return cls._of([(seat.in_market(pointer), *own) for pointer, own in figures.items()], quantity)

    @classmethod
    def of_greeks(cls, greeks: Mapping[str, Greek], seat: Seat, quantity: float) -> "Slopes":
        def figures() -> Iterator[tuple[str, str, float, Array]]:
            for name, greek in greeks.items():
                values = np.reshape(greek.estimate, greek.error_parts.shape[:-1])
                for index in (index for index in np.ndindex(values.shape) if list(index) == sorted(index)):
                    key = _greek_key(name, (seat.places[own] for own in index))
                    yield key, greek.method, float(values[index]), greek.error_parts[index]

        return cls._of(list(figures()), quantity)

    @classmethod
    def total(cls, parts: Sequence["Slopes"]) -> "Slopes":
        methods = dict[str, set[str]]()
        for key, method in (pair for part in parts for pair in zip(part.keys, part.methods, strict=True)):
            methods.setdefault(key, set()).update(method.split(", "))
        rows, sums = {key: row for row, key in enumerate(methods)}, np.zeros((len(methods), _COLUMNS))
        for part in parts:
            sums[[rows[key] for key in part.keys]] += part.rows
        return cls(tuple(methods), tuple(", ".join(sorted(own)) for own in methods.values()), sums)

    def _read(self) -> dict[str, tuple[float, float, str]]:
        """Noise may cancel between trades. Nothing says that the rest of their errors does."""
        rows = zip(self.keys, self.methods, self.rows, strict=True)
        return {key: (own[0] + 0.0, float(np.hypot(own[1], noise_of(own[2:]))), how) for key, how, own in rows}

    def as_sensitivities(self, inputs: Sequence[Input]) -> list[Sensitivity]:
        found, parts = self._read(), dict(zip(self.keys, self.rows[:, 1:], strict=True))
        rows = ((own.pointer, *found.get(own.pointer, (0.0, 0.0, "adjoint"))) for own in inputs)
        return [
            Sensitivity(
                input=key,
                estimate=value,
                standard_error=error,
                method="adjoint" if how == "adjoint" else "bump",
                error_parts=parts.get(key, np.zeros(_COLUMNS - 1)),
            )
            for key, value, error, how in rows
            if not np.isnan(value)
        ]

    def as_greeks(self, names: Sequence[str], assets: int) -> dict[str, Greek]:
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
