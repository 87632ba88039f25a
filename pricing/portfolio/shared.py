"""Many trades on the same paths.

That pays where one or two normals decide a payoff: a widened Sobol sample then suits every strike, and choosing
an estimator for each trade would cost more than running it. Elsewhere a trade's own controls gain more.
"""

from collections.abc import Sequence
from functools import lru_cache

from pricing.arrays import Matrix, Vector
from pricing.contracts.autocallable import Autocallable
from pricing.contracts.script.contract import Script
from pricing.errors import RequestError
from pricing.estimation.interval import TRUSTED_SIZE, sample_mean
from pricing.estimation.tally import Tally
from pricing.methods.outcome import Outcome
from pricing.models.given_paths import GivenPaths
from pricing.paths import Paths
from pricing.reduction.importance import Tilt, widening
from pricing.reduction.path_pricer import PathPricer
from pricing.request import Method, PriceRequest
from pricing.sampling.sampler import Sampler
from pricing.valuation.layout import Layout
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem

_STRETCH = 2.0
_SIZES = (range(16_384), range(16_384, 32_768), range(32_768, 65_536), range(65_536, 131_072))
_FREE_FIELDS = {"abs_tolerance", "rel_tolerance", "confidence", "seed", "max_seconds"}


@lru_cache(maxsize=64)
def _chosen_fields(method: Method) -> set[str]:
    return {name for name, field in Method.__pydantic_fields__.items() if getattr(method, name) != field.default}


def may_share(request: PriceRequest) -> bool:
    """A quick first look; `SharedPaths.outcome` has the last word."""
    contract, model = request.contract, request.model
    if request.greeks or isinstance(model, GivenPaths) or contract.has_early_exercise():
        return False
    return (
        model.traits.is_lognormal
        and not isinstance(contract, Script | Autocallable)  # they report cash flows too
        and _chosen_fields(request.method) <= _FREE_FIELDS
        and len(contract.with_fields().needs().dates) <= 2  # on a copy, which takes its schedule away with it
    )


class SharedPaths:
    """Keeps normals for as long as it lives, and paths for as long as trades in a row want the same."""

    def __init__(self) -> None:
        self._normals: dict[Sequence[object], tuple[Matrix, Vector]] = {}
        self._wanted: object = None
        self._paths: dict[range, tuple[Paths, Vector]] = {}

    def _tilted(self, plan: Plan, ranking: Sequence[int], tilt: Tilt, part: range) -> tuple[Matrix, Vector]:
        key = (plan.seed, plan.dimension, tilt.drift.size, part)
        if key not in self._normals:
            normals = Sampler("sobol", plan.seed, 0, plan.dimension, ranking).normals(part.start, len(part))
            self._normals[key] = normals, tilt.apply(normals)
        return self._normals[key]

    def _paths_for(self, plan: Plan, part: range) -> tuple[Paths, Vector]:
        if (wanted := (id(plan.problem.model), plan.problem.needs, plan.seed, plan.construction)) != self._wanted:
            self._wanted, self._paths = wanted, {}
        if part not in self._paths:
            layout = Layout(plan)
            normals, ratios = self._tilted(plan, layout.ranking(), widening(plan, _STRETCH), part)
            self._paths[part] = PathPricer(plan).paths(layout.draws(normals)), ratios
        return self._paths[part]

    def outcome(self, request: PriceRequest) -> Outcome | None:
        """None if the trade is better priced alone."""
        assert not isinstance(request.model, GivenPaths)
        method = request.method.but(variance_reduction=("importance_sampling",), importance_stretch=_STRETCH)
        try:
            plan = Plan.of(problem := Problem.of(request.contract, request.model, method), method)
            if (
                plan.dimension > 2
                or problem.is_certain
                or problem.bias_order
                or problem.contract.inner_contract()
                or problem.is_wide
            ):
                return None
            tally = Tally.empty(1)
            for part in _SIZES:
                paths, ratios = self._paths_for(plan, part)
                tally.add((problem.contract.payoff(paths) * ratios)[None])
                price = sample_mean(tally, 0, method.confidence, True, problem.unseen, plan.has_jumps, plan.hidden)
                if price.effective_size >= TRUSTED_SIZE and price.half_width <= method.tolerance(
                    price.mean, problem.scale
                ):
                    resolved = plan.resolved(method).but(paths=part.stop, abs_tolerance=None, rel_tolerance=None)
                    ends = price.mean - price.half_width, price.mean + price.half_width
                    return Outcome(price, *ends, resolved, part.stop, plan.grid.steps, "tolerance", sizes=(part.stop,))
        except (RequestError, ArithmeticError):
            pass  # pricing it alone will report this properly
        return None
