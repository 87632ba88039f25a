"""The validation sweep: `make validate`, or a part of it with `make validate ARGS="--draws 500 --family heston"`."""

import argparse
import json
import math
import os
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

from benchmarks.report import figure, table

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from tests.validation import choice_draws, desk_draws, hybrids, judging, slopes, solutions, spread
from tests.validation.chance import Chance
from tests.validation.draws import CONTRACTS, GREEKS, MODELS, draw
from tests.validation.market_draws import VARIATIONS, varied
from tests.validation.mesh import TooNarrowError
from tests.validation.method_draws import with_other_methods
from tests.validation.references import reference
from tests.validation.script_draws import as_script, is_scripted, is_watched

_WATCHED = "lows and highs"
FAMILIES = [
    *dict.fromkeys([*CONTRACTS, *choice_draws.KINDS]),
    "script",
    _WATCHED,
    *MODELS,
    *VARIATIONS,
    *desk_draws.KINDS,
    *hybrids.KINDS,
]
HEADINGS = ["family", "draws", "prices judged", "intervals held", "worst miss, half-widths"]
HEADINGS += ["Greeks judged", "beyond 4 errors", "out of time", "raised"]
# A run that seems this much late is timed again, since a process's first use of a kernel compiles or loads it.
SUSPECT_OVERRUN = 1.0
# The spread of so many seeds is itself good to about a quarter.
SEEDS_FOR_SPREAD = 8
# A note and a hybrid model get so many times the seconds of the other draws.
NOTE_TIME, HYBRID_TIME = 4, 2
_OTHERS = "all but american"


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2_000, help="how many, counted before --family")
    parser.add_argument("--sensitivities", type=int, default=600, help="draws of those, unless there is a --family")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=2.0, help="max_seconds of each request")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--family", action="append", default=[], choices=FAMILIES, help="twice for a single cell")
    parser.add_argument("--methods", action="store_true", help="choose methods at random too")
    parser.add_argument("--choices", action="store_true", help="draw scripts with exercise() or call() instead")
    parser.add_argument("--notes", type=int, default=40, help="draws of worst-of notes on smiles, in mid-life")
    parser.add_argument("--hybrids", type=int, default=200, help="draws with a leverage or with random rates")
    parser.add_argument("--solutions", type=int, default=200, help="draws that are solved for one of their numbers")
    parser.add_argument("--spreads", type=int, default=100, help="ordinary draws that are repeated on other seeds")
    parser.add_argument("--references-only", action="store_true", help="fill the cache and price nothing")
    parser.add_argument("--out", help="a file to add one JSON line a draw to")
    return parser.parse_args()


def _families(options, index):
    if options.choices:
        body = choice_draws.draw(options.seed, index)
        return {body["contract"]["type"], body["model"]["type"]}
    body = draw(options.seed, index)
    scripted = ["script", *[_WATCHED] * is_watched(body["contract"])] * is_scripted(body, options.seed, index)
    kinds = {body["contract"]["type"], body["model"]["type"], *scripted}
    return kinds | varied(body, options.seed, index)[0]


def _requests(options, index):
    """The one that is sent, and the one that its reference is for."""
    if options.choices:
        body = choice_draws.draw(options.seed, index, options.seconds)
        return body | {"contract": choice_draws.as_sent(body["contract"])}, body
    body, simpler = varied(draw(options.seed, index, options.seconds), options.seed, index)[1]()
    return as_script(body) if is_scripted(body, options.seed, index) else body, simpler


def _run(options, index):
    body, simpler = _requests(options, index)
    try:
        references = reference(simpler)
    except TooNarrowError:  # it is then priced but not judged
        references = {"price": {"value": 0.0, "precision": math.inf}}
    if options.references_only:
        return {"draw": index, "request": body, "reference": references}
    bodies = with_other_methods(body, options.seed, index) if options.methods else [body]
    record = {"draw": index, "families": sorted(_families(options, index))} | judging.first_accepted(bodies, references)
    if not record["raised"] and record["seconds"] > options.seconds + SUSPECT_OVERRUN:
        again = judging.trial(record["request"], references)
        record["seconds"] = min(record["seconds"], again["seconds"])
    return record


