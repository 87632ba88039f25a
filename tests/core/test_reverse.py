"""Each reverse kernel against differences of its forward kernel, on the same paths."""

import random
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import pricing
from pricing.contracts.script.tape import Smoothing, tape_of
from pricing.estimation.run import Run
from pricing.jit import compile_kernels
from pricing.market.expiry_model import spline_weights
from pricing.market.fit_slopes import slopes_in_quotes
from pricing.market.local_fit import fit_to
from pricing.measures.reverse_passes import Adjoints, smoothing_of
from pricing.models.inputs import moved
from pricing.models.local_vol import LocalVol
from pricing.models.reverse import Reverse
from pricing.models.segments import segments_of
from pricing.models.shift import Shift
from pricing.paths import Paths, Spots
from pricing.reduction.integrand import Tuning
from pricing.reduction.path_pricer import PathPricer
from pricing.request import PriceRequest
from pricing.risk import adjoint, roulette, soundness
from pricing.risk.greeks import simulated_axes
from pricing.risk.input_axes import with_inputs
from pricing.simulation.recording import RecordingWalk
from pricing.valuation.layout import Layout
from pricing.valuation.plan import Plan
from pricing.valuation.problem import Problem
from tests.support import notes, one_path
from tests.support.requests import BLACK_SCHOLES, CEV, HESTON, MERTON, assets, basket, option, request, script
from tests.support.smiles import index_quotes, on_quotes

PATHS = 200
CARRY = {
    "rate": {"times": [0.4, 2], "discount_factors": [0.99, 0.93]},
    "dividend_yield": {"times": [0.7, 1.5], "values": [0.01, 0.02]},
    "dividends": [{"time": 0.3, "amount": 2}, {"time": 0.75, "amount": 1}],
}
QUANTO = {"quanto": {"rate": 0.01, "fx_volatility": 0.2, "correlation": -0.4}}
GRID = {"type": "grid", "times": [0.2, 0.6, 1], "spots": [70, 90, 110, 140]}
GRID |= {"values": [[0.4, 0.3, 0.2, 0.22], [0.35, 0.28, 0.22, 0.2], [0.3, 0.27, 0.24, 0.21]]}
SPLINE = {"type": "spline", "times": [0.45, 1], "spots": [[60, 100, 130], [50, 80, 110, 160]]}
SPLINE |= {"values": [[0.4, 0.25, 0.2], [0.4, 0.3, 0.22, 0.2]], "growth_rates": [0.05, 0.02]}
CURVED = BLACK_SCHOLES | CARRY | {"volatility": {"times": [0.6, 1.2], "values": [0.3, 0.25]}}
ON_GRID, ON_SPLINE = ({"type": "local_vol", "spot": 100, "surface": own} | CARRY for own in (GRID, SPLINE))
MIXED = assets(3) | {
    "assets": [{k: v for k, v in own.items() if k != "rate"} for own in (CURVED, ON_GRID | QUANTO, MERTON)],
    "correlation": [[1, 0.5, 0.2], [0.5, 1, -0.1], [0.2, -0.1, 1]],
}
SMOOTH = script(
    "total += sum(sqrt(spots)) * spots[0] / spots[-1]\npay(total ** 1.5)", [0.25, 0.5, 1], state={"total": 0}
)
ASIAN = option("asian", fixings={"count": 4})
BARRIER = option("barrier", knock="out", lower=75, rebate=3, rebate_paid="expiry")


def planned(contract, model, **method):
    compile_kernels()
    read = PriceRequest.read(request(contract, model, **method) | {"sensitivities": ["/model"]})
    problem = replace(Problem.of(read.contract, read.model, read.method), has_plain_bridges=True)
    inputs = [
        own for own in read.inputs() if soundness.has_adjoint(Problem.of(read.contract, read.model, read.method), own)
    ]
    return Plan.of(problem, read.method), inputs


def seeds_of(problem, paths):
    if problem.reversible is None:
        return problem.contract.payoff_adjoints(paths, np.ones(paths.count))
    tape = tape_of(problem.reversible, frozenset())
    return tape.payoff_adjoints(paths, np.ones(paths.count), Smoothing(*np.zeros((2, len(tape.switches)))))


