"""Answering a request in the command line's own process."""

import json
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

_TELLING_FIELDS = {"trades": "portfolio", "severity": "loss", "contract": "price", "quotes": "calibrate"}
# One wrong letter in six leaves a likeness of 0.83, and no other field of a request comes as close to one of these.
_LIKENESS_OF_A_TYPO = 0.75


def kind_of(body: Any) -> str:
    """The route that a body is meant for. A misspelt field counts, so that its own route can point out the typo."""
    names = [name.lower() for name in body] if isinstance(body, dict) else []
    exact = [kind for field, kind in _TELLING_FIELDS.items() if field in names]
    near = [kind for field, kind in _TELLING_FIELDS.items() if get_close_matches(field, names, 1, _LIKENESS_OF_A_TYPO)]
    return [*exact, *near, "price"][0]


def answer(kind: Any, body: Any, on_progress: Callable[[float], None]) -> dict[str, Any]:
    from pricing.estimation.run import Run
    from pricing.jit import compile_kernels, one_blas_thread  # slow to import, and a remote price needs none of it
    from service.work import compute, read

    work = read(kind, body)
    if kind != "replay":
        compile_kernels()  # before the run's clock starts
    with one_blas_thread():
        return json.loads(compute(work, Run(pulse=lambda run: on_progress(run.progress.fraction))))
