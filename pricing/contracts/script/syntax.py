"""Reading an event's text. Python's parser makes a tree of it, and that tree is only ever looked at."""

import ast
import difflib
import textwrap
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from pricing.limits import MAX_SCRIPT_DEPTH

MARKET_NAMES = ("spot", "spots", "t", "i")
EXTREMES = {"low": -1, "lows": -1, "high": 1, "highs": 1}
"""The names of the extremes, with their directions. A script that defines one of these names keeps its own meaning."""
CURVE_FUNCTIONS = ("discount", "forwards")
CHOICES = {"exercise": 1, "call": -1}
"""Each choice, with the side that makes it: the holder (1) wants the value high, and the issuer (-1) wants it low."""
ACTIONS = {"pay": (1, 1), "stop": (0, 0), **dict.fromkeys(CHOICES, (1, 1))}
"""Each action, with its fewest and its most arguments."""
FUNCTIONS = dict.fromkeys(("sum", "mean", "sorted", "len", "any", "all", "abs", "sqrt", "exp", "log"), (1, 1))
FUNCTIONS |= dict.fromkeys(("normal_cdf", *CURVE_FUNCTIONS), (1, 1))
FUNCTIONS |= {"min": (1, None), "max": (1, None), "range": (1, 3)}  # type: ignore[dict-item]

_ALLOWED = (
    *(ast.Module, ast.Assign, ast.AugAssign, ast.If, ast.For, ast.Expr, ast.Pass),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Call, ast.Constant, ast.Name),
    *(ast.List, ast.ListComp, ast.comprehension, ast.Subscript, ast.Slice),
)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.UAdd, ast.USub, ast.Not),
    *(ast.And, ast.Or, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq),
)
_MENDS: dict[type, str] = {
    ast.While: "There is no `while`. Use `for k in range(n)`.",
    ast.Break: "There is no `break`. Put the rest of the loop under an `if`.",
    ast.Continue: "There is no `continue`. Put the rest of the loop under an `if`.",
    ast.Return: "There is no `return`. Use pay(x), and stop() to end the contract.",
    ast.Attribute: "There are no attributes or modules. Write exp(x) for math.exp(x), and change a list with =.",
    ast.Tuple: "There are no tuples. Use a list in [ ], x[a][b] for an element, and a point for decimals.",
    ast.GeneratorExp: "Put this in [ ], to make it a list.",
    ast.BitXor: "There is no `^`. A power is `**`.",
    ast.BitAnd: "There is no `&`. Use `and`, or `*` between lists.",
    ast.BitOr: "There is no `|`. Use `or`, or max(a, b) between lists.",
    ast.Invert: "There is no `~`. Use `not`, or 1 - x for a list.",
    **dict.fromkeys((ast.Is, ast.IsNot), "There is no `is`. Use == or !=."),
    **dict.fromkeys((ast.In, ast.NotIn), "There is no `in` here. Use any(list == x)."),
}
_OTHER_NAMES = {"ln": "log", "avg": "mean", "average": "mean", "n": "normal_cdf", "cdf": "normal_cdf", "df": "discount"}
_OTHERWISE = "Scripts do not have this part of Python. They have assignments, `if`, `for`, pay(x) and stop()."
_SHOWN = 60


class ScriptError(ValueError):
    """What is wrong with a value, and the mend. A handler that knows the place in the text adds that place."""

    node: Any = None


class Extent(NamedTuple):
    """Where a node lies in its text. An extent has the node's attributes of position, and none of its children."""

    lineno: int
    col_offset: int
    end_lineno: int
    end_col_offset: int

    @classmethod
    def of(cls, node: Any) -> "Extent":
        return cls(node.lineno, node.col_offset, node.end_lineno, node.end_col_offset)


