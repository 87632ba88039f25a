"""Answers as tables for a terminal."""

import json
import math
from collections.abc import Iterator
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

Row = tuple[Any, ...]
_MOST_FLOWS, _MOST_SENSITIVITIES = 40, 60


def plain(value: Any) -> Text:
    """Callers' text stays text: neither markup nor a terminal's control codes."""
    return Text("".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(value)))


def _rounded(value: float | None, error: float | None) -> str:
    """To the second digit of the error."""
    if value is None:
        return "unbounded"
    return f"{value:.{min(max(1 - math.floor(math.log10(error)), 0), 14)}f}" if error else f"{value:.10g}"


def _pair(estimate: dict[str, Any]) -> tuple[str, str]:
    error = estimate["standard_error"]
    return _rounded(estimate["estimate"], error), "" if error is None else f"{error:.2g}"


def _interval(answer: dict[str, Any]) -> Row:
    ends = answer["confidence_interval"]
    width = ends["upper"] and (ends["upper"] - ends["lower"]) / 4
    return f"{ends['level'] * 100:g}% interval", f"{_rounded(ends['lower'], width)} to {_rounded(ends['upper'], width)}"


def _basis_points(volatility: float) -> str:
    return f"{1e4 * volatility:.1f} bp"


def _greek_rows(name: str, estimate: Any, error: Any) -> Iterator[Row]:
    if isinstance(estimate, list):
        for index, pair in enumerate(zip(estimate, error, strict=True)):
            yield from _greek_rows(f"{name}[{index}]", *pair)
    else:
        yield name, *_pair({"estimate": estimate, "standard_error": error})


def _value_rows(name: str, answer: dict[str, Any]) -> Iterator[Row]:
    yield name, *_pair(answer)
    yield _interval(answer)
    for side, bound in answer.get("bounds", {}).items():
        yield f"{side} bound", *_pair(bound)
    for greek_name, greek in answer.get("greeks", {}).items():
        yield from _greek_rows(greek_name, greek["estimate"], greek["standard_error"])
    for own in (found := answer.get("sensitivities", []))[:_MOST_SENSITIVITIES]:
        yield own["input"], *_pair(own)
    if len(found) > _MOST_SENSITIVITIES:
        yield f"{len(found) - _MOST_SENSITIVITIES} more sensitivities", "see --risk-csv"
    for total in (sums := answer.get("sensitivity_sums", []))[:_MOST_SENSITIVITIES]:
        yield f"sum of {total['input']}", *_pair(total)
    if len(sums) > _MOST_SENSITIVITIES:
        yield f"{len(sums) - _MOST_SENSITIVITIES} more sums", "see --risk-csv"


def _scenario_rows(answer: dict[str, Any]) -> Iterator[Row]:
    for scenario in answer.get("scenarios", ()):
        yield f"P&L {scenario['id']}", *(_pair(scenario["pnl"]) if scenario.get("pnl") else ["not revalued"])


def _portfolio_rows(answer: dict[str, Any]) -> Iterator[Row]:
    for trade in answer["trades"]:
        yield (trade["id"], *_pair(trade["result"])) if trade["result"] else (trade["id"], "not priced")
    left_out = len(answer["total"]["left_out"])
    yield from _value_rows(f"total, {left_out} left out" if left_out else "total", answer["total"])
    yield from _scenario_rows(answer)
    yield from _day_rows(answer["total"])


def _day_rows(total: dict[str, Any]) -> Iterator[Row]:
    for tail in total.get("value_at_risk", ()):
        yield f"{tail['level'] * 100:g}% value at risk", *_pair(tail)
        yield "expected shortfall", *_pair(tail["expected_shortfall"])
    if "explain" in total:
        yield "previous value", *_pair(total["previous_value"])
        yield from ((f"P&L from {own['cause']}", *_pair(own)) for own in total["explain"])
        yield "cash paid", _rounded(total["cash_paid"], None)


