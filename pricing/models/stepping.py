"""What passes between the simulator and an asset's kernel."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np

from pricing.arrays import Cube, Matrix, RealCube
from pricing.models.grid import Grid
from pricing.paths import FreeNoise

Scheme = Literal["exact", "euler", "milstein", "qe"]


@dataclass(frozen=True)
class Wants:
    """What is wanted of a simulation besides log-spots on its grid."""

    bridges: bool = False
    """Steps that are Brownian bridges, with each jump at its own time, for continuous monitoring."""
    midpoints: bool = False
    """Whether to fill in the midpoint of each bridge, where the draws were coarsened from finer ones."""
    skews: bool = False
    """Whether to report `Paths.skews`. Each variance is then the one at the middle of its step's move."""
    barriers: Matrix | None = None
    """[side, step]: log-levels. Each variance is then that of a plain bridge with the true chance to cross."""
    free_noise: bool = False
    """Whether to report `FreeNoise`, to be integrated out.

    The last step must then be lognormal, whatever the scheme.
    """
    watches: tuple[int, ...] = ()
    """The directions of `Needs.watches`. If there are any, jumps come at the ends of their steps."""
    spots: bool = False
    """Spots would serve as well as their logs."""
    random_rates: bool = True
    """Whether a random rate is simulated.

    If not, today's curve serves, as it does for payments that are known today.
    """


@dataclass(frozen=True)
class Stepping:
    """What a kernel is set up for."""

    grid: Grid
    scheme: Scheme
    wants: Wants
    carry: Matrix
    """[step, asset]: the log-growth of the forward, less what jumps will add on average."""
    drops: Matrix
    """[step, asset]: cash dividends at the end of each step."""
    is_risk_neutral: bool = True
    """Whether the drift is risk-neutral. If not, `carry` is the whole drift, a quanto asset's too."""


@dataclass(frozen=True)
class Start:
    logs: Matrix
    """[asset, path]: the log-spots to start from."""
    states: Matrix | None = None
    """The states [asset with a state, path], or None for the model's starting ones.

    Random rates add rows at the end.
    """
    excess_growth: Matrix | None = field(default=None, kw_only=True)
    """[step, path]: what random rates add to the log of a spot that earns them."""


@dataclass(frozen=True)
class Diffused:
    """A kernel's output, before jumps and dividends. The fields are those of Paths."""

    logs: Cube
    variances: Cube
    free: FreeNoise | None = None
    states: Matrix | None = None
    skews: Matrix | None = None
    spots: Cube | None = None
    """The spots, if they were wanted and made. `logs` is then empty."""
    shocks: Cube | None = None
    midpoints: tuple[Cube, Cube] | None = None
    """The share of each step's variance in its first half, and the normal of its bridge there, from finer normals."""
    volatilities: Cube | None = None
    """Each step's mean volatility for a quanto's drag, if that is known better than from `variances`."""
    groups: list[Cube] | None = None
    """If several kernels ran, these are the logs of each one's assets, and `logs` is empty. A walk never joins them."""


@lru_cache(maxsize=256)
def unknown_variances(steps: int, assets: int) -> Cube:
    """NaN in place of the steps' variances.

    Only bridges read them, so a kernel may skip them unless bridges are wanted.
    """
    return np.full((steps, assets, 1), np.nan)


Diffusion = Callable[[RealCube, Matrix, Start, slice], Diffused]
"""A kernel, which takes normals [step, driver, path], extra normals [k, path], a start, and the steps to take.

An asset that `takes_finer_normals` may get two normals a step. One that `takes_single_normals` may get float32.
"""
