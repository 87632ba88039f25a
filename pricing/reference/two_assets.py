"""Exchange options (Margrabe, 1978) and options on the better or worse of two assets (Stulz, 1982)."""

import math

import numpy as np

from pricing.contracts.european import European
from pricing.models.base import Model
from pricing.reference.normal import bivariate_cdf, exchange


def european(contract: European, model: Model, today: float) -> float | None:
    """Price an exchange option, or an option on the better or worse of two lognormal assets. Else return None."""
    if not model.traits.is_lognormal or model.spots.size != 2:
        return None
    times = np.array(
        [today, *sorted(t for t in model.breakpoints(continuous=False) if today < t < contract.expiry), contract.expiry]
    )
    by_step = np.sqrt(np.maximum(np.diff(model.total_variance(times), axis=0), 0.0))
    covariance = model.correlation_matrix * (by_step.T @ by_step)
    forwards = (
        contract.written_on.scales(2) * model.spots * np.exp(np.diff(model.log_growth(times), axis=0).sum(axis=0))
    )
    discount, ratio_variance = (
        math.exp(np.diff(model.log_discount(times) + contract.log_funding(times)).sum()),
        covariance.trace() - 2 * covariance[0, 1],
    )
    if contract.written_on.type == "basket":
        received, given = sorted(contract.sign * forwards, reverse=True)
        is_exchange = contract.strike == 0 and received > 0 > given
        return discount * exchange(received, -given, ratio_variance) if is_exchange else None
    if min(ratio_variance, contract.strike, *np.diag(covariance)) <= 1e-14:
        return None
    sign, best, value = contract.sign, 1.0 if contract.written_on.type == "max" else -1.0, 0.0
    for leader, other in ((0, 1), (1, 0)):  # The leader is the asset that is in the money and in the lead.
        variance, shared = covariance[leader, leader], covariance[leader, leader] - covariance[0, 1]
        above = (math.log(forwards[leader] / contract.strike) + 0.5 * variance) / math.sqrt(variance)
        ahead = (math.log(forwards[leader] / forwards[other]) + 0.5 * ratio_variance) / math.sqrt(ratio_variance)
        rho = sign * best * shared / math.sqrt(variance * ratio_variance)
        value += forwards[leader] * bivariate_cdf(sign * above, best * ahead, rho)
        in_cash = sign * (above - math.sqrt(variance)), best * (ahead - shared / math.sqrt(ratio_variance))
        value -= contract.strike * bivariate_cdf(*in_cash, rho)
    return sign * discount * value