@dataclass(frozen=True)
class Code:
    tree: ast.Module
    lines: tuple[str, ...]
    margin: int
    """The indentation that all lines share, which was taken off."""

    def place(self, node: Any) -> str:
        before = self.lines[node.lineno - 1].encode()[: node.col_offset].decode()
        return f"Line {node.lineno}, column {self.margin + len(before) + 1}"

    def text(self, node: Any) -> str:
        whole = " ".join((ast.get_source_segment("\n".join(self.lines), node) or "").split())
        return whole if len(whole) <= _SHOWN else whole[:_SHOWN] + "…"

    def error(self, node: Any, detail: object) -> ValueError:
        return ValueError(f"{self.place(node)}: {detail}")

    def names(self, context: type) -> Iterator[ast.Name]:
        """Return the names that are loaded, or those that are stored, in no order. Functions are not among them."""
        called = {node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        nodes = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in called)
        return (node for node in nodes if isinstance(node.ctx, context))

    @cached_property
    def functions(self) -> frozenset[str]:
        """The names of the functions that the code calls."""
        called = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return frozenset(node.id for node in called if isinstance(node, ast.Name))

    def pays(self) -> bool:
        return "pay" in self.functions

    def choices(self) -> list[Any]:
        """Return the name nodes of each exercise() and call(), in the order of reading."""
        called = (node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        choices = (node for node in called if isinstance(node, ast.Name) and node.id in CHOICES)
        return sorted(choices, key=lambda node: (node.lineno, node.col_offset))


def nearest(name: str, known: Iterable[str]) -> str:
    by_lower = {candidate.lower(): candidate for candidate in known}
    close = difflib.get_close_matches(name[:_SHOWN].lower(), list(by_lower), n=1, cutoff=0.55)
    return f" Did you mean `{by_lower[close[0]]}`?" if close else ""


def _fault_of_call(node: ast.Call, parent: ast.AST) -> str | None:
    if not isinstance(node.func, ast.Name):
        return _MENDS.get(type(node.func), "Only a function can be called. For a product, write `*`.")
    name, known = node.func.id, ACTIONS | FUNCTIONS
    if name not in known:
        hint = nearest(_OTHER_NAMES.get(name.lower(), name), known)
        return f"There is no function `{name[:_SHOWN]}`.{hint} There are: {', '.join(known)}."
    fewest, most = known[name]
    if node.keywords:
        return f"{name}() takes no named arguments."
    if not fewest <= len(node.args) <= (len(node.args) if most is None else most):
        expected_count = (
            str(fewest) if fewest == most else f"{fewest} or more" if most is None else f"{fewest} to {most}"
        )
        return f"{name}() takes {expected_count} argument(s), and has {len(node.args)}."
    if name in ACTIONS and not isinstance(parent, ast.Expr):
        return f"{name}() has no value. Give it a line of its own, under an `if` if need be."
    return None


def _fault_of(node: Any, parent: Any) -> str | None:
    if not isinstance(node, _ALLOWED):
        return _MENDS.get(type(node), _OTHERWISE)
    for operator in getattr(node, "ops", [node.op] if hasattr(node, "op") else []):
        if not isinstance(operator, _OPERATORS):
            return _MENDS.get(type(operator), _OTHERWISE)
    match node:
        case ast.Call():
            return _fault_of_call(node, parent)
        case ast.Constant(value=str()) if not (isinstance(parent, ast.Subscript) and node is parent.slice):
            return 'Text can only name an asset, as in spots["SPX"]. A comment starts with #.'
        case ast.Constant(value=value) if not isinstance(value, str | int | float) or _is_too_large(value):
            return "Expected a finite number, True or False."
        case ast.Subscript(
            value=ast.Call(func=ast.Name(id="sorted")) | ast.Subscript(slice=ast.Slice()),
            slice=ast.Constant(value=str()),
        ):
            return "An asset's name means nothing in a list that is sorted or sliced. Use a position, such as [0]."
        case ast.Expr(value=ast.IfExp(body=ast.Call(func=ast.Name(id=name)))) if name in ACTIONS:
            return f"{name}() needs a line of its own. Use `if` and `else`, or as in pay(a if c else b)."
        case ast.Expr(value=value) if not _is_action(value) and not _fault_of(value, node):
            return "This value is never used. Assign it with =, or write pay(x) or stop()."
        case ast.For(orelse=[_, *_]) | ast.comprehension(is_async=1):
            return _OTHERWISE
        case ast.For(target=target) | ast.comprehension(target=target) if not isinstance(target, ast.Name):
            return "A loop takes one name, as in `for k in range(n)`."
        case ast.List(ctx=ast.Store()) | ast.Subscript(ctx=ast.Store(), slice=ast.Slice()):
            return "Assign to one name or one element at a time."
    return None


def _is_too_large(value: str | float) -> bool:
    return not isinstance(value, str) and value > 1e300


def _is_action(node: ast.expr) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in ACTIONS


def _added_depth(node: ast.AST, child: ast.AST) -> int:
    """A chain such as a + b + c is flat to its reader, and each `for` of a list lies inside the one before."""
    if isinstance(node, ast.BinOp) and child is node.left and isinstance(child, ast.BinOp):
        return 0
    return len(node.generators) if isinstance(node, ast.ListComp) else 1


def _check(code: Code) -> None:
    """Refuse the first thing that the language does not allow, in the order of reading and without recursion."""
    waiting: list[tuple[Any, Any, Any, int]] = [(node, code.tree, node, 1) for node in reversed(code.tree.body)]
    while waiting:
        node, parent, placed, depth = waiting.pop()
        placed = node if hasattr(node, "lineno") else placed
        if depth > MAX_SCRIPT_DEPTH:
            raise code.error(placed, f"This nests more than {MAX_SCRIPT_DEPTH} deep. Use lists, or name its parts.")
        if fault := _fault_of(node, parent):
            raise code.error(placed, fault)
        children = [
            child for child in ast.iter_child_nodes(node) if not isinstance(child, (ast.expr_context, *_OPERATORS))
        ]
        waiting += [(child, node, placed, depth + _added_depth(node, child)) for child in reversed(children)]


@lru_cache(maxsize=128)
def parse(text: str) -> Code:
    """Parse and check an event's text. A fault raises a ValueError that has the line, the column and the mend."""
    given = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    plain = textwrap.dedent(given)
    pairs = zip(given.split("\n"), plain.split("\n"), strict=True)
    margin = next((len(before) - len(after) for before, after in pairs if after), 0)
    try:
        with warnings.catch_warnings(action="ignore"):  # they would put the caller's text in the log
            code = Code(ast.parse(plain), tuple(plain.split("\n")), margin)
    except SyntaxError as error:
        place = f"Line {error.lineno or 1}, column {margin + max(error.offset or 1, 1)}"
        fault = error.msg[:1].upper() + error.msg[1:200].rstrip(".?")
        raise ValueError(f"{place}: {fault}. The syntax is Python's.") from None
    except (RecursionError, MemoryError):
        raise ValueError(
            "Line 1, column 1: This is too long or too deep to read. Name its parts, or use sum()."
        ) from None
    except ValueError:
        raise ValueError("Line 1, column 1: The text holds a null character. Remove it.") from None
    _check(code)
    return code
