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
    """Of each bridge, where the draws were coarsened from finer ones."""
    skews: bool = False
    """Variances are then those at the middle of each step's move."""
    barriers: Matrix | None = None
    """[side, step]: log-levels. Each variance is then that of a plain bridge with the true chance to cross."""
    free_noise: bool = False
    """To integrate out. The last step must then be lognormal, whatever the scheme."""
    watches: tuple[int, ...] = ()
    """As in `Needs`. Jumps then come at the ends of their steps."""
    spots: bool = False
    """Spots would serve as well as their logs."""
    random_rates: bool = True
    """If not, today's curve serves whatever the model, as it does for payments that are known today."""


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
    """If not, `carry` is the whole drift, a quanto asset's too."""


@dataclass(frozen=True)
class Start:
    logs: Matrix
    """[asset, path]."""
    states: Matrix | None = None
    """[asset that has one, path], or None for the model's own starting states. Random rates add rows at the end."""
    excess_growth: Matrix | None = field(default=None, kw_only=True)
    """[step, path], for a kernel under random rates: what they add to the log of a spot that earns them."""


@dataclass(frozen=True)
class Diffused:
    """A kernel's output, before jumps and dividends. The fields are those of Paths."""

    logs: Cube
    variances: Cube
    free: FreeNoise | None = None
    states: Matrix | None = None
    skews: Matrix | None = None
    spots: Cube | None = None
    """If these were wanted and made, `logs` is empty."""
    shocks: Cube | None = None
    midpoints: tuple[Cube, Cube] | None = None
    """From finer normals: the share of each step's variance in its first half, and the normal of its bridge there."""
    volatilities: Cube | None = None
    """For a quanto: each step's mean volatility, if that is known better than from `variances`."""
    groups: list[Cube] | None = None
    """If several kernels ran, these are the logs of each one's assets, and `logs` is empty. A walk never joins them."""


@lru_cache(maxsize=256)
def unknown_variances(steps: int, assets: int) -> Cube:
    """Only bridges read the steps' variances, so a kernel need not work them out unless bridges are wanted."""
    return np.full((steps, assets, 1), np.nan)


Diffusion = Callable[[RealCube, Matrix, Start, slice], Diffused]
"""Takes normals [step, driver, path], extra normals [k, path], where to start, and which steps to take.

If the asset `takes_finer_normals`, there may be two for each step. If it `takes_single_normals`, they may be float32.
"""
