"""A script's names: those that cannot work, and slips that are good Python but would price another trade."""

import ast
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Any

from pricing.contracts.script.lists import Value
from pricing.contracts.script.syntax import EXTREMES, MARKET_NAMES, Code, nearest, parse


def _assigned(tree: ast.AST) -> Iterator[ast.Name]:
    """Yield the names that are assigned to, whole or by element."""
    for node in ast.walk(tree):
        target: Any = node if isinstance(getattr(node, "ctx", None), ast.Store) else None
        while isinstance(target, ast.Subscript):
            target = target.value
        if isinstance(target, ast.Name):
            yield target


def _position(node: Any) -> tuple[int, int]:
    return node.lineno, node.col_offset


@lru_cache(maxsize=128)
def names_set(text: str) -> frozenset[str]:
    return frozenset(node.id for node in parse(text).names(ast.Store))


@lru_cache(maxsize=128)
def names_changed(text: str) -> frozenset[str]:
    """Return the names that are set, or have an element set."""
    return frozenset(node.id for node in _assigned(parse(text).tree))


@lru_cache(maxsize=128)
def names_read(text: str) -> frozenset[str]:
    code = parse(text)
    updated = (node.target for node in ast.walk(code.tree) if isinstance(node, ast.AugAssign))
    return frozenset(node.id for node in (*code.names(ast.Load), *updated) if isinstance(node, ast.Name))


def directions_watched(text: str, script_names: Collection[str]) -> tuple[int, ...]:
    """Return the directions of the extremes that an event reads. `script_names` are all that its script has or sets."""
    return tuple(sorted({EXTREMES[name] for name in names_read(text) if name in EXTREMES and name not in script_names}))


def _names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def _deciding_part(node: ast.AST) -> ast.AST | None:
    """Return the part of this node that can make a value jump as its inputs move, or None."""
    match node:
        case ast.If(test=test) | ast.IfExp(test=test):
            return test
        case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
            return node
        case ast.BinOp(op=ast.FloorDiv() | ast.Mod()) | ast.AugAssign(op=ast.FloorDiv() | ast.Mod()):
            return node
        case ast.Call(func=ast.Name(id="any" | "all")):
            return node
    return None


@lru_cache(maxsize=128)
def names_that_decide(texts: tuple[str, ...]) -> frozenset[str]:
    """Return the names whose values may reach a condition in these events. Moving any other makes no payment jump."""
    nodes = [node for text in texts for node in ast.walk(parse(text).tree)]
    deciding = set[str]().union(*map(_names_in, filter(None, map(_deciding_part, nodes))))
    loops = (node for node in nodes if isinstance(node, ast.For | ast.comprehension))
    flows = [(_names_in(node.target), _names_in(node.iter)) for node in loops]
    assignments = (node for node in nodes if isinstance(node, ast.Assign | ast.AugAssign))
    flows += [({name.id for name in _assigned(node)}, _names_in(node)) for node in assignments]
    while more := set[str]().union(*(read for changed, read in flows if changed & deciding)) - deciding:
        deciding |= more
    return frozenset(deciding)


def reads_spots(text: str) -> bool:
    """Whether the text reads `spot` or `spots`. Lows and highs do not count."""
    return bool(names_read(text) & {"spot", "spots"})


@lru_cache(maxsize=128)
def check_names(text: str, parameters: tuple[str, ...], state: tuple[str, ...], elsewhere: frozenset[str]) -> None:
    """Refuse an unknown name or an assignment to a parameter, in any arm, even one that no date reaches."""
    extremes = (name for name in EXTREMES if name not in elsewhere)
    code, known = parse(text), (*parameters, *state, *MARKET_NAMES, *extremes, *sorted(names_set(text)))
    for node in (node for node in _assigned(code.tree) if node.id in parameters):
        raise code.error(node, f"`{node.id}` is a parameter, and never changes. Move it to `state`.")
    for node in sorted((node for node in code.names(ast.Load) if node.id not in known), key=_position):
        name = node.id[:80]
        mend = nearest(name, (*known, "True", "False")) or " Add it to `parameters` or `state`."
        if name in elsewhere:
            mend = " Another event sets it, but only what is in `state` lasts. Add it there."
        elif name.isupper():
            mend += f' An asset is spots["{name}"].'
        raise code.error(node, f"The name `{name}` is not known.{mend}")


def _loops(tree: ast.AST) -> Iterator[tuple[Any, Any]]:
    """Yield each name that a loop sets, with the `for` statement or the list comprehension that it belongs to."""
    for node in ast.walk(tree):
        if isinstance(node, ast.For):
            yield node.target, node
        elif isinstance(node, ast.ListComp):
            yield from ((generator.target, node) for generator in node.generators)


def _never_read(code: Code, read: frozenset[str], state: tuple[str, ...]) -> Iterator[str]:
    counters = {target for target, _ in _loops(code.tree)}
    for node in sorted(code.names(ast.Store), key=_position):
        if node.id not in read and node.id not in state and node not in counters:
            mend = nearest(node.id, state) or " Drop it, or put it in `state` to keep it between dates."
            yield f"{code.place(node)}: `{node.id[:80]}` is set and never read.{mend}"


def _read_after_its_loop(code: Code, name: str) -> Iterator[str]:
    loops = [loop for target, loop in _loops(code.tree) if target.id == name]
    end = min((loop.end_lineno or 0 for loop in loops if isinstance(loop, ast.For)), default=None)
    if end is None:
        return
    inside = {node for loop in loops for node in ast.walk(loop)}
    for node in sorted(code.names(ast.Load), key=_position):
        if node.id == name and node.lineno > end and node not in inside:
            yield f"{code.place(node)}: `{name}` is still that of the loop above. Give the loop another name."


def _one_level_for_all(code: Code, parameters: Mapping[str, Value]) -> Iterator[str]:
    for node in (node for node in ast.walk(code.tree) if isinstance(node, ast.BinOp | ast.Compare)):
        names = [child.id for child in ast.iter_child_nodes(node) if isinstance(child, ast.Name)]
        for name in names if "spots" in names else ():
            if isinstance(value := parameters.get(name), tuple) and len(value) == 1:
                yield f"{code.place(node)}: `{name}` has one entry, which every asset gets. Give one each, or a number."


def slips(text: str, parameters: Mapping[str, Value], state: tuple[str, ...], assets: int) -> Iterator[str]:
    """Yield a message for each likely slip in an event, with its line, its column and the mend."""
    code = parse(text)
    yield from _never_read(code, names_read(text), state)
    for name in sorted(names_set(text).intersection(MARKET_NAMES)):
        yield from _read_after_its_loop(code, name)
    if assets > 1:
        yield from _one_level_for_all(code, parameters)
