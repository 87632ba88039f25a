"""The one place that joins assets: it correlates their normals, runs each one's kernel, and stacks the results."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from pricing.arrays import Cube, Matrix, RealCube, RealMatrix, aligned_empty
from pricing.jit import kernel
from pricing.models.base import AssetModel, Model
from pricing.models.black_scholes import LognormalDiffusion
from pricing.models.exchange_rates import PathDrags
from pricing.models.lognormal import lognormal_diffusion
from pricing.models.protocols import HasState
from pricing.models.quanto import with_drag_after, with_drag_within
from pricing.models.stepping import Diffused, Diffusion, Start, Stepping, unknown_variances
from pricing.sampling.vector_math import borrowed

# Up to this many factors, a plain loop is quicker than a call to BLAS for every step.
_FEW_FACTORS = 6


def factors(model: Model) -> int:
    """The number of independent Brownian motions: the spots', one for each variance in a basket, and the rate's."""
    return int(model.loadings.shape[1])


def drivers_of(model: Model) -> Matrix:
    """[driver, factor]: the normals that the kernels take, in the order of their assets."""
    variance_rows, rows = iter(model.variance_loadings), []
    for asset, spot in zip(model.asset_models, model.loadings, strict=True):
        if asset.driver_loadings.size == 1:
            rows.append(spot)
        else:  # the variance's driver and the residual one, rotated so that they add up to the spot's motion
            (cosine, sine), variance_noise = asset.driver_loadings, next(variance_rows)
            rows += [cosine * spot + sine * variance_noise, sine * spot - cosine * variance_noise]
    return np.array(rows)


@kernel
def _add_up(out: RealMatrix, step_rows: int, driver_rows: int, drivers: Matrix, normals: RealCube) -> None:
    """Fill `out` with `drivers` @ `normals`.

    Its rows are `step_rows` apart by step and `driver_rows` apart by driver.
    """
    out, normals, real = borrowed(out), borrowed(normals), out.dtype.type
    for step in range(len(normals)):
        for driver in range(len(drivers)):
            total, loading = out[step * step_rows + driver * driver_rows], real(drivers[driver, 0])
            for p in range(total.size):
                total[p] = loading * normals[step, 0, p]
            for factor in range(1, drivers.shape[1]):
                z, loading = normals[step, factor], real(drivers[driver, factor])
                for p in range(total.size if loading else 0):
                    total[p] += loading * z[p]


def correlated(drivers: Matrix, normals: RealCube, by_driver: bool) -> RealCube:
    """The correlated normals [step, driver, path].

    If they are laid out `by_driver`, an asset's kernel can take its rows without a copy.
    """
    steps, factors, count = normals.shape
    rows = aligned_empty((steps * len(drivers), count), normals.dtype)
    shocks = (
        rows.reshape(len(drivers), steps, count).transpose(1, 0, 2)
        if by_driver
        else rows.reshape(steps, len(drivers), count)
    )
    if factors > _FEW_FACTORS:
        np.matmul(drivers.astype(normals.dtype), normals, out=shocks)
    else:
        step_rows, driver_rows = (1, steps) if by_driver else (len(drivers), 1)
        _add_up(rows, step_rows, driver_rows, drivers, np.ascontiguousarray(normals))
    return shocks


def _asset_diffusion(asset: AssetModel, stepping: Stepping) -> Diffusion:
    """The asset's kernel, with a quanto's drag laid over it where that drag is random and not in the carry."""
    diffusion, drag = asset.diffusion(stepping), asset.quanto_drag
    if not (asset.traits.has_random_drift and drag and stepping.is_risk_neutral):
        return diffusion
    if asset.traits.is_scale_free:
        return with_drag_after(diffusion, stepping, drag)
    return with_drag_within(diffusion, stepping, drag, asset.drag_loadings)


def _with_random_rate(diffusion: Diffusion, assets: Sequence[AssetModel]) -> Diffusion:
    """Lay a random rate's growth over returns that are free of the spot's level. Other kernels add it themselves."""
    earning = [place for place, asset in enumerate(assets) if asset.earns_random_rate and asset.traits.is_scale_free]

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        diffused = diffusion(normals, extras, start, steps)
        if start.excess_growth is not None:
            growth = np.cumsum(start.excess_growth, axis=0)
            for place in earning:
                diffused.logs[1:, place] += growth
        return diffused

    return diffuse if earning else diffusion


def _kernels(model: Model, stepping: Stepping) -> list[tuple[slice, Diffusion]]:
    """Each kernel with the assets that it steps: a run of lognormal ones, or any other asset alone."""
    assets, kernels = model.asset_models, []
    for _, run in groupby(range(len(assets)), lambda a: isinstance(assets[a], LognormalDiffusion) or -a - 1):
        members = list(run)
        first, columns = assets[members[0]], slice(members[0], members[-1] + 1)
        run_stepping = replace(
            stepping,
            scheme=first.traits.scheme_for(stepping.scheme),
            wants=stepping.wants if len(members) == len(assets) else replace(stepping.wants, spots=False),
            carry=stepping.carry[:, columns].copy(),
            drops=stepping.drops[:, columns].copy(),
        )
        lognormal = (asset for asset in assets[columns] if isinstance(asset, LognormalDiffusion))
        if len(members) == 1:
            diffusion = _asset_diffusion(first, run_stepping)
        else:
            variances = np.stack([asset.diffused_variance(stepping.grid.times) for asset in lognormal], axis=1)
            diffusion = lognormal_diffusion(run_stepping, variances)
        kernels.append((columns, _with_random_rate(diffusion, assets[columns])))
    return kernels


def joint_diffusion(model: Model, stepping: Stepping) -> Diffusion:
    """One function that steps all the model's assets, from the normals of its independent factors."""
    assets = model.asset_models
    if len(assets) == 1:
        asset_diffusion, count = (
            _with_random_rate(_asset_diffusion(assets[0], stepping), assets),
            assets[0].driver_loadings.size,
        )
        return (
            (lambda normals, *others: asset_diffusion(normals[:, :count].copy(), *others))
            if model.random_rates
            else asset_diffusion
        )
    drivers, kernels = drivers_of(model), _kernels(model, stepping)
    if len(kernels) == 1 and not model.path_quantos:
        return lambda normals, *others: kernels[0][1](correlated(drivers, normals, by_driver=False), *others)
    sizes = [(asset.driver_loadings.size, asset.traits.extra_normals, isinstance(asset, HasState)) for asset in assets]
    drags = (
        PathDrags(model, stepping.grid, stepping.scheme) if model.path_quantos and stepping.is_risk_neutral else None
    )
    offsets = np.vstack([np.zeros(3, int), np.cumsum(sizes, axis=0)])

    def diffuse(normals: Cube, extras: Matrix, start: Start, steps: slice) -> Diffused:
        shocks, parts = correlated(drivers, normals, by_driver=True), []
        if drags:
            drags.shift(shocks, start, steps)
        for columns, diffusion in kernels:
            driver_rows, extra_rows, state_rows = map(slice, offsets[columns.start], offsets[columns.stop])
            kernel_states = None if start.states is None else start.states[state_rows]
            kernel_start = Start(start.logs[columns], kernel_states, excess_growth=start.excess_growth)
            parts.append(
                diffusion(np.ascontiguousarray(shocks[:, driver_rows]), extras[extra_rows], kernel_start, steps)
            )
        states = [part.states for part in parts if part.states is not None]
        groups, variances = [part.logs for part in parts], unknown_variances(len(parts[0].logs) - 1, len(assets))
        if stepping.wants.bridges or stepping.wants.midpoints:
            variances = np.hstack([np.broadcast_to(part.variances, part.logs[1:].shape) for part in parts])
        # A reverse pass takes the shocks as they were drawn.
        kept, all_states = None if drags else shocks, np.vstack(states) if states else None
        return Diffused(groups[0][:0], variances, states=all_states, shocks=kept, groups=groups)

    return diffuse
