"""The worst-of note in ORE, on one thread. It takes its market as JSON on standard input, and prints its figures."""

import json
import math
import sys
import tempfile
from itertools import combinations
from pathlib import Path

import ORE

CODE = """
NUMBER week, worst, alive, hit;
alive = 1;
FOR week IN (1, SIZE(Weeks), 1) DO
  worst = min(min(A(Weeks[week]), B(Weeks[week])), C(Weeks[week])) / 100;
  IF worst < 0.6 THEN hit = 1; END;
  IF DATEINDEX(Weeks[week], Quarters, EQ) > 0 THEN
    IF worst >= 0.7 THEN note = note + PAY(2 * alive, Weeks[week], Weeks[week], Money); END;
    IF worst >= 1 THEN note = note + PAY(100 * alive, Weeks[week], Weeks[week], Money); alive = 0; END;
  END;
END;
note = note + PAY(100 * alive * (1 - hit + hit * min(worst, 1)), Expiry, Expiry, Money);
"""

given = json.load(sys.stdin)
today, names = ORE.Date(4, 1, 2027), ["A", "B", "C"]
pairs = list(combinations(names, 2))
weeks = [(today + 7 * week).ISO() for week in range(1, 157)]


def tag(name, /, *children, **attributes):
    opening = name + "".join(f' {key}="{value}"' for key, value in attributes.items())
    return f"<{opening}>{''.join(map(str, children))}</{name}>"


def fields(**values):
    return "".join(tag(name, value) for name, value in values.items())


def parameters(**values):
    return "".join(tag("Parameter", value, name=name) for name, value in values.items())


def flat_market():
    """Each curve is flat, since it has one quote, five years out. Rates are continuous, and a year has 365 days."""
    quotes = []

    def quote(name, value):
        quotes.append(f"{today.ISO()} {name} {value}")
        return name

    far = (today + 5 * 365).ISO()
    discount = tag("Quote", quote(f"DISCOUNT/RATE/USD/rate/{far}", math.exp(-5 * given["rate"])))
    segment = tag("Direct", fields(Type="Discount", Quotes=discount))
    rates = fields(CurveId="rate", CurveDescription="", Currency="USD", DiscountCurve="", Segments=segment)
    equities = volatilities = correlations = ""
    for name in names:
        common = fields(CurveId=name, CurveDescription="", Currency="USD", DayCounter="A365")
        spot = quote(f"EQUITY/PRICE/{name}/USD", 100.0)
        dividend = tag("Quote", quote(f"EQUITY_DIVIDEND/RATE/{name}/USD/{far}", given["yield"]))
        terms = fields(ForecastingCurve="rate", Type="DividendYield", SpotQuote=spot, Quotes=dividend)
        equities += tag("EquityCurve", common, terms)
        volatility = quote(f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/{far}/ATMF", given["volatility"])
        volatilities += tag("EquityVolatility", common, tag("Constant", tag("Quote", volatility)))
    for a, b in pairs:
        quote(f"CORRELATION/RATE/EQ-{a}/EQ-{b}/5Y/ATM", given["correlation"])
        correlations += tag(
            "Correlation",
            fields(CurveId=a + b, CurveDescription="", CorrelationType="Generic", Index1=f"EQ-{a}", Index2=f"EQ-{b}"),
            fields(QuoteType="RATE", Dimension="Constant", OptionTenors="5Y", Extrapolation="true"),
            fields(DayCounter="A365", Calendar="NullCalendar", BusinessDayConvention="Unadjusted"),
        )
    curves = fields(
        YieldCurves=tag("YieldCurve", rates),
        EquityCurves=equities,
        EquityVolatilities=volatilities,
        Correlations=correlations,
    )
    groups = {
        "DiscountingCurves": [tag("DiscountingCurve", "Yield/USD/rate", currency="USD")],
        "EquityCurves": [tag("EquityCurve", f"Equity/USD/{name}", name=name) for name in names],
        "EquityVolatilities": [tag("EquityVolatility", f"EquityVolatility/USD/{name}", name=name) for name in names],
        "Correlations": [tag("Correlation", f"Correlation/{a}{b}", name=f"EQ-{a}&amp;EQ-{b}") for a, b in pairs],
    }
    wanted = tag("TodaysMarket", *(tag(group, *entries, id="default") for group, entries in groups.items()))
    return tag("CurveConfiguration", curves), wanted, quotes


def engine():
    """ORE's Black-Scholes paths go from one date of the script to the next, whatever `TimeStepsPerYear` says."""
    model = parameters(
        Model="BlackScholes", BaseCcy="USD", EnforceBaseCcy="false", FullDynamicFx="false", GridCoarsening=""
    )
    method = parameters(Engine="MC", Samples=given["paths"], SequenceType="SobolBrownianBridge", TimeStepsPerYear=1)
    method += parameters(RegressionOrder=1, Interactive="false")
    product = fields(Model="Generic", ModelParameters=model, Engine="Generic", EngineParameters=method)
    return tag("PricingEngines", tag("Product", product, type="ScriptedTrade"))


def schedule(name, dates):
    listed = tag("Dates", *(tag("Date", date) for date in dates))
    return tag("Event", fields(Name=name, ScheduleData=tag("Dates", fields(Calendar="NullCalendar"), listed)))


def note():
    data = [
        schedule("Weeks", weeks),
        schedule("Quarters", weeks[12::13]),
        tag("Event", fields(Name="Expiry", Value=weeks[-1])),
        tag("Currency", fields(Name="Money", Value="USD")),
        *(tag("Index", fields(Name=name, Value=f"EQ-{name}")) for name in names),
    ]
    terms = tag("Script", fields(Code=f"<![CDATA[{CODE}]]>", NPV="note")) + tag("Data", *data)
    trade = fields(TradeType="ScriptedTrade", Envelope=fields(CounterParty="holder"), ScriptedTradeData=terms)
    return tag("Portfolio", tag("Trade", trade, id="note"))


def first_number(report, heading):
    column = [report.header(index) for index in range(report.columns())].index(heading)
    # Type 0 is a column of whole numbers.
    return (report.dataAsSize if report.columnType(column) == 0 else report.dataAsReal)(column)[0]


curves, wanted, quotes = flat_market()
inputs = ORE.InputParameters()
inputs.setAsOfDate(today.ISO())
inputs.setBaseCurrency("USD")
inputs.setThreads(1)
inputs.setEntireMarket(True)
inputs.setBuildFailedTrades(False)
inputs.setConventions(tag("Conventions"))
inputs.setCurveConfigs(curves)
inputs.setTodaysMarketParams(wanted)
inputs.setPricingEngine(engine())
inputs.setPortfolio(note())
inputs.insertAnalytic("NPV")
with tempfile.TemporaryDirectory() as folder:
    inputs.setResultsPath(folder)
    log = Path(folder) / "log.txt"
    # The mask 7 logs alerts, critical messages and errors, and nothing else.
    app = ORE.OREApp(inputs, str(log), 7)
    app.run(ORE.StrVector(quotes), ORE.StrVector())
    app.closeLog()
    estimate = first_number(app.getReport("npv"), "NPV")
    # When a valuation fails, ORE carries on and reports a placeholder for the value.
    if estimate == ORE.nullDouble():
        sys.exit(f"ORE could not price the note.\n{log.read_text()}")

# ORE times the valuation itself, in microseconds. That covers the paths and the script, but not building the market.
seconds = first_number(app.getReport("pricingstats"), "CumulativeTiming") / 1e6
print(json.dumps({"seconds": seconds, "estimate": estimate}))
