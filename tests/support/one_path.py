"""A script on one path, run by Python itself with NumPy's arrays for lists; and random scripts to run."""

import ast
import math
from functools import cache, partial, reduce

import numpy as np
from scipy.special import ndtr

ACTIONS = ("pay", "stop", "exercise", "call")


class StoppedError(Exception):
    pass


def _finite(value):
    if np.iscomplexobj(value) or not np.isfinite(value := np.array(value, float)).all():
        raise ArithmeticError
    return value[()]


class _Checked(ast.NodeTransformer):
    """Every value becomes a finite float, or a fresh array of them."""

    def generic_visit(self, node):
        node = super().generic_visit(node)
        kinds = ast.BinOp, ast.Compare, ast.List, ast.Call, ast.UnaryOp, ast.Constant, ast.Name
        if isinstance(node, kinds) and not isinstance(getattr(node, "ctx", None), ast.Store):
            return ast.Call(ast.Name("finite", ast.Load()), [node], [])
        return node

    def visit_Call(self, node):
        node.args = [self.visit(argument) for argument in node.args]
        return node if node.func.id in ACTIONS else ast.Call(ast.Name("finite", ast.Load()), [node], [])

    def visit_Subscript(self, node):
        node.slice = ast.Call(ast.Name("int", ast.Load()), [self.visit(node.slice)], [])
        node.value = node.value if isinstance(node.ctx, ast.Store) else self.visit(node.value)
        return node

    def visit_AugAssign(self, node):
        old = ast.parse(ast.unparse(node.target), mode="eval").body
        return self.visit(ast.Assign([node.target], ast.BinOp(old, node.op, node.value)))


@cache
def _compiled(text):
    return compile(ast.fix_missing_locations(_Checked().visit(ast.parse(text))), "script", "exec")


def _of_list_or_several(pairwise):
    return lambda *values: reduce(pairwise, values if len(values) > 1 else values[0])


_FUNCTIONS = {"finite": _finite, "min": _of_list_or_several(np.minimum), "max": _of_list_or_several(np.maximum)}
_FUNCTIONS |= {"mean": np.mean, "sqrt": np.sqrt, "exp": np.exp, "log": np.log, "range": lambda n: range(int(n))}
_FUNCTIONS["normal_cdf"] = ndtr


def run(contract, spots_at, rate):
    """What it pays, discounted, if any choice is made with hindsight.

    Raises ArithmeticError or NameError where the script has a fault.
    """
    state, paid = {name: _finite(value) for name, value in contract["state"].items()}, []
    events, offers = contract["events"], {max: [], min: []}

    def offer(best, time, discount, amount):
        offers[best] += [sum(paid) + discount * amount] * (time >= 0)

    def stop():
        raise StoppedError

    for time, k, i in sorted((t, k, i) for k, event in enumerate(events) for i, t in enumerate(event["dates"])):
        discount = math.exp(-rate * due) if (due := time + events[k].get("paid_after", 0)) >= 0 else 0.0
        names = _FUNCTIONS | contract["parameters"] | state | {"spots": spots_at[time], "t": time, "i": i, "stop": stop}
        names["pay"] = lambda amount, discount=discount: paid.append(discount * amount)
        names |= {"exercise": partial(offer, max, time, discount), "call": partial(offer, min, time, discount)}
        try:
            with np.errstate(all="ignore"):
                exec(_compiled(events[k]["do"]), names)
        except StoppedError:
            break
        state = {name: names[name] for name in state}
    return min([max([sum(paid), *offers[max]]), *offers[min]])


