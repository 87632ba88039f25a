"""A script's values, which are numbers or lists of them, and its functions. Lists broadcast as in NumPy."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from typing import Any

from pricing.contracts.script import instructions as ops
from pricing.contracts.script.block import Block, Node, Number
from pricing.contracts.script.syntax import ScriptError
from pricing.limits import MAX_LIST_DEPTH, MAX_LIST_SIZE

Value = Number | tuple["Value", ...]
"""Lists are tuples, so that assigning one copies it."""

# This many numbers of a range cost one step of the compiler's allowance. All ranges together then take 130 MB at most.
_NUMBERS_A_STEP = 4
_BY_ELEMENT = {"abs": ops.ABS, "sqrt": ops.SQRT, "exp": ops.EXP, "log": ops.LOG, "normal_cdf": ops.NORMAL_CDF}


def shape(value: Value) -> tuple[int, ...]:
    return (len(value), *(shape(value[0]) if value else ())) if isinstance(value, tuple) else ()


def described(value: Value) -> str:
    return f"a list of {' × '.join(map(str, shape(value)))}" if isinstance(value, tuple) else "a number"


def size(lengths: tuple[int, ...]) -> int:
    return reduce(lambda a, b: a * max(b, 1), lengths, 1)


def require_room(lengths: tuple[int, ...]) -> None:
    if len(lengths) > MAX_LIST_DEPTH or size(lengths) > MAX_LIST_SIZE:
        raise ScriptError(f"A list may hold {MAX_LIST_SIZE:,} numbers, {MAX_LIST_DEPTH} levels deep. Make it smaller.")


def listed(items: Iterable[Value]) -> Value:
    """Make a list of the entries.

    Each is checked as it comes, so a list too large is refused before it takes the memory.
    """
    taken, first = list[Value](), tuple[int, ...]()
    for entry in items:
        if not taken and (first := shape(entry)) == (0,):
            raise ScriptError("A list cannot hold empty lists. Put a number in each, or guard this with an `if`.")
        if shape(entry) != first:
            raise ScriptError(f"This list holds {described(taken[0])} and {described(entry)}. Give all one shape.")
        taken.append(entry)
        require_room((len(taken), *first))
    return tuple(taken)


def broadcast(function: Callable[[Any, Any], Number], a: Value, b: Value) -> Value:
    if not isinstance(a, tuple) and not isinstance(b, tuple):
        return function(a, b)
    deeper = len(shape(a)) - len(shape(b))
    left = a if isinstance(a, tuple) and deeper >= 0 else (a,)
    right = b if isinstance(b, tuple) and deeper <= 0 else (b,)
    if len(left) != len(right) and 1 not in (len(left), len(right)):
        raise ScriptError(
            f"The lengths differ: {len(left)} on the left and {len(right)} on the right. Make them equal."
        )
    count = len(right) if len(left) == 1 else len(left)
    return listed(broadcast(function, left[k % len(left)], right[k % len(right)]) for k in range(count))


def number(value: Value, what: str, mend: str) -> Number:
    if isinstance(value, tuple):
        raise ScriptError(f"{what} must be one number, and is {described(value)}. {mend}")
    return value


def whole_number(block: Block, value: Value, what: str) -> int:
    known = number(value, what, "Take one element of it.")
    if isinstance(known, Node):
        raise ScriptError(f"{what} may not depend on the path. Loop over all choices, with an `if` inside.")
    if not (known := block.dated.decided(known)).is_integer():
        raise ScriptError(f"{what} must be a whole number, and is {known:g}. Divide with // to get one.")
    return int(known)


def items(value: Value, what: str) -> tuple[Value, ...]:
    if not isinstance(value, tuple):
        raise ScriptError(f"{what} needs a list, and this is one number.")
    return value


def _numbers(value: Value, name: str) -> list[Any]:
    if len(shape(value)) > 1:
        raise ScriptError(f"{name}() needs a list of numbers, and this is {described(value)}. Take one row of it.")
    if value == () and name in ("min", "max", "mean"):
        raise ScriptError(f"An empty list has no {name}. Guard this with an `if`.")
    return list(items(value, f"{name}()"))


def _merge_exchanges(count: int) -> Iterator[tuple[int, int]]:
    """Yield the pairs of Batcher's sorting network (Knuth, The Art of Computer Programming, algorithm 5.2.2M)."""
    top = 1 << max((count - 1).bit_length() - 1, 0)
    for p in (top >> k for k in range(top.bit_length())):
        q, r, d = top, 0, p
        while d:
            yield from ((k, k + d) for k in range(count - d) if k & p == r)
            q, r, d = q // 2, p, q - p


def _sorted(block: Block, values: list[Number]) -> Value:
    for low, high in _merge_exchanges(len(values)):
        pair = values[low], values[high]
        values[low], values[high] = block.apply(ops.MIN, *pair), block.apply(ops.MAX, *pair)
    return tuple(values)


def _range(block: Block, arguments: list[Value]) -> Value:
    ends = [whole_number(block, argument, "A loop count") for argument in arguments]
    if ends[2:] == [0]:
        raise ScriptError("The step of range() cannot be 0.")
    numbers = range(*ends)[: MAX_LIST_SIZE + 1]
    require_room((len(numbers),))
    block.spend(len(numbers) // _NUMBERS_A_STEP)
    return tuple(map(float, numbers))


def elementwise(block: Block, op: int, a: Value, b: Value) -> Value:
    return broadcast(lambda x, y: block.apply(op, x, y), a, b)


def apply_function(block: Block, name: str, arguments: list[Value]) -> Value:
    first = arguments[0]
    if name in _BY_ELEMENT:
        return broadcast(lambda x, _: block.apply(_BY_ELEMENT[name], x), first, 0.0)
    if name == "range":
        return _range(block, arguments)
    if name == "len":
        return float(len(items(first, "len()")))
    if name in ("min", "max"):
        op, candidates = ops.MIN if name == "min" else ops.MAX, arguments if arguments[1:] else _numbers(first, name)
        return reduce(lambda a, b: elementwise(block, op, a, b), candidates)
    values = _numbers(first, name)
    if name == "sorted":
        return _sorted(block, values)
    if name in ("any", "all"):
        op, flags = ops.MAX if name == "any" else ops.MIN, [block.truth(value) for value in values]
        return reduce(lambda a, b: block.apply(op, a, b), flags) if flags else float(name == "all")
    total = reduce(lambda a, b: block.apply(ops.ADD, a, b), values) if values else 0.0
    return total if name == "sum" else block.apply(ops.DIVIDE, total, float(len(values)))
