"""The Heston model whose Black volatilities are nearest to the quotes, by least squares from several starts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from pricing.arrays import Array, Matrix, Vector
from pricing.errors import refuse
from pricing.estimation.run import Run, Task
from pricing.estimation.simulation import Blocks
from pricing.market.local_fit import FAILED
from pricing.market.quotes import QuotedMarket
from pricing.market.targets import targets_of
from pricing.valuation.heston_smile import HestonSmile

_NAMES = ("v0", "kappa", "theta", "xi", "rho")
# The search is in the logs of the first four parameters. Beyond these bounds, no market's quotes tell values apart.
_LOWEST = np.array([*np.log([1e-8, 1e-3, 1e-8, 1e-3]), -0.999])
_HIGHEST = np.array([*np.log([1e4, 200.0, 1e4, 30.0]), 0.999])
# Each start is κ, ξ over the volatility, and ρ. They suit an index, a sharp short smile, a slow long one, and a skew
# the other way.
_STARTS = ((2.0, 3.0, -0.6), (10.0, 8.0, -0.4), (0.3, 1.5, -0.4), (2.0, 3.0, 0.4))
_STEP, _TOLERANCE, _MOST_EVALUATIONS = 1e-5, 1e-9, 80
# The dividends' correction hardly moves with the parameters, so this many rounds settle it.
_DIVIDEND_ROUNDS = 3
# A search keeps a megabyte or two for each expiry, so it takes at most this many. Listed options have fewer, and five
# parameters need few.
_MOST_EXPIRIES = 64
_EXPIRIES_A_BLOCK = 16


def _parameters(points: Matrix) -> Array:
    """The parameters as a HestonSmile takes them, from points [set, coordinate] of the search."""
    return np.vstack([np.exp(points.T[:-1]), points.T[-1:]])[:, :, None]


@dataclass(frozen=True, eq=False)
class _Search(Task):
    market: QuotedMarket

    def __call__(self, start: tuple[float, float, float]) -> list[tuple[float, Vector]]:
        """Search from one start. Return the sum of the squared errors where the search ends, and that point."""
        market, (kappa, xi, rho), targets = self.market, start, targets_of(self.market)
        smiles = [HestonSmile(market, smile) for smile in market.quotes.smiles]
        quoted = np.concatenate([smile.volatilities for smile in market.quotes.smiles])
        weights = np.concatenate([smile.weights for smile in market.quotes.smiles])

        def errors(points: Matrix) -> Matrix:
            volatilities = np.hstack([smile.volatilities(_parameters(np.atleast_2d(points))) for smile in smiles])
            return np.asarray(weights * (volatilities - quoted))

        def jacobian(point: Vector) -> Matrix:
            here, *moved = errors(np.vstack([point, point + _STEP * np.eye(point.size)]))
            return np.asarray((moved - here).T / _STEP)

        first, last = targets[0].level, targets[-1].level
        point = np.array([*np.log([first**2, kappa, last**2, xi * last]), rho]).clip(_LOWEST, _HIGHEST)
        stops = {"xtol": _TOLERANCE, "ftol": _TOLERANCE, "gtol": None, "max_nfev": _MOST_EVALUATIONS}
        with np.errstate(all="ignore"):
            for _ in range(_DIVIDEND_ROUNDS if market.payments[0].size else 1):
                point = optimize.least_squares(
                    lambda trial: errors(trial)[0], point, jacobian, (_LOWEST, _HIGHEST), **stops
                ).x
                for smile in smiles if market.payments[0].size else ():
                    smile.correct_dividends(_parameters(point[None]))
            return [(float(np.sum(errors(point) ** 2)), point)]


@dataclass(frozen=True, eq=False)
class _Errors(Task):
    market: QuotedMarket
    point: Vector

    def __call__(self, expiries: range) -> list[Vector]:
        errors, parameters = [], _parameters(self.point[None])
        for smile in self.market.quotes.smiles[expiries.start : expiries.stop]:
            with np.errstate(all="ignore"):
                model = HestonSmile(self.market, smile)
                if self.market.payments[0].size:
                    model.correct_dividends(parameters)
                errors.append(model.volatilities(parameters)[0] - smile.volatilities)
        return errors


def _searched(market: QuotedMarket) -> QuotedMarket:
    """The market with only as many of its expiries as a search takes, spread evenly among them."""
    quotes, smiles = market.quotes, market.quotes.smiles
    if len(smiles) <= _MOST_EXPIRIES:
        return market
    rows = [smiles[place].row for place in np.linspace(0, len(smiles) - 1, _MOST_EXPIRIES).round().astype(int)]
    return replace(market, quotes=quotes.of_rows(rows))


def fit_heston(market: QuotedMarket, run: Run) -> tuple[dict[str, float], Vector]:
    """The fitted parameters by name, and the error of each quote. A refusal's pointer is into the quotes."""
    if (count := sum(smile.strikes.size for smile in market.quotes.smiles)) < len(_NAMES):
        detail = f"Too few quotes: {count} above 0, and this model needs {len(_NAMES)}. Add some."
        raise refuse(market.quotes.pointer_to(), detail)
    _, point = min(run.gather(_Search(_searched(market)), _STARTS, whole=True), key=lambda ended: ended[0])
    expiries = Blocks(range(0, len(market.quotes.smiles), _EXPIRIES_A_BLOCK))
    errors = np.concatenate(run.gather(_Errors(market, point), expiries, whole=True))
    quoted = np.concatenate([smile.volatilities for smile in market.quotes.smiles])
    if (miss := math.sqrt(np.mean((errors / quoted) ** 2))) > FAILED:
        failure = f"The fit fails: the nearest Heston model misses the quotes by {miss:.0%} of their size."
        raise refuse(
            market.quotes.pointer_to(), f"{failure} Check their units, leave out the bad ones, or fit local_vol."
        )
    return dict(zip(_NAMES, _parameters(point[None]).ravel().tolist(), strict=True)), errors
