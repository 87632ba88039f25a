"""One occurrence, run with symbols that stand for every path's numbers. What depends on a path becomes instructions."""

import ast
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

from pricing.contracts.script import instructions as ops
from pricing.contracts.script import lists
from pricing.contracts.script.block import Block, Node, NotANumberError, Number
from pricing.contracts.script.dated import DatedNumber
from pricing.contracts.script.lists import Value
from pricing.contracts.script.syntax import CHOICES, CURVE_FUNCTIONS, ScriptError, nearest, parse
from pricing.errors import RequestError, refuse

_ARITHMETIC: dict[type, int] = {
    ast.Add: ops.ADD,
    ast.Sub: ops.SUBTRACT,
    ast.Mult: ops.MULTIPLY,
    ast.Div: ops.DIVIDE,
    ast.FloorDiv: ops.FLOOR_DIVIDE,
    ast.Mod: ops.MODULO,
    ast.Pow: ops.POWER,
}
_COMPARISONS: dict[type, int] = {ast.Lt: ops.BELOW, ast.LtE: ops.AT_MOST, ast.Gt: ops.BELOW, ast.GtE: ops.AT_MOST}


@dataclass(frozen=True)
class Partial:
    """A name that only some paths have set."""

    value: Value
    is_set: Number


@dataclass(frozen=True)
class Clash:
    """A name that has another shape in each arm of an `if`. That is a fault only if it is used."""

    detail: str


Binding = Value | Partial | Clash
_NO_NAMES = "Give the assets a `name`, or in a replay list their names as `assets`."


class Surroundings(Protocol):
    """What an event can read besides its own names."""

    @property
    def is_past(self) -> bool: ...

    @property
    def asset_names(self) -> tuple[str | None, ...]: ...

    def value_of(self, name: str) -> Value | None:
        """Return the value of a parameter or of a name of the market, or None if the name is neither."""

    def from_curves(self, name: str, given: Value) -> Value: ...


