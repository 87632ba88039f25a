"""Dates as people write them. A text that can mean two days is refused, never guessed."""

import re
from datetime import date
from typing import Any

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
# No date has more characters than this, and no pattern sees more, so no match can take long.
_LONGEST = 64
# A vendor writes a date as its midnight in some zone. That means the date as written, whatever the zone.
_MIDNIGHT = re.compile(r"[t ]00:00(:00(\.0+)?)? ?(z|utc|[+-][01]\d(:?[0-5]\d)?)?$", re.ASCII)
_ORDINAL = re.compile(r"(?<=\d)(st|nd|rd|th)\b", re.ASCII)
_YEAR, _NUMBER, _NAME, _GAP = r"(?P<year>\d{4})", r"\d\d?", r"[a-z]{3,9}", r"[-/., ]{0,2}"
_FORMS = [
    re.compile(rf"(?:(?P<weekday>{_NAME})[., ]{{1,3}})??{form}", re.ASCII)
    for form in (
        rf"{_YEAR}[-/.](?P<month>{_NUMBER})[-/.](?P<day>{_NUMBER})",
        rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)",
        rf"{_YEAR}{_GAP}(?P<month>{_NAME}){_GAP}(?P<day>{_NUMBER})",
        rf"(?P<day>{_NUMBER}){_GAP}(?P<month>{_NAME}){_GAP}{_YEAR}",
        rf"(?P<month>{_NAME}){_GAP}(?P<day>{_NUMBER})[-/., ]{{1,2}}{_YEAR}",
        rf"(?P<first>{_NUMBER})[-/.](?P<second>{_NUMBER})[-/.]{_YEAR}",
    )
]
_MEANT_AS_DATE = re.compile(r"(?!\d+\.\d*[eE][+-]?\d+$)\d+[-/.]\w+[-/.]\d+.*|.*[A-Za-z]{3}.*\d\d.*|[12]\d{7}")
_ADVICE = "Write it as YYYY-MM-DD, without a time of day."


def is_meant_as_date(value: Any) -> bool:
    """Return whether the value is meant as a date, rather than as a number of years."""
    if not isinstance(value, str):
        return isinstance(value, date)
    return len(text := value.strip()) <= _LONGEST and bool(_MEANT_AS_DATE.fullmatch(text))


def _place(name: str, names: str) -> int:
    """Return the place, from 1, of an English name among the `names`. The name may be whole or cut short."""
    for place, whole in enumerate(names.split(), 1):
        if whole.startswith(name):
            return place
    raise ValueError(f"The name of a month or a weekday is not known. {_ADVICE}")


def _month_and_day(parts: dict[str, str]) -> tuple[int, int]:
    if month := parts.get("month"):
        return int(month) if month.isdigit() else _place(month, _MONTHS), int(parts["day"])
    lower, higher = sorted([int(parts["first"]), int(parts["second"])])
    if lower != higher and higher <= 12:
        raise ValueError(f"The order of day and month is ambiguous. {_ADVICE}")
    return lower, higher


def read_date(value: Any) -> date:
    text = value.isoformat() if isinstance(value, date) else value.strip() if isinstance(value, str) else ""
    text = " ".join(_ORDINAL.sub("", _MIDNIGHT.sub("", text.lower())).split()) if len(text) <= _LONGEST else ""
    parts = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(text))), None)
    if parts is None:
        raise ValueError(f"Expected a day, a month and a year of four digits. {_ADVICE}")
    month, day = _month_and_day(parts)
    try:
        parsed = date(int(parts["year"]), month, day)
    except ValueError as error:
        raise ValueError(f"No such date: {error}.") from None
    if parts["weekday"] and _place(parts["weekday"], _WEEKDAYS) != parsed.isoweekday():
        raise ValueError(
            f"That date is a {_WEEKDAYS.split()[parsed.weekday()].title()}. Check it, or drop the weekday."
        )
    return parsed
