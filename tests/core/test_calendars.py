"""Every exchange's calendar that QuantLib also has, day by day. The manual's page on market data lists what differs."""

from datetime import date

import numpy as np
import pytest
import QuantLib as ql  # noqa: N813

from pricing.market.dates import Dated

# QuantLib has the festivals of the lunar calendars only for years that have been announced.
YEARS = np.arange("2024-01-01", "2027-01-01", dtype="datetime64[D]")
NEW_YORK = ql.UnitedStates(ql.UnitedStates.NYSE)
EVES, YEAR_END = ("12-24", "12-31"), ("12-31",)
# Each has its peer, the days on which only we are closed, and those on which only the peer is.
PEERS = {
    "BVMF": (ql.Brazil(ql.Brazil.Exchange), (), ()),
    "TARGET": (ql.TARGET(), (), ()),
    "XASX": (ql.Australia(ql.Australia.ASX), (), ()),
    "XCME": (NEW_YORK, (), ()),
    "XCSE": (ql.Denmark(), (), ()),
    "XEUR": (ql.Germany(ql.Germany.Eurex), (), ()),
    "XFED": (ql.UnitedStates(ql.UnitedStates.FederalReserve), (), ()),
    "XJSE": (ql.SouthAfrica(), (), ()),
    "XLON": (ql.UnitedKingdom(ql.UnitedKingdom.Exchange), (), ()),
    "XMEX": (ql.Mexico(), (), ()),
    "XMIL": (ql.Italy(ql.Italy.Exchange), (), ()),
    "XNAS": (NEW_YORK, (), ()),
    "XNYS": (NEW_YORK, (), ()),
    "XPHS": (ql.Philippines(), (), ()),
    "XSHE": (ql.China(ql.China.SSE), (), ()),
    "XSHG": (ql.China(ql.China.SSE), (), ()),
    "XSIF": (ql.UnitedStates(ql.UnitedStates.GovernmentBond), (), ()),
    "XSTO": (ql.Sweden(), (), ()),
    "XTKS": (ql.Japan(), (), ()),
    "XTSE": (ql.Canada(ql.Canada.TSX), (), ()),
    "XETR": (ql.Germany(ql.Germany.Xetra), YEAR_END, ()),
    "XFRA": (ql.Germany(ql.Germany.FrankfurtStockExchange), YEAR_END, ()),
    "XHEL": (ql.Finland(), YEAR_END, ()),
    "XOSL": (ql.Norway(), YEAR_END, ()),
    "XPRA": (ql.CzechRepublic(), YEAR_END, ()),
    "XICE": (ql.Iceland(), EVES, ()),
    "XSWX": (ql.Switzerland(), EVES, ()),
    "XPAR": (ql.France(ql.France.Exchange), (), EVES),
    "XWAR": (ql.Poland(ql.Poland.WSE), ("2024-03-29", "2025-04-18", "2026-04-03"), ()),
    "XWBO": (ql.Austria(ql.Austria.Exchange), (), ("2024-05-20", "2025-06-09", "2026-05-25")),
    "XNZE": (ql.NewZealand(), (), ("2024-01-22", "2025-01-20", "2026-01-19")),
    "XHKG": (ql.HongKong(), ("2024-09-06",), ()),
    "XKLS": (ql.Malaysia(), ("2026-06-02",), ()),
    "XIDX": (ql.Indonesia(), ("2025-08-18",), ()),
    "XKRX": (ql.SouthKorea(ql.SouthKorea.KRX), ("2025-06-03", "2026-06-03", "2026-07-17"), ()),
    "XSES": (ql.Singapore(), (), ("2026-03-20",)),
    "XIST": (ql.Turkey(), (), ("2025-04-02", "2026-05-26")),
    "XSAU": (ql.SaudiArabia(), (), ("2024-04-04", "2024-04-14", "2025-03-27")),
}
# We close on more days than these peers, and on all of theirs.
FEWER_HOLIDAYS = {
    "XBKK": ql.Thailand(),
    "XBUD": ql.Hungary(),
    "XLJU": ql.Slovenia(),
    "XTAI": ql.Taiwan(),
    "XZAG": ql.Croatia(),
}


def closed_days(code, days=YEARS):
    rolled = Dated.of({"calendar": code}).business_days.rolled(days, "following")
    return set(days[rolled != days].tolist())


def closed_in(peer):
    return {day for day in YEARS.tolist() if not peer.isBusinessDay(ql.Date.from_date(day))}


def listed(endings):
    return {day for day in YEARS.tolist() if day.isoformat().endswith(endings)}


@pytest.mark.parametrize("code", PEERS)
def test_a_calendar_differs_from_quantlibs_only_as_listed(code):
    peer, ours_alone, peers_alone = PEERS[code]
    assert closed_days(code) == closed_in(peer) - listed(peers_alone) | listed(ours_alone)


@pytest.mark.parametrize("code", FEWER_HOLIDAYS)
def test_a_calendar_has_all_of_quantlibs_holidays_and_a_few_more(code):
    ours, peers = closed_days(code), closed_in(FEWER_HOLIDAYS[code])
    assert ours >= peers and len(ours - peers) <= 12


@pytest.mark.parametrize(
    ("code", "peer", "counts"),
    [("XBOM", ql.India(), (0, 4)), ("XNSE", ql.India(), (0, 4)), ("XBUE", ql.Argentina(), (7, 1))],
)
def test_a_calendar_that_differs_widely_does_so_on_these_many_days_of_2026(code, peer, counts):
    ours = closed_days(code, np.arange("2026-01-01", "2027-01-01", dtype="datetime64[D]"))
    peers = {day for day in closed_in(peer) if day.year == 2026}
    assert (len(ours - peers), len(peers - ours)) == counts


def test_taiwan_is_closed_on_a_saturday_that_offices_work():
    assert date(2025, 2, 8) in closed_days("XTAI")