def assert_slopes_are_differences(plan, inputs, precision, coarsens=False):
    fine = plan.refined(int(coarsens))
    draws = Layout(fine).draws(np.random.default_rng(1).standard_normal((fine.dimension, PATHS)))
    draws, problem, pricer = draws.coarsened() if coarsens else draws, plan.problem, PathPricer(plan)
    axes = with_inputs(simulated_axes(plan), problem, inputs)
    rows, reverse = (
        adjoint.Rows.for_inputs(problem, inputs, axes, Run()),
        Reverse(pricer.simulator, problem.scheme),
    )
    payoff_adjoints = seeds_of(problem, paths := pricer.paths(draws))
    reverse.add(slopes := reverse.zero_slopes(), segments_of(pricer.simulator, paths, draws, payoff_adjoints))
    times = plan.grid.marks if problem.reversible is None else problem.reversible.payment_times
    found = adjoint.RowMaker(rows, problem.model, reverse, times)(
        reverse.settled(slopes), payoff_adjoints.log_discount_adjoints
    )
    found = adjoint.slopes_in_inputs(found, rows, problem.model, inputs, Run()).sum(axis=1)

    def value(number, amount):
        shifted = PathPricer(plan, Shift(place=number.place, amount=amount))
        if number.place[0] != "correlation":
            return seeds_of(problem, shifted.paths(draws)).values.sum()
        # The reverse pass moves the loadings by ½ dC C⁻¹ L, and not as Cholesky's factor moves.
        loadings, before = problem.model.loadings, problem.model.correlation_matrix
        turned = loadings + 0.5 * (shifted.model.correlation_matrix - before) @ np.linalg.solve(before, loadings)
        own = replace(draws, brownian=np.linalg.solve(loadings, turned) @ draws.brownian)
        return seeds_of(problem, pricer.paths(own)).values.sum()

    for number, slope in zip(inputs, found, strict=True):
        axis = axes.inputs[number.pointer][1]
        step = 1e-5 * axis.scale * axis.unit
        difference = (value(number, step) - value(number, -step)) / (2 * step)
        size = abs(payoff_adjoints.values.sum()) / (axis.typical_move * axis.unit)
        assert slope == pytest.approx(difference, rel=precision, abs=precision * 0.01 * size), number.pointer
    assert np.count_nonzero(found) > len(inputs) / 2


@pytest.mark.parametrize(
    ("model", "method", "precision"),
    [
        (CURVED | QUANTO, {}, 1e-6),
        (CURVED, {"scheme": "euler", "steps": 8}, 1e-6),
        (CURVED, {"scheme": "milstein", "steps": 8}, 1e-6),
        (MERTON | CARRY, {}, 1e-6),
        (HESTON | CARRY, {"steps": 8}, 1e-6),
        # A knot falls within a cell of the table, which the reverse pass takes to be straight.
        (ON_GRID | QUANTO, {"steps": 16}, 2e-3),
        (ON_GRID, {"steps": 16, "scheme": "euler"}, 2e-3),
        (ON_SPLINE, {"steps": 12}, 2e-3),
        (ON_SPLINE, {"steps": 5}, 2e-3),
        (ON_GRID, {"steps": 5}, 2e-2),
        (CEV | CARRY | QUANTO, {"steps": 8}, 2e-3),
        (CEV | {"surface": {"type": "cev", "sigma": 0.3, "beta": 0.95}}, {"steps": 8}, 1e-4),
        (MIXED, {"steps": 16}, 2e-3),
    ],
)
def test_a_models_steps(model, method, precision):
    assert_slopes_are_differences(*planned(SMOOTH, model, **method), precision)


@pytest.mark.parametrize("coarsens", [False, True])
@pytest.mark.parametrize(
    ("contract", "model"),
    [
        (BARRIER, CURVED),
        (BARRIER | {"upper": 135, "rebate_paid": "hit"}, ON_SPLINE),
        (BARRIER | {"knock": "in", "option": "put", "lower": [{"until": 0.5, "level": 85}]}, CEV),
        (option("lookback", running_max=105), ON_GRID),
        (option("lookback", strike=None, strike_type="floating"), CURVED),
        (ASIAN | {"fixings": "continuous", "underlying": basket(0.5, 0.5)}, assets(2)),
        (ASIAN | {"fixings": "continuous", "average": "geometric", "strike": None, "strike_type": "floating"}, CURVED),
    ],
)
def test_bridges(contract, model, coarsens):
    assert_slopes_are_differences(*planned(contract, model, steps=12), 3e-3, coarsens)