class EventRun:
    """One run of an event's statements on a block. After a ScriptError, `block.source` is the node at fault."""

    def __init__(
        self,
        block: Block,
        names: dict[str, Binding],
        surroundings: Surroundings,
        offer: Callable[[int, Number], Number] | None,
    ) -> None:
        """`offer` takes the side that may end the contract, and the amount.

        That function returns the mask of the paths that take the offer. If `offer` is None, the choices have lapsed.
        """
        self.block, self.names, self._surroundings, self._offer = block, names, surroundings, offer
        self._fixed = surroundings.value_of
        self.endings = list[tuple[Number, dict[str, Binding]]]()
        """For each stop or offer: the mask of the paths that it ends, and the names as they then stood."""

    def run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if self.block.mask == 0.0:
                return
            self._statement(statement)

    def _at(self, node: ast.AST) -> Block:
        self.block.source = node
        return self.block

    @contextmanager
    def _only_where(self, condition: Number) -> Iterator[None]:
        mask = self.block.mask
        self.block.mask = self.block.both(mask, condition)
        yield
        self.block.mask = mask

    def _statement(self, node: Any) -> None:
        self._at(node).spend(1)
        match node:
            case ast.Assign():
                value = self._value(node.value)
                for target in node.targets:
                    self._assign(target, value)
            case ast.AugAssign():
                old, change = self._value(node.target), self._value(node.value)
                self._assign(node.target, lists.elementwise(self._at(node), _ARITHMETIC[type(node.op)], old, change))
            case ast.If():
                self._branch(node)
            case ast.For():
                for _ in self._loop(node):
                    self.run(node.body)
            case ast.Expr(value=ast.Call(func=ast.Name(id=name), args=[argument])):
                amount = lists.number(self._value(argument), "What is paid", "Use sum(), or one element.")
                if name not in CHOICES:
                    self.block.pay(amount)
                elif self._offer:
                    self.endings.append((self._offer(CHOICES[name], amount), dict(self.names)))
            case ast.Expr():
                if not self._surroundings.is_past:
                    self.block.emit(ops.STOP, None, None, self.block.mask)
                self.endings.append((self.block.mask, dict(self.names)))
                self.block.mask = 0.0

    def _loop(self, node: Any) -> Iterator[None]:
        """Set the loop's name to each entry of its list in turn, and yield after each."""
        for entry in lists.items(self._value(node.iter), "A loop, such as `for k in range(n)`,"):
            self.block.spend(1)
            self.names[node.target.id] = entry
            yield

    def _assign(self, target: Any, value: Value) -> None:
        if isinstance(target, ast.Name):
            self.names[target.id] = value
            return
        if not isinstance(target, ast.Subscript) or isinstance(target.slice, ast.Slice):
            self._at(target)
            raise ScriptError("Assign to a name, or to one element of a list that has a name.")
        whole, subscript = self._subscripted(target)
        place = self._place(target, whole, subscript)
        if lists.shape(value) != lists.shape(whole[place]):
            raise ScriptError(f"This element is {lists.described(whole[place])}, and gets {lists.described(value)}.")
        self.block.spend(len(whole) // 64)
        self._assign(target.value, (*whole[:place], value, *whole[place + 1 :]))

    def _branch(self, node: ast.If) -> None:
        """Run an `if`. Where its condition depends on the path, run both arms under masks and join their names."""
        block, condition = self.block, self._condition(node.test)
        if not isinstance(condition, Node):
            self.run(node.body if condition else node.orelse)
            return
        mask, before, arms, has_stopped = block.mask, self.names, [], False
        for taken, statements in ((condition, node.body), (block.negation(condition), node.orelse)):
            self.names = dict(before)
            entered = block.mask = block.both(mask, taken)
            self.run(statements)
            arms.append((self.names, block.mask))
            has_stopped |= block.mask is not entered
        (yes, yes_mask), (no, no_mask) = arms
        block.mask = block.union(yes_mask, no_mask) if has_stopped else mask
        self._at(node).spend(len(yes) // 4)
        if 0.0 in (yes_mask, no_mask):
            self.names = no if yes_mask == 0.0 else yes
        else:
            self.names = {name: self._joined(condition, name, yes.get(name), no.get(name)) for name in yes | no}

    def _joined(self, condition: Node, name: str, yes: Binding | None, no: Binding | None) -> Binding:
        """Return a name's binding after an `if`, from its bindings at the end of the two arms."""
        if (yes is no and yes is not None) or isinstance(yes, Clash):
            return yes
        if isinstance(no, Clash):
            return no
        arms = [self._fixed(name) if arm is None else arm for arm in (yes, no)]
        values = [arm.value if isinstance(arm, Partial) else arm for arm in arms if arm is not None]
        a_set, b_set = (arm.is_set if isinstance(arm, Partial) else float(arm is not None) for arm in arms)
        try:
            value = self._select(condition, values[0], values[-1])
        except ScriptError as error:
            return Clash(f"`{name}` comes from an `if` on line {self.block.source.lineno}. {error}")
        is_set = self.block.select(condition, a_set, b_set)
        return value if is_set == 1.0 else Partial(value, is_set)

    def _select(self, condition: Number, yes: Value, no: Value) -> Value:
        if lists.shape(yes) != lists.shape(no):
            raise ScriptError(
                f"One arm gives {lists.described(yes)} and the other {lists.described(no)}. Make them alike."
            )
        return yes if yes is no else lists.broadcast(lambda a, b: self.block.select(condition, a, b), yes, no)

    def _number(self, node: ast.expr) -> Number:
        value = self._value(node)
        self._at(node)
        return lists.number(value, "A condition", "Use any() or all(), or multiply by it.")

    def _condition(self, node: ast.expr) -> Number:
        return self.block.truth(self._number(node))

    def _value(self, node: Any) -> Value:
        self._at(node).spend(1)
        match node:
            case ast.Name():
                return self.read(node.id)
            case ast.Constant():
                return float(node.value)  # type: ignore[arg-type]
            case ast.BinOp():
                return self._arithmetic(node)
            case ast.Call(func=ast.Name(id=name), args=[argument]) if name in CURVE_FUNCTIONS:
                maturity = self._value(argument)
                self._at(node)
                return self._surroundings.from_curves(name, maturity)
            case ast.Call():
                arguments = [self._value(argument) for argument in node.args]
                return lists.apply_function(self._at(node), node.func.id, arguments)  # type: ignore[attr-defined]
            case ast.Compare():
                return self._chain(node)
            case ast.Subscript(slice=ast.Slice()):
                return self._slice(node)
            case ast.Subscript():
                return self._element(node)
            case ast.UnaryOp(op=ast.Not()):
                return self.block.negation(self._condition(node.operand))
            case ast.UnaryOp():
                sign = -1.0 if isinstance(node.op, ast.USub) else 1.0
                return lists.elementwise(self.block, ops.MULTIPLY, self._value(node.operand), sign)
            case ast.BoolOp():
                return self._logic(node)
            case ast.IfExp():
                condition = self._condition(node.test)
                return self._either(node, condition, lambda: self._value(node.body), lambda: self._value(node.orelse))
            case ast.List():
                return self._list(node, map(self._value, node.elts))
            case _:
                self.block.spend(len(self.names) // 64)
                outside, self.names = self.names, dict(self.names)
                made, self.names = self._list(node, self._comprehension(node, 0)), outside
                return made

    def _list(self, node: ast.expr, entries: Iterator[Value]) -> Value:
        def placed() -> Iterator[Value]:
            for entry in entries:
                self._at(node)
                yield entry

        return lists.listed(placed())

    def _arithmetic(self, node: ast.BinOp) -> Value:
        """Evaluate a chain such as a + b + c.

        Python nests it to the left, and a loop follows that without recursion.
        """
        chain = [node]
        while isinstance(chain[-1].left, ast.BinOp):
            chain.append(chain[-1].left)
        value = self._value(chain[-1].left)
        for link in reversed(chain):
            right = self._value(link.right)
            value = lists.elementwise(self._at(link), _ARITHMETIC[type(link.op)], value, right)
        return value

    def read(self, name: str) -> Value:
        binding = self.names[name] if name in self.names else self._fixed(name)
        if binding is None and self.block.mask != 1.0:  # perhaps no path comes here
            binding = Partial(0.0, 0.0)
        if binding is None:
            raise ScriptError(
                f"`{name}` is not set yet. Assign it above, or put it in `state` to keep it between dates."
            )
        if isinstance(binding, Clash):
            raise ScriptError(binding.detail)
        if isinstance(binding, Partial):
            self.block.emit(ops.REQUIRE, binding.is_set, None, self.block.mask)
            return binding.value
        return binding

    def _either(self, node: ast.AST, condition: Number, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
        """Return `yes() if condition else no()`. Each arm is worked out only for the paths that take it."""
        if not isinstance(condition, Node):
            return yes() if condition else no()
        with self._only_where(condition):
            first = yes()
        with self._only_where(self.block.negation(condition)):
            second = no()
        self._at(node)
        return self._select(condition, first, second)

    def _logic(self, node: ast.BoolOp) -> Value:
        """Evaluate `and` or `or`. As in Python, the value is that of the operand that decides."""
        block, mask = self.block, self.block.mask
        value: Number = self._number(node.values[0])
        for operand in node.values[1:]:
            truth = block.truth(value)
            goes_on = truth if isinstance(node.op, ast.And) else block.negation(truth)
            if goes_on == 0.0:
                break
            block.mask = block.both(mask, goes_on)
            decided = 0.0 if isinstance(node.op, ast.And) else 1.0 if truth is value else value
            value = block.select(goes_on, self._number(operand), decided)
        block.mask = mask
        return value

    def _compare(self, operator: type, a: Number, b: Number) -> Number:
        pair = (b, a) if operator in (ast.Gt, ast.GtE) else (a, b)
        outcome = self.block.apply(_COMPARISONS.get(operator, ops.EQUAL), *pair)
        return self.block.negation(outcome) if operator is ast.NotEq else outcome

    def _chain(self, node: ast.Compare) -> Value:
        block, mask, left = self.block, self.block.mask, self._value(node.left)
        holds: Value = 1.0
        for operator, operand in zip(node.ops, node.comparators, strict=True):
            if holds == 0.0:
                break
            if isinstance(holds, Node):
                block.mask = block.both(mask, holds)
            right = self._value(operand)
            self._at(node)
            outcome = lists.broadcast(partial(self._compare, type(operator)), left, right)
            holds, left = lists.broadcast(block.both, holds, outcome), right
        block.mask = mask
        return holds

    def _comprehension(self, node: ast.ListComp, depth: int) -> Iterator[Value]:
        if depth == len(node.generators):
            yield self._value(node.elt)
            return
        for _ in self._loop(node.generators[depth]):
            conditions = (self._condition(test) for test in node.generators[depth].ifs)
            if all(lists.whole_number(self.block, condition, "What a list holds") for condition in conditions):
                yield from self._comprehension(node, depth + 1)

    def _slice(self, node: Any) -> Value:
        whole = lists.items(self._value(node.value), "A slice")
        parts = node.slice.lower, node.slice.upper, node.slice.step
        ends = [part and lists.whole_number(self.block, self._value(part), "A subscript") for part in parts]
        if ends[2] == 0:
            raise ScriptError("The step of a slice cannot be 0.")
        self.block.spend(len(whole) // 64)
        return whole[slice(*ends)]

    def _subscripted(self, node: ast.Subscript) -> tuple[tuple[Value, ...], Value]:
        whole = lists.items(self._value(node.value), "A subscript")
        if isinstance(node.slice, ast.Constant) and isinstance(name := node.slice.value, str):
            self._at(node.slice)
            return whole, float(self._place_of_asset(name, len(whole)))
        return whole, self._value(node.slice)

    def _element(self, node: ast.Subscript) -> Value:
        whole, subscript = self._subscripted(node)
        dated_entry = self.block.dated.looked_up(whole, subscript) if isinstance(subscript, DatedNumber) else None
        return whole[self._place(node, whole, subscript)] if dated_entry is None else dated_entry

    def _place(self, node: ast.Subscript, whole: tuple[Value, ...], subscript: Value) -> int:
        place = lists.whole_number(self.block, subscript, "A subscript")
        self._at(node)
        if not -len(whole) <= place < len(whole):
            raise ScriptError(f"The subscript is {place:g}, and the list has {len(whole)} entries, counted from 0.")
        return place % len(whole)

    def _place_of_asset(self, name: str, length: int) -> int:
        if name not in (assets := self._surroundings.asset_names):
            named = [asset for asset in assets if asset is not None]
            known = f"The contract sees: {', '.join(named)[:500]}." if named else _NO_NAMES
            raise ScriptError(f"No asset is named `{name[:200]}`.{nearest(name, named)} {known}")
        if length != len(assets):
            raise ScriptError(f"The lengths differ: this list has {length} entries, for {len(assets)} assets.")
        return assets.index(name)


def whole(value: Binding) -> Value:
    """Return the value of a name in the state, which is set on every path."""
    if isinstance(value, Clash):
        raise ScriptError(value.detail)
    assert not isinstance(value, Partial)
    return value


def fault_in_event(error: ScriptError, text: str, event: int, time: float, place: int) -> RequestError:
    code, detail = parse(text), str(error)
    if isinstance(error, NotANumberError):
        detail = f"`{code.text(error.node)}` is not a number: {error}. Guard it with an `if`."
    line = code.place(error.node) if error.node else "Line 1, column 1"
    return refuse(f"/contract/events/{event}/do", f"{line}: {detail} (At t = {time:.6g}, i = {place}.)")
