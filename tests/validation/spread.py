"""How wide the error bars are: each figure's stated standard error over its spread across seeds, and its real error.

The spread leaves out a bias that all seeds share, such as an American option's dates, which the stated error must hold.
So the real error is the root mean square miss from the reference, wherever that is proven to exceed the spread.
"""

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


def _proven_miss(name, estimates, references):
    """The root mean square of what the reference's own precision cannot explain. It is 0 without a reference."""
    greek, *entry = name.replace("]", "").split("[")
    if greek not in references:
        return 0.0
    value, precision = (np.array(references[greek][part])[tuple(map(int, entry))] for part in ("value", "precision"))
    return np.sqrt(np.mean(np.maximum(abs(estimates - value) - precision, 0.0) ** 2))


def ratios_of(results, references):
    """By figure: its stated error over its spread, and over its real error. Negligible errors are left out."""
    by_seed, ratios = [_figures(result) for result in results], {}
    for name in by_seed[0]:
        estimates, errors = np.array([figures[name] for figures in by_seed]).T
        if (stated := np.sqrt(np.mean(errors**2))) > NEGLIGIBLE * abs(estimates.mean()):
            spread = max(estimates.std(ddof=1), 1e-9 * stated)
            ratios[name] = (
                float(stated / spread),
                float(stated / max(spread, _proven_miss(name, estimates, references))),
            )
    return ratios


def ratios(body, first_result, references, seeds):
    """The request has been priced once, on the first of so many seeds."""
    others = (body | {"method": body["method"] | {"seed": body["method"]["seed"] + k}} for k in range(1, seeds))
    return ratios_of([first_result, *map(judging.priced, others)], references)


def passes(all_ratios):
    return not all_ratios or (
        np.median(all_ratios) <= MOST_MEDIAN and np.mean(np.greater(all_ratios, WIDE)) <= MOST_WIDE
    )
