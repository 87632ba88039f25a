"""Paths whose large arrays are worked out only if a payoff asks for them."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from pricing.arrays import Cube, Matrix, Vector
from pricing.paths import Paths
from pricing.sampling.vector_math import log_array


class _Lazy(Paths):
    def __new__(cls, **fields: Any) -> Any:
        """A changed copy, as `dataclasses.replace` makes, is ordinary paths again."""
        return Paths(**fields)

    @classmethod
    def _like(cls, paths: Paths, **changes: Any) -> Self:
        made = object.__new__(cls)
        vars(made).update(
            {name: value for name, value in vars(paths).items() if name not in ("logs", "spots")}, **changes
        )
        return made


class SpotPaths(_Lazy):
    """Paths that were made as spots."""

    @classmethod
    def of(cls, outline: Paths, spots: Cube) -> Paths:
        return cls._like(outline, spots=spots)

    @cached_property
    def logs(self) -> Cube:
        return log_array(self.spots)

    @property
    def count(self) -> int:
        return int(self.spots.shape[2])

    @property
    def final_spots(self) -> Matrix:
        return self.spots[-1]


class MovedPaths(_Lazy):
    """The same paths under other forwards."""

    _base: Paths
    _moves: Matrix

    @classmethod
    def of(cls, base: Paths, log_moves: Matrix, log_discounts: Matrix) -> Paths:
        return cls._like(base, log_discounts=log_discounts, _base=base, _moves=log_moves)

    @cached_property
    def logs(self) -> Cube:
        return self._base.logs + self._moves[:, :, None]

    @cached_property
    def spots(self) -> Cube:
        return self._base.spots * np.exp(self._moves)[:, :, None]

    @property
    def count(self) -> int:
        return self._base.count

    @property
    def final_spots(self) -> Matrix:
        return self._base.final_spots * np.exp(self._moves[-1, :, None])

    def sum_of_spots(self, weights: Matrix) -> Vector:
        return self._base.sum_of_spots(weights * np.exp(self._moves))