@pytest.mark.parametrize(
    "contract",
    [
        option("binary", pays="asset"),
        ASIAN | {"past_fixings": [90], "fixings": [-0.1, 0, 0.5, 1]},
        BARRIER | {"monitoring": {"count": 4}, "rebate_paid": "hit"},
        BARRIER | {"monitoring": "continuous", "lower": 80},
    ],
)
def test_what_is_run_backwards_pays_what_the_contract_does(contract):
    plan, _ = planned(contract, CURVED)
    paths = PathPricer(plan).paths(
        Layout(plan).draws(np.random.default_rng(2).standard_normal((plan.dimension, PATHS)))
    )
    assert seeds_of(plan.problem, paths).values == pytest.approx(plan.problem.contract.payoff(paths), abs=1e-9)


@pytest.mark.long
def test_random_scripts_between_their_jumps():
    compile_kernels()
    dates, nothing, checked = [0.25, 0.5, 0.75, 1], np.zeros(0), 0
    for seed in range(120):
        logs, way = np.random.default_rng(seed).normal(0, 0.4, (2, 5, 3, 20))
        contract = one_path.RandomScript(random.Random(seed)).contract(dates)
        paths = Paths(
            np.array([0.0, *dates]),
            Spots(logs),
            nothing,
            np.zeros((1, 1)),
            nothing,
            nothing,
            lambda times: -0.05 * times,
        )
        try:
            read = PriceRequest.read({"contract": contract, "model": assets(3)})
            values = read.contract.payoff(paths)
        except pricing.RequestError:
            continue
        payoff_adjoints = seeds_of(Problem.of(read.contract, read.model, read.method), paths)
        up, down = (read.contract.payoff(paths.with_logs(logs + step * way)) for step in (1e-7, -1e-7))
        assert payoff_adjoints.values == pytest.approx(values), contract
        assert payoff_adjoints.log_discount_adjoints.sum() == pytest.approx(payoff_adjoints.values.sum())
        slopes = (payoff_adjoints.log_spot_adjoints * way).sum(axis=(0, 1))
        assert slopes == pytest.approx((up - down) / 2e-7, rel=1e-4, abs=1e-6 * (1 + abs(up).max())), contract
        checked += slopes.any()
    assert checked > 20


def test_a_switch_gives_the_slope_of_its_blurred_step():
    plan, _ = planned(script("if spot > 105:\n    pay(3)"), BLACK_SCHOLES | {"rate": 0})
    paths = PathPricer(plan).paths(Layout(plan).draws(special.ndtri(np.linspace(0.01, 0.99, PATHS))[None]))
    payoff_adjoints = tape_of(plan.problem.reversible, frozenset()).payoff_adjoints(
        paths, np.ones(PATHS), Smoothing(*np.full((2, 1), 8.0))
    )
    u = ((paths.spots[1, 0] - 105) / 8).clip(-1, 1)
    step = np.polynomial.Polynomial([32, 105, 0, -175, 0, 147, 0, -45]) / 64
    assert payoff_adjoints.log_spot_adjoints[1, 0] == pytest.approx(
        3 * step.deriv()(u) / 8 * paths.spots[1, 0], abs=1e-9
    )


@pytest.mark.parametrize(("noise", "precision"), [(0.0, 0.002), (0.002, 0.01)])
def test_the_fit_against_fitting_again(noise, precision):
    compile_kernels()
    quotes = index_quotes((0.25, 0.6, 1), [60, 75, 85, 92, 100, 108, 116, 130], carry=0.03)
    values = np.array(quotes["values"]) + noise * np.random.default_rng(0).standard_normal((3, 8))
    quotes["values"] = [
        [None if (i, j) == (0, 2) else value for j, value in enumerate(row)] for i, row in enumerate(values.tolist())
    ]
    model = PriceRequest.read(request(ASIAN, on_quotes(quotes, dividends=CARRY["dividends"]))).model
    places, weights = np.linspace(-3, 2, 100), np.exp(-(np.linspace(-2, 3, 100) ** 2))
    found = slopes_in_quotes(model.market, model.fit, np.tile(weights @ spline_weights(places), (3, 1))[:, :, None])

    def value(row, column, amount):
        rows = zip(
            model.fit.rows,
            fit_to(moved(model, ("surface", "values", row, column), amount).market, None).rows,
            strict=True,
        )
        return sum(weights @ spline_weights(places * base.unit / own.unit) @ own.logs for base, own in rows)

    for row, place in ((0, 2), (1, 1), (1, 4), (2, 3)):
        column = int(model.surface.smiles[row].columns[place])
        difference = (value(row, column, 2e-4) - value(row, column, -2e-4)) / 4e-4
        assert found[row][place, 0] == pytest.approx(difference, abs=precision * abs(found[row]).max())