def _single_rows(answer: dict[str, Any]) -> Iterator[Row]:
    if "solution" in answer:
        yield from _value_rows("solution", answer["solution"])
    yield from _value_rows("mean" if "quantiles" in answer else "price", answer)
    yield from _scenario_rows(answer)
    for quantile in answer.get("quantiles", ()):
        yield f"{quantile['probability']:g} quantile", f"{quantile['estimate']:.6g}"
        yield _interval(quantile)
        yield (
            "tail mean",
            *_pair({"estimate": quantile["tail_mean"], "standard_error": quantile["tail_mean_standard_error"]}),
        )
    for point in answer.get("cdf", ()):
        yield f"F({point['value']:g})", *_pair(point)
    for flow in (flows := answer.get("cash_flows", []))[:_MOST_FLOWS]:
        when = f"on {flow['date']}" if "date" in flow else f"at {flow['time']:.4g}"
        ending = f", ends {flow['stop_probability']:.1%}" if flow["stop_probability"] else ""
        yield f"{when}{ending}", *_pair(flow)
    if len(flows) > _MOST_FLOWS:
        yield f"{len(flows) - _MOST_FLOWS} more dates", "see --json"
    if "expected_life" in answer:
        yield "expected life", *_pair(answer["expected_life"])
    yield from ((f"final {name}", *_pair(figure)) for name, figure in answer.get("final_state", {}).items())
    notes = answer["diagnostics"]
    if "reference" in notes:
        yield "closed form", f"{notes['reference']:.10g}"
    fits = notes.get("surface_fit", [])
    for fit in fits if isinstance(fits, list) else [fits]:
        yield f"rms fit error {fit.get('name', fit.get('asset', ''))}", _basis_points(fit["rms_error"])
        yield from _chain_rows(fit)
    yield "paths", f"{notes['paths']:,}"
    yield "seconds", f"{notes['seconds']:.3g}"
    yield "stopped by", notes["stopped_by"]


def _calibration_rows(answer: dict[str, Any]) -> Iterator[Row]:
    model = answer["model"]
    yield "model", model["type"]
    yield from ((name, f"{model[name]:.6g}") for name in ("v0", "kappa", "theta", "xi", "rho") if name in model)
    for name in (name for name in ("rms_error", "central_rms_error", "max_error") if name in answer):
        yield name.replace("_", " "), _basis_points(answer[name])
    yield from _chain_rows(answer)


def _chain_rows(fit: dict[str, Any]) -> Iterator[Row]:
    if "used" in fit:
        yield "rows used", f"{fit['used']:,}"
        yield from ((f"dropped: {reason.replace('_', ' ')}", f"{count:,}") for reason, count in fit["dropped"].items())
    if "inside_spread" in fit:
        yield "inside their spreads", f"{fit['inside_spread']:.1%}"


def _remarks(answer: dict[str, Any]) -> Iterator[str]:
    for trade in answer.get("trades", ()):
        found = _remarks(trade["result"]) if trade["result"] else [f"error: {trade['error']['detail']}"]
        yield from (f"{trade['id']}: {remark}" for remark in found)
    for scenario in answer.get("scenarios", ()):
        yield from (f"{scenario['id']}: {remark}" for remark in _remarks(scenario))
        if "total" in answer and (scenario.get("left_out_count") or 0) > len(answer["total"]["left_out"]):
            yield f"{scenario['id']}: warning: Some trades could not be revalued, and are left out."
    for trade_id in answer.get("total", {}).get("not_explained", ()):
        yield f"{trade_id}: warning: It is missing from some or all of the P&L's causes."
    for warning in answer.get("diagnostics", answer.get("total", answer)).get("warnings", ()):
        yield f"warning: {warning['message']}"


def _written_state(state: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {json.dumps(value)}" for name, value in state.items())


def _replay_rows(answer: dict[str, Any]) -> Iterator[Row]:
    """A daily event mostly changes nothing, and is then left out."""
    before = dict[str, Any]()
    for event in answer["events"]:
        changed = {name: value for name, value in event["state"].items() if before.get(name) != value}
        remarks = [_written_state(changed), *(f"offers {amount:.10g}" for amount in event.get("offers", ()))]
        if (remark := "; ".join(filter(None, [*remarks, "stops" * event["stopped"]]))) or event["paid"]:
            yield event.get("date", f"{event['time']:.6g}"), event["event"], f"{event['paid']:.10g}", remark
        before = event["state"]
    yield "total", "", f"{answer['paid']:.10g}", _written_state(answer["state"])


def show(answer: dict[str, Any], console: Console) -> None:
    if "events" in answer:
        table, rows = Table("", "event", "paid", "state", box=None), _replay_rows
    else:
        table = Table("", "estimate", "standard error", box=None, show_header="model" not in answer)
        rows = _calibration_rows if "model" in answer else _portfolio_rows if "trades" in answer else _single_rows
    for row in rows(answer):
        table.add_row(*map(plain, row))
    console.print(table)
    for remark in _remarks(answer):
        console.print(plain(remark), style="yellow")
