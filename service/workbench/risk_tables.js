// Tables of risk: Greeks in a desk's units, sensitivities, scenarios, value at risk and the P&L explain.

import { asPercent, element, folded, rounded, scaled, table, WITH_ERROR, withError } from "./dom.js";
import { assetsOf, nameOf } from "./risk_plots.js";

// A longer table starts folded.
const MOST_OPEN_ROWS = 24;
const DAYS_A_YEAR = { "act/360": 360, "30/360": 360, "bus/252": 252 };

/** For each Greek: the move that a desk quotes it for, and that move's size, given the spots that the entry is in. */
const deskMoves = ({ day_count, bumps }) => ({
  delta: ["1% of the spot", (spot) => spot / 100],
  gamma: ["1% of each spot", (one, other) => (one / 100) * (other / 100)],
  vega: ["1 point", () => 0.01],
  rho: ["1 basis point", () => 1e-4],
  // A theta over `bumps.days` is per 365 calendar days, whatever the day count.
  theta: ["1 day", () => 1 / ((!bumps?.days && DAYS_A_YEAR[day_count?.trim().toLowerCase()]) || 365)],
});

/** Each entry of a number, a list or a matrix, with the places of its assets. A matrix is symmetric, so half is enough. */
function entriesOf(estimate, standard_error, places = []) {
  if (!Array.isArray(estimate)) return [{ estimate, standard_error, places }];
  return estimate.flatMap((entry, at) => (at < places[0] ? [] : entriesOf(entry, standard_error[at], [...places, at])));
}

/** A book's total lists the `names` of its assets, which may be only some of the model's. */
export function greeksTable(greeks = {}, request, model, names) {
  const assets = assetsOf(model);
  const placeInModel = (place) => (names?.[place] ? assets.findIndex(({ name }) => name === names[place]) : place);
  const rows = Object.entries(greeks).flatMap(([greek, { estimate, standard_error, method }]) =>
    entriesOf(estimate, standard_error).map(({ places, ...figure }) => {
      const [move, sizeOf] = deskMoves(request)[greek];
      const size = sizeOf(...(places.length ? places : [0, 0]).map((place) => Number(assets[placeInModel(place)]?.spot)));
      const labels = [...new Set(places)].map((place) => names?.[place] ?? (assets[place] ? nameOf(model, place) : `asset ${place}`));
      return [`${greek} ${labels.join(" × ")}`, Number.isNaN(size) ? "" : withError(scaled(figure, size)), move, withError(figure), method];
    }),
  );
  return rows.length ? [table(["Greek", "desk's units", "for", "per 1.00", "by"], rows, "greeks")] : [];
}

export function sensitivityTables({ sensitivities = [], sensitivity_sums: sums = [] }) {
  const singles = sensitivities.map((figure) => [figure.input, withError(figure), figure.method]);
  const lists = sums.map((figure) => [figure.input, withError(figure)]);
  return [
    ...(singles.length ? [folded("sensitivities", `${singles.length} sensitivities`, table(["Input", WITH_ERROR, "by"], singles), singles.length <= MOST_OPEN_ROWS)] : []),
    ...(lists.length ? [folded("sums", `Sums of ${lists.length} lists`, table(["Input", WITH_ERROR], lists), lists.length <= MOST_OPEN_ROWS)] : []),
  ];
}

export function scenariosTable(scenarios = []) {
  const rows = scenarios.map(({ id, pnl }) => [id, pnl ? withError(pnl) : "not revalued"]);
  return rows.length ? [table(["Scenario", "P&L"], rows)] : [];
}

export function valueAtRiskTable(levels = []) {
  const rows = levels.map((tail) => [asPercent(tail.level), withError(tail), withError(tail.expected_shortfall), tail.scenario]);
  return rows.length ? [table(["Level", "value at risk", "expected shortfall", "in scenario"], rows, "value-at-risk")] : [];
}

/** The rows add up to today's value, within their errors. */
export function explainTable({ explain, previous_value, cash_paid, not_explained = [], ...today }) {
  if (!explain) return [];
  const rows = [["previous value", withError(previous_value)], ...explain.map((part) => [part.cause, withError(part)]), ["less cash paid", rounded(-cash_paid, 0)]];
  if (!not_explained.length) rows.push(["value today", withError(today)]);
  const lacking = not_explained.length ? [element("p", { className: "hint" }, `Not explained in full: ${not_explained.join(", ")}`)] : [];
  return [element("div", {}, table(["P&L explain", WITH_ERROR], rows, "explain"), ...lacking)];
}