def test_a_model_that_declares_no_adjoint_is_bumped(monkeypatch):
    contract, declared = script("pay(max(spot - 100, 0))"), LocalVol.traits_under_known_rates.fget
    body = request(contract, CEV, paths=16_384) | {"sensitivities": ["/model/spot"]}
    [by_adjoint] = pricing.price(body)["sensitivities"]
    monkeypatch.setattr(
        LocalVol, "traits_under_known_rates", property(lambda model: replace(declared(model), adjoint=None))
    )
    [bumped] = pricing.price(body)["sensitivities"]
    assert (by_adjoint["method"], bumped["method"]) == ("adjoint", "bump")
    assert bumped["estimate"] == pytest.approx(by_adjoint["estimate"], rel=0.01)
    with pytest.raises(pricing.RequestError, match="reverse pass"):
        pricing.price(request(contract, CEV, ["delta"], greeks_by="adjoint"))


def test_slopes_in_float32_are_those_in_float64_within_a_small_share_of_their_error(monkeypatch):
    body = request(notes.phoenix(1, 1), ON_GRID, paths=8_192, variance_reduction=[]) | {"sensitivities": ["/model"]}
    single = pricing.price(body)["sensitivities"]
    monkeypatch.setattr(Plan, "is_single", False)
    double = pricing.price(body)["sensitivities"]
    shifts = [abs(a["estimate"] - b["estimate"]) / b["standard_error"] for a, b in zip(single, double, strict=True)]
    assert 0 < max(shifts) < 0.2


TARGET_NOTE = script(
    "earned += max(spots[0] - 90, 0)\npay(1 + spots[-1] / 100)\nif earned >= 900:\n    pay(spots[0])\n    stop()",
    {"count": 200},
    state={"earned": 0},
)
# It tests one margin on every date until a new low, and a branch may stop long after its path.
DRAWDOWN = script(
    "low = min(low, min(spots))\nif low < 85:\n    pay(low)\n    stop()\nif low < 95:\n    pay(0.1)",
    {"count": 200},
    state={"low": 100},
)


@pytest.mark.parametrize(
    ("contract", "model", "is_correction"),
    [
        (notes.phoenix(1, 1), CURVED | {"dividends": [*CARRY["dividends"], {"time": 1, "amount": 1}]}, False),
        (notes.phoenix(1, 1), MERTON | CARRY, False),
        (notes.phoenix(1, 1), HESTON | CARRY, True),
        (notes.phoenix(1, 1), CEV | CARRY, False),
        (notes.phoenix(3, 1), MIXED, False),
        (notes.phoenix(3, 1), MIXED, True),
        (TARGET_NOTE, ON_SPLINE | QUANTO, False),
        (TARGET_NOTE, ON_SPLINE | QUANTO, True),
        (DRAWDOWN, assets(2), False),
    ],
)
def test_a_walk_that_drops_paths_has_the_slopes_of_whole_paths(contract, model, is_correction, monkeypatch):
    monkeypatch.setattr(roulette, "FEWEST_STEPS", np.inf)
    plan, inputs = planned(contract, model)
    plan = replace(plan, allows_single=False).refined(int(is_correction))
    axes, smoothing = with_inputs(simulated_axes(plan), plan.problem, inputs), smoothing_of(plan, Tuning(), 1e5, Run())
    rows = adjoint.Rows.for_inputs(plan.problem, inputs, axes, Run())
    walked = Adjoints(plan.source(0), plan, Tuning(), is_correction, rows=rows, smoothing=smoothing)
    assert walked.walks
    widths, keep = [], RecordingWalk.keep
    monkeypatch.setattr(RecordingWalk, "keep", lambda walk, lanes: widths.append(lanes.size) or keep(walk, lanes))
    sums = walked(range(320)).sums
    assert min(widths) < 320
    monkeypatch.setattr(Adjoints, "walks", False)
    assert sums == pytest.approx(replace(walked)(range(320)).sums, rel=1e-6, abs=1e-9 * abs(sums).max())
    assert np.count_nonzero(sums.any(axis=1)) > len(sums) / 2


def test_a_fault_in_a_reverse_walk_names_its_place():
    contract = notes.phoenix(1, 1)
    contract["events"].append({"dates": [0.9], "do": "pay(log(spot - 60))"})
    plan, _ = planned(contract, CURVED)
    tape = tape_of(plan.problem.reversible, frozenset())
    adjoints = Adjoints(plan.source(0), plan, Tuning(), smoothing=Smoothing(*np.zeros((2, len(tape.switches)))))
    assert adjoints.walks
    with pytest.raises(pricing.RequestError, match=r"log\(spot - 60\)"):
        adjoints(range(1_024))
