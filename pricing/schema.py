"""The base of the classes that are both wire schema and domain, and their kinds of field."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import pairwise
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    GetCoreSchemaHandler,
    ValidationError,
    model_validator,
)

from pricing.errors import Fault, RequestError, refuse
from pricing.limits import MAX_NUMBER, MAX_RATE

_MAX_FAULTS = 20
# At most this many unknown fields of one object are reported. Each is compared with every known name, and a book may
# have 10,000 such objects.
_MAX_UNKNOWN_FIELDS = 5
# The quantifiers are possessive, so that the pattern never backtracks.
QUOTED_NUMBER = re.compile(r"\s*+[+-]?+(\d++\.?+\d*+|\.\d++)([eE][+-]?+\d++)?+\s*+", re.ASCII)
# A longer whole number is beyond every limit, and is read as a float, which takes linear time.
_MOST_DIGITS = 100


def _stop_lists_at_a_fault(schema: Any) -> None:
    """Make each list stop at its first bad entry.

    Pydantic would otherwise keep an error of a kilobyte for each of a million bad entries.
    """
    if isinstance(schema, dict) and schema.get("type") == "tuple":
        schema["fail_fast"] = True
    for part in schema.values() if isinstance(schema, dict) else schema if isinstance(schema, list) else ():
        _stop_lists_at_a_fault(part)


class Frozen(BaseModel):
    """An immutable schema that refuses unknown fields. `null` for an optional field means its default."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: GetCoreSchemaHandler) -> Any:
        schema = handler(source)
        _stop_lists_at_a_fault(schema)
        return schema

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        fields = _sent_fields(cls)
        if unknown := [str(name) for name in data if name not in fields]:
            raise RequestError(*(_unknown_field(name, fields) for name in unknown[:_MAX_UNKNOWN_FIELDS]))
        return {name: value for name, value in data.items() if value is not None}

    def fields(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in self.__pydantic_fields__}

    def with_fields(self, **fields: Any) -> Self:
        """Return a copy with these fields changed. The copy is not validated again, and shares no cached value."""
        return self.model_construct(**self.fields() | fields)

    def with_derived(self, **fields: Any) -> Self:
        """Like `with_fields`, for values that follow from what was sent.

        The copy still tells which fields were sent.
        """
        return self.model_construct(self.model_fields_set, **self.fields() | fields)

    def _field_values(self) -> tuple[Any, ...]:
        return tuple(self.__dict__[name] for name in self.__pydantic_fields__)

    def __eq__(self, other: object) -> bool:
        """Compare the fields alone. Pydantic would compare cached arrays too."""
        return isinstance(other, Frozen) and type(self) is type(other) and self._field_values() == other._field_values()

    def __hash__(self) -> int:
        return hash(self._field_values())

    def __getstate__(self) -> dict[str, Any]:
        """Leave out cached properties, which are larger than the fields and cheap to make again."""
        return super().__getstate__() | {"__dict__": self.fields()}


@cache
def _sent_fields(kind: type[Frozen]) -> dict[str, None]:
    """Return the fields that a request may have. An excluded field is one that the core fills in."""
    return dict.fromkeys(name for name, field in kind.__pydantic_fields__.items() if not field.exclude)


def pointer_to(name: object) -> str:
    # Half a surrogate pair is valid in JSON, but could not be sent back.
    return "/" + str(name)[:200].encode(errors="replace").decode().replace("~", "~0").replace("/", "~1")


def _unknown_field(name: str, known: Iterable[str]) -> Fault:
    nearest = difflib.get_close_matches(name[:80].lower(), list(known), n=1)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "It may belong elsewhere."
    return Fault(pointer_to(name), f"Unknown field. {hint} The fields here are: {', '.join(known)}.")


