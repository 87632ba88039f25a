"""The full coverage study: `make coverage-study`, or with fewer seeds `make coverage-study ARGS=200`."""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.report import table

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks import far_terms
from tests.support import coverage as study
from tests.support.requests import GREEKS


def _family_row(seeds, name, case):
    # Slower samplings get a looser tolerance, so that every run stops after a few rounds.
    methods = [
        {"sampling": sampling} | ({} if sampling == "auto" else {"rel_tolerance": 5e-3}) for sampling in study.SAMPLINGS
    ]
    methods += [{"sampling": sampling, "variance_reduction": [], "paths": 4_096} for sampling in ("sobol", "pseudo")]
    return name, *(f"{study.coverage(*case, seeds, **method)[0]:.1%}" for method in methods)


def _biased_row(seeds, name, case):
    held, width = study.coverage(*case, seeds)
    return name, f"{held:.1%}", f"{width:.3%}"


def _greek_row(seeds, name, case):
    return name, *(f"{held:.1%}" for held in study.greek_coverage(*case, seeds).values())


def main(seeds=1_000):
    with ProcessPoolExecutor() as pool:
        for title, headings, row, cases in (
            ("By sampling", [*study.SAMPLINGS, "plain sobol", "plain pseudo"], _family_row, study.families()),
            ("With a bias or a gap", ["held", "half-width"], _biased_row, study.biased()),
            ("Greeks within two standard errors", GREEKS, _greek_row, study.with_greeks()),
            ("Terms that few paths meet", far_terms.HEADINGS, far_terms.row, far_terms.CASES),
        ):
            table(title, ["case", *headings], pool.map(partial(row, seeds), cases, cases.values()))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
