"""Fitting control variates to a pilot's samples, without being taken in by a small one."""

import numpy as np

from pricing.arrays import Matrix, Vector
from pricing.estimation.unseen import DOUBTFUL_SIZE
from pricing.sampling.nets import REPLICATES

# A relative variation, or an unexplained share of variance, below this is only rounding.
_ROUNDING = 1e-11
# A control may miss its known mean by this many standard errors.
_MOST_MISS = 4
_FEWEST_PATHS = 4
# A fit that leaves less than this share of the variance must leave it on more than a few paths.
_CLOSE_FIT = 1e-3
# A fit that leaves more than this share of the variance gains little for its cost, and does not follow the paths that
# matter.
_POOR_FIT = 0.5
# The fit to single paths has this weight beside the fit to the 64 replicates, which alone are too few for several β.
_STEADYING = 0.05


def _effective_size(squares: Matrix) -> Vector:
    return np.asarray(squares.sum(axis=-1) ** 2 / ((squares * squares).sum(axis=-1) + 1e-300))


def fit_controls(samples: Vector, controls: Matrix, sizes: Vector, quasi_random: bool) -> tuple[Vector, Vector]:
    """Return each control's β and its correlation with the samples. A mere copy of the samples gets no β.

    The controls have a mean of 0, and are made of terms of these `sizes`.
    """
    centred = np.vstack([samples, controls])
    centred -= centred.mean(axis=1, keepdims=True)
    norms = np.sqrt(np.einsum("cp,cp->c", centred, centred))
    usable = norms > _ROUNDING * np.sqrt(samples.size) * np.concatenate([abs(samples[:1]), sizes])
    # A control that misses its own known mean, or any row that rests on a few paths, has a tail not yet seen.
    usable[1:] &= abs(controls.sum(axis=1)) < _MOST_MISS * norms[1:]
    usable &= _effective_size(centred**2) > _FEWEST_PATHS
    centred /= np.where(usable, norms, np.inf)[:, None]
    gram, betas = centred @ centred.T, np.zeros(len(controls))
    kept = 1 + np.flatnonzero(usable[1:] & (abs(gram[0, 1:]) < 1 - _ROUNDING))
    if not usable[0] or not kept.size:
        return betas, gram[0, 1:]

    def slopes_by(products: Matrix) -> Vector:
        return np.linalg.lstsq(products[np.ix_(kept, kept)], products[0, kept], rcond=1e-10)[0]

    slopes = slopes_by(gram)
    squares = (centred[0] - slopes @ centred[kept]) ** 2
    left, size = squares.sum(), _effective_size(squares)
    # If all but a few paths fit, as deep in the money, the next sample may have none that do not.
    if left <= _ROUNDING or (left <= _CLOSE_FIT and size <= _FEWEST_PATHS):
        return betas, gram[0, 1:]
    # β fitted to a few paths is noise. In a run without such paths, it would hide that the payoff never varied.
    if left > _POOR_FIT and size < DOUBTFUL_SIZE:
        return betas, gram[0, 1:]
    if quasi_random and size > DOUBTFUL_SIZE:  # what matters then is the error of a replicate
        replicates = centred.reshape(len(centred), -1, REPLICATES).sum(axis=1)
        products = replicates @ replicates.T
        slopes = slopes_by(products + _STEADYING * gram * products[0, 0])
    betas[kept - 1] = slopes * norms[0] / norms[kept]
    return betas, gram[0, 1:]
