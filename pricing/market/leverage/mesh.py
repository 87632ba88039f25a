"""Where and when the forward equation is solved. The nodes of the spot follow its forward, and widen as it diffuses.

The horizon sets only where the steps end, so a longer fit begins with the digits of a shorter one. Numbers of nodes and
steps never depend on the market's levels, so the fit is smooth in those levels.
"""

import math
from collections.abc import Iterable
from itertools import count, pairwise, takewhile

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.market.variance_process import VarianceProcess

FIRST_TIME = 2e-3
"""Steps grow in proportion to the time plus these years, and the nodes start as wide as the spot is by then."""
# A step is this share of the time plus FIRST_TIME: the first without a random variance, and the second with one.
_STEP_SHARE, _STEP_SHARE_WITH_VARIANCE = 0.05, 0.025
# The leverage is taken from the law that it shapes. On steps that are longer than the first number over ξ² / E[v], that
# loop overshoots and sets the leverage swinging. Steps are not cut to less than the second share of the time.
_LONGEST_STEP, _LEAST_STEP_SHARE = 6.0, 0.004
# The spot's nodes lie at _EVEN_WITHIN × sinh(j × _SPACING) deviations. An index's lower tail is far the longer.
_EVEN_WITHIN, _SPACING, _NODES_BELOW, _NODES_ABOVE = 0.7, 0.05, 84, 64
# The variance over its mean has so many levels below 1 and above 1.
_LEVELS_BELOW, _LEVELS_ABOVE = 20, 28
# The levels span the widest range that the variance has at any of these times.
_PROBED_TIMES = np.geomspace(0.01, 20.0, 32)
# The variance's upper tail is exponential, with the square of its deviation as the scale. So the top level lies so many
# deviations and so many scales above the mean.
_TOP_DEVIATIONS, _TOP_SCALES = 8.0, 12.0
_LEAST_SPREAD, _MOST_SPREAD = 1e-6, 30.0


def step_times(breaks: Iterable[float], horizon: float, process: VarianceProcess | None, halvings: int = 0) -> Vector:
    """Return times from 0 to at least the horizon, through all the `breaks`.

    Steps come in pairs, so that they can be coarsened.
    """
    rungs = takewhile(lambda time: time < 4 * max(horizon, FIRST_TIME), (FIRST_TIME * 2.0**k for k in count(1)))
    given, times = (time for time in breaks if time > 0), [0.0]
    for start, end in pairwise(sorted({0.0, *given, *rungs})):
        if start >= horizon and times[1:]:
            break
        share = _STEP_SHARE_WITH_VARIANCE if process else _STEP_SHARE
        if process and process.xi:
            longest = _LONGEST_STEP * float(process.mean(np.array([end]))[0]) / process.xi**2
            share = max(min(share, longest / end), _LEAST_STEP_SHARE)
        pairs = math.ceil(math.log((end + FIRST_TIME) / (start + FIRST_TIME)) / (2 * share)) << halvings
        times += [*(np.geomspace(start + FIRST_TIME, end + FIRST_TIME, 2 * max(pairs, 1) + 1)[1:-1] - FIRST_TIME), end]
    return np.array(times[: 2 * max(math.ceil(np.searchsorted(times, horizon) / 2), 1) + 1])


def spot_nodes(stride: int) -> tuple[Vector, int]:
    """Return every `stride`-th node of the spot, in deviations from the forward, and the index of the node at 0."""
    places = np.arange(-_NODES_BELOW, _NODES_ABOVE + 1, stride)
    return _EVEN_WITHIN * np.sinh(_SPACING * places), _NODES_BELOW // stride


def variance_levels(process: VarianceProcess | None, stride: int) -> tuple[Vector, int]:
    """Return every `stride`-th level of the variance over its mean, and the index of the level 1.

    The levels' roots are evenly spaced near 1, and grow geometrically above.
    """
    if process is None:
        return np.ones(1), 0
    spread = float(
        np.clip((process.deviation(_PROBED_TIMES) / process.mean(_PROBED_TIMES)).max(), _LEAST_SPREAD, _MOST_SPREAD)
    )
    width, top = min(spread, 1.0) / 4, math.sqrt(1 + spread * (_TOP_DEVIATIONS + _TOP_SCALES * spread))
    below = np.linspace(-math.asinh(min(4 * spread, 1.0) / width), 0.0, _LEVELS_BELOW + 1)
    above = np.linspace(0.0, math.asinh((top - 1) / width), _LEVELS_ABOVE + 1)
    return (1 + width * np.sinh(np.append(below, above[1:])[::stride])) ** 2, _LEVELS_BELOW // stride


def flows_for_a_drift(above: Matrix | Vector, below: Matrix | Vector) -> tuple[Matrix, Matrix]:
    """Return the flows up and down for a unit of drift, from the gaps to both neighbours.

    They are the weights of a central difference.
    """
    return below / (above * (above + below)), -above / (below * (above + below))


def spot_flows(nodes: Matrix, velocities: Matrix) -> tuple[Matrix, Matrix]:
    """Return the flows that `march` takes, and each node's width, for log-spots [step, node].

    The outermost nodes absorb. Gaps are measured in the spot and not in its log, so that the flows keep the forward
    exactly.
    """
    rises, falls = np.expm1(np.diff(nodes)[:, 1:]), -np.expm1(-np.diff(nodes)[:, :-1])
    inner = [1 / (rises * (rises + falls)), 1 / (falls * (rises + falls)), *flows_for_a_drift(rises, falls)]
    flows = np.pad(np.stack([*inner, velocities[:, 1:-1]], axis=1), ((0, 0), (0, 0), (1, 1)))
    return flows, np.pad(0.5 * (rises + falls), ((0, 0), (1, 1)), "edge")