def read_number(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError("Expected a number, not true or false.")
    if not isinstance(value, str):
        return value
    if QUOTED_NUMBER.fullmatch(value):
        return int(value) if value.strip().isdigit() and len(value.strip()) <= _MOST_DIGITS else float(value)
    if "," in value:
        raise ValueError("A comma in a number is ambiguous. Use a decimal point and no separators, as in 1234.5.")
    if "%" in value:
        raise ValueError("Write a percentage as a decimal: 0.2 for 20%.")
    raise ValueError("Expected a finite number, such as 0.25.")


def _read_word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _read_tag(value: Any) -> Any:
    if isinstance(value, dict) and isinstance(value.get("type"), str):
        return {**value, "type": _read_word(value["type"])}
    return value


Numeric = BeforeValidator(read_number)
AnyCase = BeforeValidator(_read_word)
AnyCaseTag = BeforeValidator(_read_tag)
ByType = Field(discriminator="type")

Number = Annotated[float, Field(ge=-MAX_NUMBER, le=MAX_NUMBER), Numeric]
Positive = Annotated[float, Field(ge=1 / MAX_NUMBER, le=MAX_NUMBER), Numeric]
NonNegative = Annotated[float, Field(ge=0, le=MAX_NUMBER), Numeric]
Rate = Annotated[float, Field(ge=-MAX_RATE, le=MAX_RATE), Numeric]
Volatility = Annotated[float, Field(ge=0, le=200), Numeric]
Correlation = Annotated[float, Field(ge=-1, le=1), Numeric]
Probability = Annotated[float, Field(ge=0, le=1), Numeric]
Seed = Annotated[int, Field(ge=0, le=2**63 - 1), Numeric]


def shape_of(value: Any) -> str:
    if isinstance(value, Mapping | BaseModel):
        return "<object>"
    return "<list>" if isinstance(value, list | tuple | np.ndarray) else "<scalar>"


def nesting_of(values: Any) -> str:
    """Return the tag of a field that is either a list or a list of lists."""
    is_nested = shape_of(values) == "<list>" and len(values) and shape_of(values[0]) == "<list>"
    return "<nested>" if is_nested else "<list>"


def by_shape(expected: str, shape: Callable[[Any], str] = shape_of) -> Discriminator:
    """Picks a member of a union by its JSON shape, so that an error speaks of the one member meant."""
    return Discriminator(shape, custom_error_type="shape", custom_error_message=f"Expected {expected}.")


def require_increasing(values: Iterable[float], pointer: str, is_reversed: bool = False) -> None:
    for index, (earlier, later) in enumerate(pairwise(values), 1):
        if later >= earlier if is_reversed else later <= earlier:
            side = "below" if is_reversed else "above"
            raise refuse(f"{pointer}/{index}", f"Must be {side} the one before it. Sort the list and drop repeats.")


def require_length(values: tuple[Any, ...], length: int, pointer: str, one_for_each: str) -> None:
    if len(values) != length:
        raise refuse(pointer, f"Has {len(values)} entries but needs {length}, one for each {one_for_each}.")


Schema = TypeVar("Schema", bound=BaseModel)


def validate(schema: type[Schema], body: Any, context: Any = None) -> Schema:
    """Build `schema` from parsed JSON, or raise a RequestError that points into `body` and never echoes it."""
    try:
        return schema.model_validate(body, context=context)
    except ValidationError as error:
        entries = error.errors(include_url=False, include_input=False)
        # A list whose items failed is also reported as too short, which would only mislead.
        entries = [e for e in entries if e["type"] != "too_short"] or entries
        faults = [fault for entry in entries[:_MAX_FAULTS] for fault in _faults(entry, body)]
        raise RequestError(*faults[:_MAX_FAULTS]) from None


def _faults(entry: Mapping[str, Any], body: Any) -> tuple[Fault, ...]:
    pointer, context = _pointer(entry["loc"], body), entry.get("ctx", {})
    match entry["type"], context.get("error"):
        case _, RequestError() as nested:
            return nested.under(pointer).errors
        case _, ValueError() as cause:
            return (Fault(pointer, str(cause)),)
        case "missing", _:
            return (Fault(pointer, "This field is required."),)
        case "union_tag_invalid", _:
            return (Fault(pointer + "/type", f"Unknown type. Use one of {context['expected_tags']}."),)
        case "union_tag_not_found", _:
            return (Fault(pointer + "/type", "This field is required."),)
        case (("model_type" | "model_attributes_type" | "dict_type"), _):
            return (Fault(pointer, "Expected a JSON object."),)
    return (Fault(pointer, entry["msg"].replace("Tuple", "List").replace("tuple", "list").rstrip(".") + "."),)


def _pointer(location: tuple[Any, ...], body: Any) -> str:
    """Return pydantic's location as a JSON Pointer, without the names of the union members that it passes through."""
    pointer, node, tagged = "", body, False
    for part in location:
        if isinstance(part, str) and part.startswith("<"):
            continue
        if not tagged and isinstance(node, dict) and part == _read_word(node.get("type")):
            tagged = True
            continue
        pointer, tagged = pointer + pointer_to(part), False
        try:
            node = node[part]
        except (KeyError, IndexError, TypeError):
            node = None
    return pointer