class RandomScript:
    """On three assets. Its lists all have three entries. Unless it `may_fail`, it is a number on every path."""

    def __init__(self, chance, choice=None, may_fail=True):
        self._chance, self._pick, self._may_fail = chance, chance.choice, may_fail
        self._choices = [f"{choice}(N)", f"if C:\n    {choice}(N)"] * 2 if choice else []

    def _filled(self, forms, depth):
        makers = {"N": self.number, "L": self.list, "C": self.condition}
        return "".join(makers[letter](depth - 1) if letter in makers else letter for letter in self._pick(forms))

    def number(self, depth):
        if depth <= 0 or self._chance.random() < 0.15:
            by_date = ["t", "i", "n", "table[i]", "xs[i % 3]"]
            return self._pick([*by_date, "a", "b", "flag", "level", "0", "1", "2.5", "spots[0]", "spots[-1]"])
        common = [
            "(N + N)",
            "(N - N)",
            "(N * N)",
            "(-N)",
            "min(N, N)",
            "max(N, N, N)",
            "abs(N)",
            "(N if C else N)",
            "(C)",
        ]
        of_lists = ["min(L)", "max(L)", "sum(L)", "mean(L)", "sorted(L)[1]", "len(L)", "(N or N)", "(N and N)"]
        of_lists += ["sum(normal_cdf(L))"]
        risky = ["(N / N)", "log(N)", "sqrt(N)", "exp(min(N, 5))", "(N ** 2)", "(spots[1] ** min(N, 3))", "(i // 2)"]
        if not self._may_fail:
            risky[:3] = "(N / (1 + abs(N)))", "log(1 + abs(N))", "sqrt(1 + abs(N))"
        guarded = ["(log(spots[0] - 1) if spots[0] > 1 else N)", "(spots[1] > 1 and sqrt(spots[1] - 1))"]
        return self._filled(3 * common + 2 * of_lists + risky + guarded, depth)

    def list(self, depth):
        if depth <= 0 or self._chance.random() < 0.3:
            return self._pick(["spots", "xs", "weights", "rows[i % 2]"])
        return self._filled(
            ["(L + L)", "(L * N)", "(N - L)", "[N, N, N]", "max(L, N)", "(L > N)", "(L if C else L)"], depth
        )

    def condition(self, depth):
        forms = ["spots[0] > 1", "min(spots) < level", "flag"]
        more = [
            "N < N",
            "N >= N",
            "N < N <= N",
            "flag != (C)",
            "(C and C)",
            "(C or C)",
            "(not C)",
            "any(L > N)",
            "all(L)",
        ]
        return self._filled(forms + more * (depth > 0), depth)

    def statements(self, depth):
        lines, growth = [], "xs *= L" if self._may_fail else "xs -= L"
        for _ in range(self._chance.randint(1, 3)):
            simple = ["a = N", "b += N", "a = b", "flag = C", "xs = L", "xs[1] = N", growth, "pay(N)", "pay(N)"]
            simple += ["old = xs\nxs[0] = N\npay(old[0])", "old = a\na = b\nb = old", "if C:\n    stop()"]
            unset = " or spots[2] > 1.9" * self._may_fail
            simple += ["n += 1", f"if flag:\n    late = N\nif flag{unset}:\n    pay(late)"]
            heads = self._pick(
                [[], [], ["if C:"], ["if C:", "else:"], ["if C:", "elif C:", "else:"], ["for k in range(2):"]]
            )
            for head in heads if depth else ():
                lines += [self._filled([head], 2), *(f"    {line}" for line in self.statements(depth - 1))]
            lines += [] if heads and depth else self._filled(simple + self._choices, 3).split("\n")
        return lines

    def contract(self, dates):
        events = []
        for _ in range(self._chance.randint(1, 3)):
            own = sorted(self._chance.sample(dates, self._chance.randint(1, len(dates))))
            events.append({"dates": own, "do": "\n".join(self.statements(2)), "paid_after": self._pick([0, 0, 0.3])})
        parameters = {"level": 0.9, "weights": [0.5, -1, 2], "rows": [[1, 0, 2], [0.5, 1, -1]]}
        parameters["table"] = [self._pick([0, 1, 0.8, 1.5]) for _ in dates]
        state = {"a": 1, "b": 0, "n": 0, "flag": False, "xs": [1, 2, 3]}
        return {"type": "script", "expiry": dates[-1], "parameters": parameters, "state": state, "events": events}
