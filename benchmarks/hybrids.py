"""Stochastic-local volatility and random rates: the leverage's fit beside QuantLib's, and a note under each model."""

import math

import numpy as np
import QuantLib as ql  # noqa: N813

from benchmarks.report import figure, table
from benchmarks.timing import best_of
from pricing.market.black import implied_deviations
from pricing.market.leverage import mesh
from pricing.market.leverage.fit import leverage_for
from pricing.models.stochastic_local_vol import StochasticLocalVol
from tests.support import notes
from tests.support.requests import RATES, VARIANCE, half_width, request

_TODAY, _DAYS, _SPOT, _VOLATILITY, _YEARS = ql.Date(1, 1, 2025), ql.Actual365Fixed(), 100.0, 0.3, 2
_VARIANCES = {
    "ξ = 0.4": {"v0": 0.09, "kappa": 2.0, "theta": 0.06, "xi": 0.4, "rho": -0.75},
    "ξ = 1, without Feller's condition": {"v0": 0.04, "kappa": 2.0, "theta": 0.04, "xi": 1.0, "rho": -0.75},
}
_DEVIATIONS = (-2, -1, 0, 1, 2)
_NOTE_SECONDS = 10


def _heston(variance):
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, 0.0, _DAYS))
    return ql.HestonModel(ql.HestonProcess(no_rate, no_rate, ql.QuoteHandle(ql.SimpleQuote(_SPOT)), *variance.values()))


def _our_leverage(variance):
    """Seconds, the number of steps, and the leverage as QuantLib reads one."""
    surface = {"type": "cev", "sigma": _VOLATILITY, "beta": 1}
    model = StochasticLocalVol.model_validate(VARIANCE | variance | {"spot": _SPOT, "rate": 0, "surface": surface})
    seconds, leverage = best_of(3, lambda: leverage_for.__wrapped__(model.dynamics, _YEARS))
    ends, logs = leverage.table.times, math.log(_SPOT) + 0.2 * np.sinh(np.linspace(-3.5, 3.5, 801))
    times = ends - 0.5 * np.diff(ends, prepend=0.0)
    values = np.array([leverage.table.at(time, logs) for time in times]).T / np.sqrt(model.process.mean(times))
    grid = ql.FixedLocalVolSurface(_TODAY, times.tolist(), np.exp(logs).tolist(), ql.Matrix(values.tolist()), _DAYS)
    grid.enableExtrapolation()
    return seconds, 2 * ends.size, grid


def _their_leverage(variance, steps):
    """On as many nodes, levels and steps as ours. The other settings are those of its test suite."""
    nodes, levels = (
        mesh.spot_nodes(1)[0].size,
        mesh.variance_levels(StochasticLocalVol.model_construct(**variance).process, 1)[0].size,
    )
    a_year = steps // _YEARS
    sizes = nodes, levels, 5 * a_year, a_year // 3, 3.0, 0, 2
    cuts = 0.1, 1e-4, 10_000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5
    forms = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd()
    settings = ql.HestonSLVFokkerPlanckFdmParams(*sizes, *cuts, *forms)
    local = ql.LocalConstantVol(_TODAY, _VOLATILITY, _DAYS)
    model = ql.HestonSLVFDMModel(local, _heston(variance), _TODAY + 365 * _YEARS + 1, settings)
    return best_of(1, model.leverageFunction)


def _miss(variance, leverage):
    """In volatility, the root mean square over five strikes. QuantLib's backward equation judges both leverages."""
    engine = ql.FdHestonVanillaEngine(_heston(variance), 200, 200, 80, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage)
    moneyness, values = _VOLATILITY * _YEARS**0.5 * np.array(_DEVIATIONS), []
    for strike in _SPOT * np.exp(moneyness):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if strike > _SPOT else ql.Option.Put, strike)
        option = ql.VanillaOption(payoff, ql.EuropeanExercise(_TODAY + 365 * _YEARS))
        option.setPricingEngine(engine)
        values.append(option.NPV() / _SPOT)
    volatilities = implied_deviations(moneyness, np.array(values)) / _YEARS**0.5
    return math.sqrt(np.mean((volatilities - _VOLATILITY) ** 2))


def leverage_fits():
    ql.Settings.instance().evaluationDate, rows = _TODAY, []
    for name, variance in _VARIANCES.items():
        seconds, steps, ours = _our_leverage(variance)
        their_seconds, theirs = _their_leverage(variance, steps)
        times = figure(1e3 * seconds), figure(1e3 * their_seconds), f"{figure(their_seconds / seconds)}×"
        rows.append((name, *times, *(figure(1e4 * _miss(variance, leverage)) for leverage in (ours, theirs))))
    headings = ["variance", "ours, ms", "QuantLib, ms", "ratio", "our miss, bp", "its miss, bp"]
    table("Fitting a leverage", headings, rows)


def note_under_each_model(service):
    """Each run fits its quotes and its leverages afresh."""
    levered = VARIANCE | {"xi": 1.0, "rho": -0.7, "mixing": 0.7}
    cases = {
        "local volatility": ({}, {}),
        "with random rates": ({}, {"rate_model": RATES}),
        "stochastic-local volatility": (levered, {}),
        "the same with random rates": (levered, {"rate_model": RATES}),
    }
    rows = []
    for number, (name, (of_assets, of_market)) in enumerate(cases.items()):
        market = notes.indices(spots=[100 + 1e-4 * (1 + number)] * 3)
        market |= {"assets": [asset | of_assets for asset in market["assets"]]} | of_market
        result = service.answer(request(notes.phoenix(), market, max_seconds=_NOTE_SECONDS))
        rows.append(
            (name, f"{result['estimate']:.2f}", f"{half_width(result):.2f}", figure(result["diagnostics"]["seconds"]))
        )
    table("The five-year phoenix", ["model", "price", "half-width", "seconds"], rows)
