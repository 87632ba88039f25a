// Plots of what a trade or a book is exposed to: its dates and its surfaces.

import { scaled, withError } from "./dom.js";
import { BLUE, column, errorBars, GREY, ORANGE, plot, text, withBars } from "./plots.js";

const MOST_SURFACES = 4;
// The colour of a cell below this share of the largest can hardly be seen.
const VISIBLE_SHARE = 0.1;
const MOST_SMILES = 8;
const SMILE_COLOURS = ["#0b5cad", "#c75400", "#2b7a4b", "#8a3ffc", "#b3261e", "#007d79", "#8e6a00", "#566472"];

const sum = (values) => values.reduce((total, value) => total + value, 0);
const expiry = (time) => (Number.isNaN(Number(time)) ? text(time) : `${Number(Number(time).toPrecision(3))}y`);
const LEVELS = { strikes: "strike", moneyness: "strike / spot", forward_moneyness: "strike / forward", deltas: "delta", spots: "spot" };
/** Where a surface's values lie, and what to call that axis. */
const levelsOf = (surface) => Object.entries(LEVELS).flatMap(([name, title]) => (surface[name] ? [surface[name], title] : []));
const rowOf = (levels, row) => (Array.isArray(levels[0]) ? levels[row] : levels).map(Number);
export const assetsOf = (model) => model?.assets ?? (model ? [model] : []);
export const nameOf = (model, at) => assetsOf(model)[at].name ?? (model.assets ? `asset ${at}` : "");
const titled = (title, name) => (name ? `${title}: ${name}` : title);

/** A payment may come days after its observation. Plotly would make every bar as thin as that gap. */
function barWidth(times) {
  const gaps = times.slice(1).map((time, at) => time - times[at]).sort((a, b) => a - b);
  return gaps.length ? 0.7 * gaps[Math.floor(gaps.length / 2)] : undefined;
}

export function plotCashFlows(flows = []) {
  if (flows.length < 2) return;
  const paying = flows.filter((flow) => flow.estimate || flow.standard_error);
  // Plotly counts an axis of dates in milliseconds.
  const hasDates = flows.every(({ date }) => date);
  const placesOf = (rows) => rows.map(({ date, time }) => (hasDates ? Date.parse(date) : time));
  const timeAxis = hasDates ? { title: "date", type: "date" } : { title: "years" };
  const barsAt = (rows) => ({ type: "bar", x: column(rows, hasDates ? "date" : "time"), width: barWidth(placesOf(rows)) });
  const error_y = errorBars(column(paying, "standard_error"), paying.length <= 60);
  plot("flows", withBars("Cash flows"), [timeAxis, { title: "present value" }], [
    { ...barsAt(paying), y: column(paying, "estimate"), marker: { color: BLUE }, error_y },
  ]);
  const ending = flows.filter((flow) => flow.stop_probability);
  if (!ending.length) return;
  const [ends, chosen] = ["stop_probability", "exercise_probability"].map((name) => column(ending, name));
  const bars = [["by stop()", ends.map((chance, at) => Math.max(chance - chosen[at], 0)), BLUE], ["by a choice", chosen, ORANGE]];
  const shown = bars.filter(([, y]) => y.some((chance) => chance > 1e-9));
  plot("ending", "Chance of ending", [timeAxis, { title: "chance", tickformat: ".0%" }], [
    ...shown.map(([name, y, color]) => ({ name: chosen.some(Boolean) ? name : "on the date", ...barsAt(ending), y, marker: { color } })),
    { name: "by then", x: barsAt(ending).x, y: ends.map((_, at) => sum(ends.slice(0, at + 1))), mode: "lines", line: { color: GREY, shape: "hv" } },
  ], { barmode: "stack" });
}

function plotVega(model, at, cells) {
  const surface = assetsOf(model)[at].surface;
  const [levels, title] = levelsOf(surface);
  const [x, y] = [cells.map(({ row, column }) => rowOf(levels, row)[column]), cells.map(({ row }) => expiry(surface.times[row]))];
  const vegas = cells.map((cell) => scaled(cell, 0.01));
  const z = vegas.map(({ estimate }) => estimate);
  const reach = Math.max(...z.map(Math.abs));
  // Colour that is only noise would look like risk, and a blank in its place like none.
  const noisy = vegas.flatMap((vega, k) => (2 * vega.standard_error > Math.max(Math.abs(vega.estimate), VISIBLE_SHARE * reach) ? [k] : []));
  const textfont = { color: noisy.map((k) => (Math.abs(z[k]) > reach / 2 ? "#fff" : GREY)) };
  const colours = { colorscale: [[0, ORANGE], [0.5, "#f7f7f7"], [1, BLUE]], colorbar: { thickness: 10, exponentformat: "none" } };
  const hover = { text: vegas.map(withError), hovertemplate: "%{x}, %{y}: %{text}<extra></extra>" };
  // Strikes that differ by expiry make no grid.
  const isGrid = !Array.isArray(levels[0]);
  const trace = isGrid
    ? { type: "heatmap", x: x.map(String), y, z, zmin: -reach, zmax: reach, xgap: 1, ygap: 1, hoverongaps: false, ...colours, ...hover }
    : { x, y, mode: "markers", marker: { color: z, cmin: -reach, cmax: reach, size: 13, symbol: "square", line: { width: 1, color: GREY }, ...colours }, ...hover };
  const doubts = { x: noisy.map((k) => trace.x[k]), y: noisy.map((k) => y[k]), mode: "text", text: "?", textfont, hoverinfo: "skip" };
  const across = isGrid ? { type: "category", categoryarray: rowOf(levels, 0).map(String) } : {};
  const axes = [{ title, ...across }, { title: surface.spots ? "time" : "expiry", type: "category" }];
  const note = `${Number(sum(z).toPrecision(2))} in all${noisy.length ? "; ? may be noise" : ""}`;
  plot(`vega-${at}`, [titled("Vega for a point", nameOf(model, at)), note], axes, [trace, doubts], { showlegend: false });
}