def _run_note(options, index):
    body, simpler = desk_draws.draw(options.seed, index, NOTE_TIME * options.seconds)
    families = sorted(desk_draws.families(options.seed, index))
    return {"draw": index, "families": families} | judging.trial(body, reference(simpler))


def _run_hybrid(options, index):
    named = {"draw": index, "families": sorted(hybrids.families(options.seed, index))}
    try:
        return named | judging.trial(*hybrids.draw(options.seed, index, HYBRID_TIME * options.seconds))
    except TooNarrowError:
        return None


def _spread_of(record):
    ratios = spread.ratios(record["request"], record["result"], record["reference"], SEEDS_FOR_SPREAD)
    return {"draw": record["draw"], "families": record["families"], "ratios": ratios}


def _sweep(options, run, indices):
    records = []
    with ExitStack() as stack:
        out = stack.enter_context(open(options.out or os.devnull, "a"))
        each = stack.enter_context(ProcessPoolExecutor(options.workers)).map if options.workers > 1 else map
        for record in each(run, indices):
            print(json.dumps(record), file=out, flush=True)
            records.append(record)
            if len(records) % 100 == 0:
                print(f"{len(records)} of {len(indices)}", file=sys.stderr)
    return records


def _row(name, records):
    misses = [miss for record in records if (miss := record["verdicts"]["price"]) is not None]
    stops = [record["result"]["diagnostics"]["stopped_by"] for record in records if record["result"]]
    return (
        name,
        len(records),
        len(misses),
        f"{sum(miss <= 1 for miss in misses) / len(misses):.1%}" if misses else "",
        figure(max(misses)) if misses else "",
        sum(len(record["verdicts"]["greeks"]) for record in records),
        sum(len(judging.greeks_beyond(record)) for record in records),
        f"{stops.count('max_seconds') / len(records):.0%}",
        len(records) - len(stops),
    )


def report(records, seed, seconds):
    groups = {name: [r for r in records if name in r["families"]] for name in FAMILIES}
    rows = [_row(name, group) for name, group in (groups | {"all": records}).items() if group]
    table(f"Validation, seed {seed}, {seconds:g} s a request", HEADINGS, rows)
    # A request that is refused for want of time is sent again with more.
    allowed = [(own, own["result"]["diagnostics"]["method"]["max_seconds"]) for own in records if own["result"]]
    overrun, number = max(((own["seconds"] - most, own["draw"]) for own, most in allowed), default=(0, 0))
    print(f"\nWorst overrun of max_seconds: {max(overrun, 0):.2f} s (draw {number}).")
    for record in records:
        if faults := judging.faults(record):
            print(f"\nDraw {record['draw']}: {'; '.join(faults)}\n\n    {json.dumps(record['request'])}")


def _others(record):
    """An American's error is mostly its bracket, which is the same on every seed."""
    return [] if "american" in record["families"] else [_OTHERS]


def report_spreads(records, seed):
    figures = [
        ({name.partition("[")[0], *record["families"], "all", *_others(record)}, ratio)
        for record in records
        for name, ratio in record["ratios"].items()
    ]
    groups = {
        name: [ratio for names, ratio in figures if name in names]
        for name in ("price", *GREEKS, *FAMILIES, _OTHERS, "all")
    }

    def summary(ratios):
        return figure(statistics.median(ratios)), f"{sum(ratio > spread.WIDE for ratio in ratios) / len(ratios):.1%}"

    rows = [
        (name, len(pairs), *(cell for ratios in zip(*pairs, strict=True) for cell in summary(ratios)))
        for name, pairs in groups.items()
        if pairs
    ]
    headings = ["family", "figures", "over the spread: median", "over 4", "over the real error: median", "over 4"]
    table(f"Width of the stated errors, seed {seed}", headings, rows)
    return spread.passes([over_real_error for _, over_real_error in groups["all"]])


