"""What has been fitted to moved markets, in the form in which it travels to workers."""

from pricing.market.leverage.fit import Leverage
from pricing.market.local_fit import Fit

Fits = dict[str, Fit | Leverage]
"""The fits and leverages, by the keys of their markets."""
