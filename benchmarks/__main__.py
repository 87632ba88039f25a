"""`make bench` runs every part; `make bench ARGS="peers latency"` runs those named."""

import sys
import tempfile
from pathlib import Path

from benchmarks import (
    against_peers,
    beside_ore,
    book_day,
    books,
    chains,
    everyday,
    exercise,
    hybrids,
    latency,
    levels,
    scaling,
    scripts,
    surfaces,
    vectorisation,
)
from tests.support.service import Service

with tempfile.TemporaryDirectory() as scratch:
    folder = Path(scratch)
    with Service(folder / "one", workers=1, wait_seconds=100) as one, Service(folder / "two", wait_seconds=100) as two:
        parts = {
            "peers": lambda: against_peers.time_to_tolerance(one),
            "steps": lambda: against_peers.path_steps(one),
            "everyday": lambda: everyday.to_tolerance(two),
            "deadlines": lambda: everyday.deadlines(two),
            "latency": lambda: latency.small_requests(two),
            "start": lambda: latency.start_up(folder),
            "workers": lambda: scaling.two_workers(one, two),
            "growth": lambda: scaling.growth(one),
            "greeks": lambda: scaling.greeks(one),
            "portfolio": lambda: scaling.portfolios(two),
            "books": lambda: (books.beside_single_trades(two), books.growth(two)),
            "day": lambda: book_day.day(two),
            "levels": lambda: levels.cost_by_tolerance(two),
            "brackets": lambda: (exercise.brackets(two), exercise.many_assets(two), exercise.scripts(two)),
            "exercise": lambda: exercise.comparisons(two),
            "surfaces": surfaces.fits,
            "hybrids": lambda: (hybrids.leverage_fits(), hybrids.note_under_each_model(two)),
            "chains": lambda: chains.fits(two),
            "solutions": lambda: scripts.solutions(two),
            "notes": lambda: scripts.real_notes(two),
            "hedges": lambda: scripts.greeks_of_notes(two),
            "worst-of-note": lambda: scripts.beside_dal(one),
            "ore": lambda: beside_ore.beside_ore(one),
            "scripts": lambda: scripts.growth(one),
            "sensitivities": lambda: (scripts.sensitivities(one), scripts.greeks_by_adjoint(one)),
            "vectors": vectorisation.kernels,
        }
        if unknown := set(sys.argv[1:]) - set(parts):
            sys.exit(f"No such part: {', '.join(unknown)}. There are: {', '.join(parts)}.")
        for name in sys.argv[1:] or parts:
            parts[name]()