def report_sensitivities(records, seed):
    judged, rows = [own for record in records for own in record["figures"] if own["miss"] is not None], []
    by_place = ({own["families"][place] for own in judged} for place in (0, 1, 2, -1))
    for name in (*dict.fromkeys(name for names in by_place for name in sorted(names)), "all"):
        group = [own for own in judged if name in (*own["families"], "all")]
        misses = [own["miss"] for own in group]
        shares = [own["standard_error"] / abs(own["value"]) for own in group if abs(own["value"]) > own["precision"]]
        within = f"{sum(miss <= 2 for miss in misses) / len(misses):.1%}"
        rows.append(
            (name, len(misses), within, sum(miss > 4 for miss in misses), f"{statistics.median(shares or [0]):.2%}")
        )
    table(f"Sensitivities, seed {seed}", ["family", "judged", "within 2 errors", "beyond 4", "median error"], rows)
    for record in records:
        faults = [f"raised {record['raised']}"] if record["raised"] else []
        for own in (own for own in record["figures"] if (own["miss"] or 0) > judging.MOST_ERRORS):
            ours = f"{own['input']} by {own['method']} {own['estimate']:.6g} ± {own['standard_error']:.2g}"
            faults.append(f"{ours} is {own['miss']:.3g} errors from {own['value']:.6g}")
        if faults:
            print(f"\nSensitivity draw {record['draw']}: {'; '.join(faults)}\n\n    {json.dumps(record['request'])}")


def report_solutions(records, seed):
    rows = []
    for name in (*sorted({name for record in records for name in record["families"]}), "all"):
        group = [record for record in records if name in (*record["families"], "all")]
        if misses := [record["miss"] for record in group if record["miss"] is not None]:
            held, raised = sum(miss <= 1 for miss in misses) / len(misses), sum(bool(own["raised"]) for own in group)
            rows.append((name, len(misses), f"{held:.1%}", figure(max(misses)), raised))
    table(
        f"Solutions, seed {seed}", ["solved for", "judged", "intervals held", "worst miss, half-widths", "raised"], rows
    )
    for record in records:
        if record["raised"] or (record["miss"] or 0) > judging.MOST_HALF_WIDTHS:
            fault = record["raised"] or f"{record['result']['solution']} is {record['miss']:.3g} from {record['root']}"
            print(f"\nSolution draw {record['draw']}: {fault}\n\n    {json.dumps(record['request'])}")


def main():
    options, started = _options(), time.perf_counter()
    indices = [index for index in range(options.draws) if set(options.family) <= _families(options, index)]
    if options.draws and not indices:
        sys.exit("No draw is of that family.")
    records = _sweep(options, partial(_run, options), indices)
    if options.references_only:
        print(f"{len(records)} references in {time.perf_counter() - started:.0f} s.")
        return
    if records:
        report(records, options.seed, options.seconds)
    is_whole = not (options.family or options.methods or options.choices)
    if notes := _sweep(options, partial(_run_note, options), range(options.notes * is_whole)):
        report(notes, options.seed, NOTE_TIME * options.seconds)
    if mixed := [*filter(None, _sweep(options, partial(_run_hybrid, options), range(options.hybrids * is_whole)))]:
        report(mixed, options.seed, HYBRID_TIME * options.seconds)
    ordinary = [own for own in records if own["result"] and not Chance(options.seed, own["draw"]).is_harsh]
    spreads = _sweep(options, _spread_of, ordinary[: options.spreads * is_whole])
    are_sharp = not spreads or report_spreads(spreads, options.seed)
    count = 0 if options.family or options.methods else options.sensitivities
    trial = partial(slopes.trial, options.seed, seconds=options.seconds, choices=options.choices)
    if sensitivities := _sweep(options, trial, range(count)):
        report_sensitivities(sensitivities, options.seed)
    trial = partial(solutions.trial, options.seed, seconds=2 * options.seconds)
    if solved := _sweep(options, trial, range(options.solutions * is_whole)):
        report_solutions(solved, options.seed)
    are_true = judging.passes(records + notes + mixed) and slopes.passes(sensitivities) and solutions.passes(solved)
    sys.exit(0 if are_true and are_sharp else 1)


if __name__ == "__main__":
    main()
