"""A result against its reference. Every miss is counted after the reference's own precision."""

import re
import time

import numpy as np

import pricing
from tests.validation.references import size

# A reference must be as good as the default tolerance: this share of the price, or the next of the contract's size.
PRICE_PRECISION, LEAST_PRICE_PRECISION = 1e-3, 1e-6
GREEK_PRECISION = 5e-3
# Both are about four standard deviations, which honest normal errors pass 9,999 times in 10,000.
MOST_HALF_WIDTHS, MOST_ERRORS = 2.0, 4.0
# Errors are themselves estimates, from few replicates of skewed samples, so their tails are fatter than normal.
MOST_GREEKS_BEYOND = 0.003


def in_units(miss, unit):
    if miss <= 0:
        return 0.0
    # A result that is not a number, or that misses with no error at all, is as bad as can be.
    return miss / unit if unit > 0 and np.isfinite(miss) else np.inf


def price_miss(body, result, reference):
    """In reaches of the interval on the reference's side, so that it held if this is at most 1. None if not judged."""
    value, precision = reference["value"], reference["precision"]
    least = LEAST_PRICE_PRECISION * size(body["contract"], body["model"])
    if not precision <= max(PRICE_PRECISION * abs(value), least):
        return None
    estimate = result["estimate"]
    end = result["confidence_interval"]["upper" if value > estimate else "lower"]
    return in_units(abs(value - estimate) - precision, abs(end - estimate))


def greek_misses(result, references):
    """In standard errors, for each Greek, or each entry of one, whose reference is good or beats our error."""
    misses = {}
    for name in sorted(references.keys() - {"price"}):
        value, precision = (np.array(references[name][part]) for part in ("value", "precision"))
        estimate, error = (np.array(result["greeks"][name][part]) for part in ("estimate", "standard_error"))
        for entry in np.ndindex(value.shape):
            # A gamma matrix is symmetric, and each pair counts once.
            if list(entry) == sorted(entry) and precision[entry] <= max(
                GREEK_PRECISION * abs(value[entry]), error[entry] / 2
            ):
                miss = abs(estimate[entry] - value[entry]) - precision[entry]
                misses[name + "".join(f"[{i}]" for i in entry)] = float(in_units(miss, error[entry]))
    return misses


def priced(body):
    """A request that is refused as too slow for its time is judged in the time that the refusal advises."""
    try:
        return pricing.price(body)
    except pricing.RequestError as error:
        if error.errors[0].pointer != "/method/max_seconds":
            raise
        seconds = int(re.search(r"Allow (\d+)", error.errors[0].detail)[1])
    return pricing.price(body | {"method": body["method"] | {"max_seconds": seconds}})


def trial(body, references):
    """Prices the request, and returns all there is to know about it."""
    record = {"request": body, "reference": references, "result": None, "raised": None}
    verdicts, started = {"price": None, "greeks": {}}, time.perf_counter()
    try:
        record["result"] = result = priced(body)
    except Exception as error:
        record["raised"] = repr(error)
    else:
        verdicts = {"price": price_miss(body, result, references["price"]), "greeks": greek_misses(result, references)}
    return record | {"seconds": time.perf_counter() - started, "verdicts": verdicts}


def first_accepted(bodies, references):
    """The trial of the first request whose method is not refused, or else of the last."""
    for body in bodies:
        record = trial(body, references)
        if not (record["raised"] or "").startswith("RequestError(Fault(pointer='/method"):
            break
    return record


def greeks_beyond(record):
    return {name: miss for name, miss in record["verdicts"]["greeks"].items() if miss > MOST_ERRORS}


def price_fails(record):
    return bool(record["raised"]) or (record["verdicts"]["price"] or 0.0) > MOST_HALF_WIDTHS


def faults(record):
    """In words; none if the draw passed."""
    if record["raised"]:
        return [f"raised {record['raised']}"]
    found, result, references = [], record["result"], record["reference"]
    if price_fails(record):
        interval, miss = result["confidence_interval"], record["verdicts"]["price"]
        ours = f"{result['estimate']:.7g} in [{interval['lower']:.7g}, {interval['upper']:.7g}]"
        found.append(f"price {ours} is {miss:.3g} half-widths from {references['price']['value']:.7g}")
    for label, miss in greeks_beyond(record).items():
        name = label.partition("[")[0]
        ours = f"{result['greeks'][name]['estimate']} ± {result['greeks'][name]['standard_error']}"
        found.append(f"{label} {ours} is {miss:.3g} errors from {references[name]['value']}")
    return found


def passes(records):
    judged = sum(len(record["verdicts"]["greeks"]) for record in records)
    beyond = sum(len(greeks_beyond(record)) for record in records)
    return not any(map(price_fails, records)) and beyond <= MOST_GREEKS_BEYOND * judged
