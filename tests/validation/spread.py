"""How wide the error bars are: each figure's stated standard error over its real spread across seeds."""

import numpy as np

from tests.validation import judging

# A wide error bar costs time, or makes a figure useless. It does neither if it is below this share of the value, which
# is a tenth of the price's default tolerance.
NEGLIGIBLE = 1e-4
MOST_MEDIAN, WIDE, MOST_WIDE = 1.5, 4.0, 0.05


def _figures(result):
    """By name: the estimate and the standard error. A gamma matrix is symmetric, and each pair counts once."""
    found = {"price": (result["estimate"], result["standard_error"])}
    for name, greek in result.get("greeks", {}).items():
        estimates, errors = np.array(greek["estimate"]), np.array(greek["standard_error"])
        entries = (entry for entry in np.ndindex(estimates.shape) if list(entry) == sorted(entry))
        found |= {name + "".join(f"[{i}]" for i in entry): (estimates[entry], errors[entry]) for entry in entries}
    return found


def ratios_of(results):
    """From the results of one request on several seeds. Figures whose error is negligible are left out."""
    by_seed, ratios = [_figures(result) for result in results], {}
    for name in by_seed[0]:
        estimates, errors = np.array([figures[name] for figures in by_seed]).T
        if (stated := np.sqrt(np.mean(errors**2))) > NEGLIGIBLE * abs(estimates.mean()):
            ratios[name] = float(stated / max(estimates.std(ddof=1), 1e-9 * stated))
    return ratios


def ratios(body, first_result, seeds):
    """The request has been priced once, on the first of so many seeds."""
    others = (body | {"method": body["method"] | {"seed": body["method"]["seed"] + k}} for k in range(1, seeds))
    return ratios_of([first_result, *map(judging.priced, others)])


def passes(all_ratios):
    return not all_ratios or (
        np.median(all_ratios) <= MOST_MEDIAN and np.mean(np.greater(all_ratios, WIDE)) <= MOST_WIDE
    )
