"""QuantLib as an outside source of prices. A year is 360 days, so that our times fall on its dates."""

import QuantLib as ql  # noqa: N813

TODAY = ql.Date(1, 1, 2027)
DAY_COUNT = ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def date(years):
    return TODAY + round(360 * years)


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAY_COUNT))


def process(model):
    spot, rate = ql.QuoteHandle(ql.SimpleQuote(model["spot"])), curve(model["rate"])
    dividend_yield = curve(model.get("dividend_yield", 0.0))
    if model["type"] == "heston":
        return ql.HestonProcess(rate, dividend_yield, spot, *(model[k] for k in ("v0", "kappa", "theta", "xi", "rho")))
    volatility = ql.BlackConstantVol(TODAY, ql.NullCalendar(), model["volatility"], DAY_COUNT)
    return ql.BlackScholesMertonProcess(spot, dividend_yield, rate, ql.BlackVolTermStructureHandle(volatility))


def payoff(contract):
    return ql.PlainVanillaPayoff(ql.Option.Call if contract["option"] == "call" else ql.Option.Put, contract["strike"])


def schedule(contract, name):
    count = contract[name]["count"]
    return [date(contract["expiry"] * step / count) for step in range(1, count + 1)]


def exercise(contract):
    if contract["type"] == "bermudan":
        return ql.BermudanExercise(schedule(contract, "exercise_dates"))
    expiry = date(contract["expiry"])
    return ql.AmericanExercise(TODAY, expiry) if contract["type"] == "american" else ql.EuropeanExercise(expiry)


def instrument(contract):
    terms = payoff(contract), exercise(contract)
    if contract["type"] == "asian":
        return ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0, 0, schedule(contract, "fixings"), *terms)
    if contract["type"] == "barrier":
        kind = getattr(ql.Barrier, ("Up" if "upper" in contract else "Down") + contract["knock"].title())
        return ql.BarrierOption(kind, contract.get("upper") or contract["lower"], contract.get("rebate", 0), *terms)
    if "underlying" in contract:
        return ql.BasketOption(ql.AverageBasketPayoff(terms[0], ql.Array(contract["underlying"]["weights"])), terms[1])
    return ql.VanillaOption(*terms)


def valued(contract, engine):
    priced = instrument(contract)
    priced.setPricingEngine(engine)
    return priced


def american(contract, model):
    """By Andersen, Lake and Offengenden's method, good to about 1e-8."""
    return valued(contract, ql.QdFpAmericanEngine(process(model), ql.QdFpAmericanEngine.highPrecisionScheme())).NPV()


def heston(contract, model):
    return valued(contract, ql.AnalyticHestonEngine(ql.HestonModel(process(model)), 1e-12, 100_000)).NPV()


def cev(contract, model):
    surface = model["surface"]
    return valued(contract, ql.AnalyticCEVEngine(model["spot"], surface["sigma"], surface["beta"], curve(0.0))).NPV()
