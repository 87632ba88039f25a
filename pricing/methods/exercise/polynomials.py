"""Families of polynomials, and least squares that survives few or no paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, laguerre, legendre, polynomial
from scipy import special

from pricing.arrays import IndexMatrix, Matrix, Vector
from pricing.jit import kernel

_CHUNK = 128


def _orthonormal_hermite(y: Vector, degree: int) -> Matrix:
    return np.asarray(hermite_e.hermevander(y, degree).T / np.sqrt(special.factorial(np.arange(degree + 1)))[:, None])


def _weighted_laguerre(moneyness: Vector, degree: int) -> Matrix:
    """Return a constant, and then Longstaff and Schwartz's (2001) weighted Laguerre functions."""
    weighted = np.exp(-0.5 * moneyness) * laguerre.lagvander(moneyness, degree).T
    return np.vstack([np.ones_like(moneyness), weighted[:degree]])


FAMILIES: dict[str, Callable[[Vector, int], Matrix]] = {
    # Each takes x, mostly within [-1, 1], to where its polynomials are near orthogonal, and gives [power, path].
    "monomial": lambda x, degree: polynomial.polyvander(x, degree).T,
    "laguerre": lambda x, degree: laguerre.lagvander((x + 1) * max(degree, 1), degree).T,
    "hermite": lambda x, degree: _orthonormal_hermite(3 * x, degree),
    "legendre": lambda x, degree: legendre.legvander(x, degree).T,
    "chebyshev": lambda x, degree: chebyshev.chebvander(x, degree).T,
    "gegenbauer": lambda x, degree: special.eval_gegenbauer(np.arange(degree + 1)[:, None], 1.5, x),
    "jacobi": lambda x, degree: special.eval_jacobi(np.arange(degree + 1)[:, None], 1.0, 2.0, x),
    # The first of these two takes spot over strike, and the second the standardised log-spot.
    "weighted_laguerre": _weighted_laguerre,
    "orthonormal_hermite": _orthonormal_hermite,
}


@dataclass(frozen=True)
class Terms:
    """Products of powers of several coordinates, up to a total in which each coordinate's power has a weight."""

    powers: IndexMatrix
    """[term, coordinate]: the powers. Terms are in the order of their total degree."""
    recipe: IndexMatrix
    """[term, 2]: an earlier term, and the coordinate that multiplies it."""
    totals: Vector

    @classmethod
    def up_to(cls, degree: int, weights: Sequence[int], most: int) -> "Terms":
        """Return the terms up to this total degree. If there are more than `most`, only `most + 1` are kept."""
        exponents: list[tuple[int, ...]] = [()]
        for weight in weights:
            extended = (
                (*start, power)
                for start in exponents
                for power in range((degree - int(np.dot(start, weights[: len(start)]))) // weight + 1)
            )
            exponents = list(islice(extended, 50 * most))
        exponents.sort(key=lambda powers: int(np.dot(powers, weights)))
        place, recipe = {powers: index for index, powers in enumerate(exponents)}, [(0, 0)]
        for powers in exponents[1 : most + 1]:
            axis = int(np.flatnonzero(powers)[-1])
            recipe.append((place[tuple(power - (k == axis) for k, power in enumerate(powers))], axis))
        table = np.array(exponents[: most + 1], np.int64)
        return cls(table, np.array(recipe, np.int64), table @ np.array(weights))

    def __len__(self) -> int:
        return len(self.powers)

    def monomials(self, coordinates: Matrix, count: int) -> Matrix:
        """Return the first `count` terms, as [term, path]."""
        out = np.empty((count, coordinates.shape[1]))
        _monomials(out, coordinates, self.recipe)
        return out

    def combinations(self, coordinates: Matrix, first: Vector, others: Matrix) -> Matrix:
        """[1 + k, path]: the sums of monomials weighted by `first` and by each of the k rows of `others`.

        The monomials are never all kept at once.
        """
        out = np.zeros((1 + len(others), coordinates.shape[1]))
        _combine(out, coordinates, self.recipe, first, others)
        return out

    def products(self, family: str, coordinates: Matrix) -> Matrix:
        degree, out = int(self.powers.max()), np.ones((len(self), coordinates.shape[1]))
        for axis, values in enumerate(coordinates):
            axis_family = "legendre" if axis and family == "weighted_laguerre" else family
            out *= FAMILIES[axis_family](values, degree)[self.powers[:, axis]]
        return out


def least_squares(gram: Matrix, moments: Vector) -> Vector:
    """Solve the normal equations. Directions that the data do not fix are left at 0."""
    if not (np.isfinite(gram).all() and np.isfinite(moments).all()):
        raise OverflowError
    scales = 1 / np.sqrt(np.diag(gram) + 1e-200)
    values, vectors = np.linalg.eigh(gram * scales * scales[:, None])
    kept = values > 1e-12 * values[-1]
    return np.asarray(scales * (vectors[:, kept] @ ((moments * scales) @ vectors[:, kept] / values[kept])))


@kernel
def _monomials(out: Matrix, coordinates: Matrix, recipe: IndexMatrix) -> None:
    out[0] = 1.0
    for term in range(1, out.shape[0]):
        monomial, earlier, factor = out[term], out[recipe[term, 0]], coordinates[recipe[term, 1]]
        for p in range(monomial.size):
            monomial[p] = earlier[p] * factor[p]


@kernel
def _combine(out: Matrix, coordinates: Matrix, recipe: IndexMatrix, first: Vector, others: Matrix) -> None:
    terms = np.ones((max(first.size, others.shape[1]), _CHUNK))
    for start in range(0, out.shape[1], _CHUNK):
        width = min(_CHUNK, out.shape[1] - start)
        for term in range(terms.shape[0]):
            monomial, total, weight = terms[term], out[0, start:], first[term] if term < first.size else 0.0
            if term:
                earlier, factor = terms[recipe[term, 0]], coordinates[recipe[term, 1], start:]
                for p in range(width):
                    monomial[p] = earlier[p] * factor[p]
            for p in range(width):
                total[p] += weight * monomial[p]
        for row in range(others.shape[0]):
            total = out[1 + row, start:]
            for term in range(others.shape[1]):
                monomial, weight = terms[term], others[row, term]
                for p in range(width):
                    total[p] += weight * monomial[p]
