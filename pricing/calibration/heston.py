"""The Heston model whose Black volatilities are nearest to the quotes, by least squares from several starts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pricing.arrays import Array, Matrix, Vector
from pricing.calibration.heston_smile import HestonSmile
from pricing.errors import refuse
from pricing.estimation.run import Run, Task
from pricing.market.local_fit import FAILED
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import targets_of

_NAMES = ("v0", "kappa", "theta", "xi", "rho")
# The search is in the logs of the first four. Beyond these bounds the quotes of any market no longer tell them apart.
_LOWEST = np.array([*np.log([1e-8, 1e-3, 1e-8, 1e-3]), -0.999])
_HIGHEST = np.array([*np.log([1e4, 200.0, 1e4, 30.0]), 0.999])
# κ, ξ over the volatility, and ρ: an index, a sharp short smile, a slow long one, and a skew the other way.
_STARTS = ((2.0, 3.0, -0.6), (10.0, 8.0, -0.4), (0.3, 1.5, -0.4), (2.0, 3.0, 0.4))
_STEP, _TOLERANCE, _MOST_EVALUATIONS = 1e-5, 1e-9, 80
# The dividends' correction hardly moves with the parameters, so this many rounds settle it.
_DIVIDEND_ROUNDS = 3


def _parameters(points: Matrix) -> Array:
    """From points [set, coordinate] of the search, as a HestonSmile takes them."""
    return np.vstack([np.exp(points.T[:-1]), points.T[-1:]])[:, :, None]


@dataclass(frozen=True, eq=False)
class _Search(Task):
    market: QuotedMarket

    def __call__(self, start: tuple[float, float, float]) -> list[tuple[Vector, Vector]]:
        """Where it ends, and the errors there."""
        market, (kappa, xi, rho), targets = self.market, start, targets_of(self.market)
        smiles = [HestonSmile(market, smile) for smile in market.quotes.smiles]
        quoted = np.concatenate([smile.volatilities for smile in market.quotes.smiles])

        def errors(points: Matrix) -> Matrix:
            found = np.hstack([smile.volatilities(_parameters(np.atleast_2d(points))) for smile in smiles]) - quoted
            if not np.isfinite(found).all():
                raise OverflowError
            return found

        def jacobian(point: Vector) -> Matrix:
            here, *moved = errors(np.vstack([point, point + _STEP * np.eye(point.size)]))
            return np.asarray((moved - here).T / _STEP)

        first, last = targets[0].level, targets[-1].level
        point = np.array([*np.log([first**2, kappa, last**2, xi * last]), rho]).clip(_LOWEST, _HIGHEST)
        stops = {"xtol": _TOLERANCE, "ftol": _TOLERANCE, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
        with np.errstate(all="ignore"):
            for _ in range(_DIVIDEND_ROUNDS if market.payments[0].size else 1):
                point = optimize.least_squares(lambda x: errors(x)[0], point, jacobian, (_LOWEST, _HIGHEST), **stops).x
                for smile in smiles if market.payments[0].size else ():
                    smile.correct_dividends(_parameters(point[None]))
            return [(point, errors(point)[0])]


def fit_heston(market: QuotedMarket, run: Run) -> tuple[dict[str, float], Vector]:
    """The parameters by name, and the error of each quote. Pointers are into the quotes."""
    point, errors = min(run.gather(_Search(market), _STARTS, whole=True), key=lambda found: found[1] @ found[1])
    quoted = np.concatenate([smile.volatilities for smile in market.quotes.smiles])
    if (miss := math.sqrt(np.mean((errors / quoted) ** 2))) > FAILED:
        found = f"The fit fails: the nearest Heston model misses the quotes by {miss:.0%} of their size."
        raise refuse("/values", f"{found} Check their units, replace bad ones by null, or fit local_vol.")
    return dict(zip(_NAMES, _parameters(point[None]).ravel().tolist(), strict=True)), errors