export function plotSensitivities(model, sensitivities = []) {
  const [surfaces, spots] = [new Map(), []];
  for (const figure of sensitivities) {
    const [, asset = 0, row, column, spot] = /^\/model(?:\/assets\/(\d+))?\/(?:surface\/values\/(\d+)\/(\d+)|(spot))$/.exec(figure.input) ?? [];
    if (spot) spots.push({ ...figure, at: Number(asset) });
    if (row) surfaces.set(Number(asset), surfaces.get(Number(asset)) ?? []).get(Number(asset)).push({ ...figure, row, column });
  }
  if (spots.length > 1) {
    const deltas = spots.map((figure) => scaled(figure, Number(assetsOf(model)[figure.at].spot) / 100));
    plot("delta", withBars("Delta for 1% of the spot"), [{ title: "asset", type: "category" }, { title: "change in value" }], [
      { type: "bar", x: spots.map(({ at }) => text(nameOf(model, at))), y: column(deltas, "estimate"), marker: { color: BLUE }, error_y: errorBars(column(deltas, "standard_error")) },
    ]);
  }
  const size = (cells) => sum(cells.map(({ estimate }) => Math.abs(estimate)));
  const largest = [...surfaces].filter(([, cells]) => cells.length > 1 && size(cells)).sort((a, b) => size(b[1]) - size(a[1]));
  for (const [at, cells] of largest.slice(0, MOST_SURFACES).sort((a, b) => a[0] - b[0])) plotVega(model, at, cells);
}

/** `errors` are those of a calibration. Of many expiries, an even choice is shown. */
export function plotSmile(asset, name, quotes, errors) {
  const [{ times, values, bids, asks }, [levels, title]] = [quotes, levelsOf(quotes)];
  const rows = times.map((_, row) => row).filter((row) => errors[row].some((error) => error !== null));
  const shown = rows.filter((_, at) => at % Math.ceil(rows.length / MOST_SMILES) === 0);
  const traces = shown.flatMap((row, at) => {
    const quoted = errors[row].flatMap((error, column) => (error === null ? [] : [column]));
    const [x, y] = [quoted.map((column) => rowOf(levels, row)[column]), quoted.map((column) => Number(values[row][column]))];
    const [color, label] = [SMILE_COLOURS[at], expiry(times[row])];
    const ends = { array: y.map((quote, k) => asks?.[row][k] - quote), arrayminus: y.map((quote, k) => quote - bids?.[row][k]) };
    const spreads = bids ? { error_y: { type: "data", symmetric: false, thickness: 1, width: 0, color, ...ends } } : {};
    return [
      { name: label, legendgroup: label, x, y: y.map((quote, k) => quote + errors[row][quoted[k]]), mode: "lines", line: { color, width: 1.5 } },
      { name: label, legendgroup: label, showlegend: false, x, y, mode: "markers", marker: { color, size: bids ? 3 : 6, symbol: "circle-open" }, ...spreads },
    ];
  });
  plot(`smile-${asset}`, titled(`Fitted smile (lines) and ${bids ? "spreads" : "quotes"}`, name), [{ title }, { title: "volatility", tickformat: ".0%" }], traces);
  if (bids) plotSpreads(asset, name, quotes, errors, shown);
}

/** A chain's spreads are too narrow to see on its smile, so here each is drawn as its distance from the fit. */
function plotSpreads(asset, name, { times, strikes, values, bids, asks }, errors, rows) {
  const traces = rows.map((row, at) => {
    const inPoints = (volatilities) => volatilities[row].map((volatility, k) => 100 * Math.abs(volatility - values[row][k]));
    const color = SMILE_COLOURS[at];
    const error_y = { type: "data", symmetric: false, thickness: 1.5, width: 2, color, array: inPoints(asks), arrayminus: inPoints(bids) };
    return { name: expiry(times[row]), x: strikes[row], y: errors[row].map((error) => -100 * error), mode: "markers", marker: { color, size: 4 }, error_y };
  });
  const axes = [{ title: "strike" }, { title: "points of volatility", zeroline: true, zerolinecolor: GREY }];
  plot(`spreads-${asset}`, [titled("Bid and ask less the fit", name), "a bar that crosses 0 holds the fit"], axes, traces);
}
