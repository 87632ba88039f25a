"""What an event reads of the market: the spots, their extremes, and what the curves say."""

from collections.abc import Callable
from dataclasses import dataclass

from pricing.contracts.script import instructions as ops
from pricing.contracts.script import lists
from pricing.contracts.script.block import Block, Node, Number
from pricing.contracts.script.dated import DatedNumber
from pricing.contracts.script.lists import Value
from pricing.contracts.script.source import Source
from pricing.contracts.script.syntax import EXTREMES, ScriptError
from pricing.contracts.underlying import follows_its_assets
from pricing.limits import MAX_YEARS
from pricing.market.dates import SAME_DATE, moved_back


@dataclass(frozen=True)
class Observables:
    """What one occurrence can read of the market. This class implements the `Surroundings` of event.py."""

    source: Source
    block: Block
    parameters: dict[str, Value]
    time: float | DatedNumber
    place: float | DatedNumber
    is_past: bool
    watches: tuple[int, ...]
    spot_of: Callable[[int], Number]
    extreme_of: Callable[[int, int], Number]
    """The function from a direction and an asset to that asset's low or high."""

    @property
    def asset_names(self) -> tuple[str | None, ...]:
        return self.source.names

    def value_of(self, name: str) -> Value | None:
        if name in ("t", "i"):
            return self.time if name == "t" else self.place
        if name in ("spot", "spots"):
            return self._of_assets(self.spot_of) if name == "spots" else self._spot()
        if name in self.parameters or (direction := EXTREMES.get(name)) not in self.watches:
            return self.parameters.get(name)
        extremes = self._of_assets(lambda asset: self.extreme_of(direction, asset))
        return extremes if name.endswith("s") else self._extreme(name, direction, extremes)

    def _of_assets(self, number_of: Callable[[int], Number]) -> tuple[Number, ...]:
        self.block.spend(len(self.asset_names) // 2)
        return tuple(map(number_of, range(len(self.asset_names))))

    def _underlying_of(self, by_asset: tuple[Number, ...]) -> Value:
        if (underlying := self.source.underlying) is None:
            return by_asset[0]
        scaled = lists.elementwise(self.block, ops.MULTIPLY, by_asset, underlying.weights or 1.0)
        return lists.apply_function(self.block, "sum" if underlying.type == "basket" else underlying.type, [scaled])

    def _spot(self) -> Value:
        if self.source.underlying is None and len(self.asset_names) > 1:
            raise ScriptError('With several assets `spot` needs an `underlying`. Or use spots[0] or spots["A"].')
        return self._underlying_of(self._of_assets(self.spot_of))

    def _extreme(self, name: str, direction: int, by_asset: tuple[Number, ...]) -> Value:
        if not follows_its_assets(self.source.underlying, direction, len(by_asset)):
            kind = "max" if direction > 0 else "min"
            fault = f'`{name}` is that of one asset, or of an `underlying` of the type "{kind}".'
            raise ScriptError(f'{fault} Use the list `{name}s`, as in {kind}({name}s / initial) or {name}s["A"].')
        return self._underlying_of(by_asset)

    def _maturity(self, name: str, given: Value) -> float | DatedNumber:
        maturity, block = (
            lists.number(given, f"The time of {name}()", "Call it for one time after another."),
            self.block,
        )
        if isinstance(maturity, Node):
            raise ScriptError(f"The time of {name}() may not depend on the path. Put each time under an `if`.")
        is_early = block.apply(ops.BELOW, block.apply(ops.ADD, maturity, SAME_DATE), self.time)
        if is_early or block.apply(ops.BELOW, MAX_YEARS, maturity):
            fault = f"{name}() takes a time in years from today, from this date up to {MAX_YEARS:g}"
            raise ScriptError(f"{fault}, and has {block.dated.decided(maturity):g}. For a period, write {name}(t + 1).")
        return maturity

    def _on_the_curves(self, time: float | DatedNumber) -> Number:
        """Convert a time as the script counts it to years from the valuation date, which may have been moved."""
        if self.source.written_today:
            time = self.block.dated.apply(moved_back, time, -self.source.written_today) or time
        return self.block.apply(ops.MAX, time, 0.0)

    def from_curves(self, name: str, given: Value) -> Value:
        """Return the value of discount() or forwards()."""
        if self.is_past or (carry := self.source.carry) is None:
            fault = f"{name}() needs the market of this date, of which only the spots are known."
            raise ScriptError(f"{fault} Put what this event left into `state`, and set `state_as_of` to its date.")
        block, start, maturity = self.block, *map(self._on_the_curves, (self.time, self._maturity(name, given)))

        def read(function: Callable[..., float], *asset: float) -> Number:
            if (curve_value := block.dated.apply(function, *asset, start, maturity)) is None:  # type: ignore[arg-type]
                raise ScriptError(f"{name}() overflows. Check that rates are decimals, and times are years.")
            return curve_value

        def bond_ratio() -> Number:
            """Return the path's discount factor over that of today's curve."""
            excess = block.apply(ops.LOG, block.rate_factor(len(self.asset_names)))
            exponent = block.apply(
                ops.SUBTRACT, read(carry.bond_convexity), block.apply(ops.MULTIPLY, read(carry.duration), excess)
            )
            return block.apply(ops.EXP, exponent)

        def forward(asset: int) -> Number:
            grown = block.apply(ops.MULTIPLY, self.spot_of(asset), read(carry.growth, float(asset)))
            if carry.rates and carry.dividends[asset]:
                fault = "Under random rates, forwards() cannot take off cash dividends."
                raise ScriptError(f"{fault} Write them out with discount(), or give them as a `proportion`.")
            if carry.rates and carry.earn_rate[asset]:
                return block.apply(ops.DIVIDE, grown, bond_ratio())
            if not carry.dividends[asset]:
                return grown
            return block.apply(
                ops.MAX, block.apply(ops.SUBTRACT, grown, read(carry.grown_dividends, float(asset))), 0.0
            )

        if name == "discount":
            return (
                block.apply(ops.MULTIPLY, read(carry.discount), bond_ratio()) if carry.rates else read(carry.discount)
            )
        if carry.log_growths is None:
            fault = "The forwards are not known on given paths, nor for a quanto whose volatility or rate is random."
            raise ScriptError(f"{fault} Write the growth out, as in spot * exp(0.02 * (2 - t)).")
        return self._of_assets(forward)
