"""Answers as CSV. A caller's text stays text in a spreadsheet: it is never run, nor read as a number or a date."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from pricing.market.written_dates import is_meant_as_date, read_date
from pricing.schema import read_number
from service.orders import Table

Row = dict[str, Any]
TABLES: tuple[Table, ...] = get_args(Table)
TRADE_COLUMNS = ("id", "quantity", "price", "standard_error", "lower", "upper", "value", "warnings", "error")
RISK_COLUMNS = ("kind", "name", "asset", "time", "level", "estimate", "standard_error", "lower", "upper", "method")

# Words that a spreadsheet converts although they start with a letter, such as TRUE and MAR-27.
_CONVERTED = re.compile(r"(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W_]*\d", re.I)
# Where a semicolon separates cells, or a quoted line break is not honoured, a cell can start inside ours.
_INNER_FORMULA = re.compile(r"""([;\t\r\n][\s"]*+)(?=[=+\-@])""")
# A spreadsheet keeps 15 digits of a number.
_LARGEST_EXACT = 10**15
_LEVEL_FIELDS = ("strikes", "moneyness", "forward_moneyness", "deltas", "spots")


def _cell(value: Any) -> Any:
    """An apostrophe marks text. One is also put before text that starts with one, so it can always be taken off."""
    if isinstance(value, int) and abs(value) >= _LARGEST_EXACT:
        value = str(value)
    if not isinstance(value, str) or not value:
        return value
    is_plain = (value[0].isalpha() or value.startswith("/model")) and not _CONVERTED.match(value)
    return ("" if is_plain else "'") + _INNER_FORMULA.sub(r"\1'", value)


def _text(columns: Iterable[str], rows: Iterable[Row]) -> str:
    writer = csv.DictWriter(out := io.StringIO(), list(columns))
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return out.getvalue()


def encoded(text: str) -> bytes:
    """Without a byte-order mark, Excel takes UTF-8 for the local code page."""
    return text.encode("utf-8-sig", "replace")


def _figures(found: Row) -> Row:
    ends = found.get("confidence_interval") or {}
    return {name: found[name] for name in ("estimate", "standard_error")} | {
        end: ends.get(end) for end in ("lower", "upper")
    }


def trade_rows(body: Row, answer: Row) -> Iterator[Row]:
    for sent, trade in zip(body["trades"], answer["trades"], strict=True):
        if (result := trade["result"]) is None:
            yield {"id": trade["id"], "error": f"Not priced: {trade['error']['detail']}"}
            continue
        figures, quantity = _figures(result), 1.0 if sent.get("quantity") is None else float(sent["quantity"])
        price, codes = figures.pop("estimate"), " ".join(own["code"] for own in result["diagnostics"]["warnings"])
        yield {
            "id": trade["id"],
            "quantity": quantity,
            "price": price,
            "value": quantity * price,
            "warnings": codes,
        } | figures


def _greek_rows(name: str, greek: Row, names: list[str]) -> Iterator[Row]:
    def rows(estimate: Any, error: Any, assets: tuple[str, ...]) -> Iterator[Row]:
        if isinstance(estimate, list):
            for place, pair in enumerate(zip(estimate, error, strict=True)):
                yield from rows(*pair, (*assets, names[place] if place < len(names) else f"asset {place}"))
        elif estimate or error or len(assets) < 2:  # most of a large market's gamma is empty
            figures = {"estimate": estimate, "standard_error": error, "method": greek["method"]}
            yield {"kind": "greek", "name": name, "asset": " × ".join(assets)} | figures

    return rows(greek["estimate"], greek["standard_error"], ())


def _as_value(sent: Any) -> Any:
    """A time or a level may have been sent as text. As a date or a number, a spreadsheet can sort and add it."""
    return read_date(sent) if is_meant_as_date(sent) else read_number(sent)


def _where(model: Row, pointer: str, names: list[str]) -> Row:
    """An input's asset; and its time, and its strike or spot, if it has them."""
    if not pointer.startswith("/model"):
        return {}
    parts, nodes = pointer.split("/")[2:], [model]
    for part in parts[:-1]:
        nodes.append(nodes[-1][int(part) if isinstance(nodes[-1], list) else part])
    places = [int(part) for part in parts if part.isdigit()]
    assets = places if parts[0] == "correlation" else places[:1] if parts[0] == "assets" else []
    is_own = "assets" not in model and parts[0] != "rate"
    found: Row = {"asset": " × ".join(names[place] for place in ([0] if is_own else assets))}
    holder = next(node for node in reversed(nodes) if isinstance(node, dict))
    if parts[-2:-1] == ["options"]:
        option = holder["options"][int(parts[-1])] if parts[-1].isdigit() else {"expiry": parts[-1].partition("=")[2]}
        return found | {"time": _as_value(option["expiry"]), "level": read_number(option.get("strike"))}
    if "times" in holder and places[len(assets) :]:
        row, *column = places[len(assets) :]
        levels = next(filter(None, map(holder.get, _LEVEL_FIELDS)), None)
        found["time"] = _as_value(holder["times"][row])
        if column and levels:
            found["level"] = read_number((levels[row] if isinstance(levels[0], list) else levels)[column[0]])
    return found | ({"time": _as_value(holder["time"])} if "time" in holder else {})


def risk_rows(body: Row, answer: Row) -> Iterator[Row]:
    """Of a book's total, or of one price."""
    total, model = answer.get("total", answer), body.get("model") or {}
    names = [own.get("name") or f"asset {place}" for place, own in enumerate(model.get("assets") or [model])]
    yield {"kind": "value", "name": "total"} | _figures(total)
    if "solution" in total:
        yield {"kind": "solution", "name": body["solve"]["parameter"]} | _figures(total["solution"])
    for name, greek in total.get("greeks", {}).items():
        yield from _greek_rows(name, greek, names)
    for kind, field in (("sensitivity", "sensitivities"), ("sum", "sensitivity_sums")):
        for slope in total.get(field, ()):
            named = {"kind": kind, "name": slope["input"], "method": slope.get("method")}
            yield named | _figures(slope) | _where(model, slope["input"], names)
    for scenario in answer.get("scenarios", ()):
        yield {"kind": "scenario", "name": scenario["id"]} | (_figures(pnl) if (pnl := scenario.get("pnl")) else {})
    for at_risk in total.get("value_at_risk", ()):
        for name, figure in (("value at risk", at_risk), ("expected shortfall", at_risk["expected_shortfall"])):
            yield {"kind": "tail", "name": name, "level": at_risk["level"]} | _figures(figure)
    if "explain" in total:
        yield {"kind": "value", "name": "previous"} | _figures(total["previous_value"])
        yield {"kind": "cash", "name": "paid", "estimate": total["cash_paid"]}
        yield from ({"kind": "explain", "name": cause["cause"]} | _figures(cause) for cause in total["explain"])
    for kind, field in (("left out", "left_out"), ("not explained", "not_explained")):
        yield from ({"kind": kind, "name": trade} for trade in total.get(field, ()))
    warnings = total.get("diagnostics", total).get("warnings", ())
    yield from ({"kind": "warning", "name": f"{warning['code']}: {warning['message']}"} for warning in warnings)


def as_text(body: Row, table: Table, answer: str | Row) -> str:
    """The answer may be JSON."""
    read = json.loads(answer) if isinstance(answer, str) else answer
    return (
        _text(TRADE_COLUMNS, trade_rows(body, read))
        if table == "trades"
        else _text(RISK_COLUMNS, risk_rows(body, read))
    )
