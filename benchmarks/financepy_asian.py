"""Prints FinancePy's path-steps a second on the 60-fixing Asian, twins counted. Runs in FinancePy's own environment."""

from financepy.models.equity_asian_option_mc import equity_asian_value_mc_fast_numba as value
from financepy.utils.global_types import OptionTypes
from timing import best_of

PAIRS, FIXINGS = 100_000, 60

terms = (0.0, 1.0, 1.0, 100.0, FIXINGS, OptionTypes.EUROPEAN_CALL.value, 100.0, 0.05, 0.0, 0.2, PAIRS, 1, 0.0)
seconds, price = best_of(6, lambda: value(*terms))
assert abs(price - 5.84) < 0.2, price
print(2 * PAIRS * FIXINGS / seconds)
