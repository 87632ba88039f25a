// Plots of sample paths, and of a replay's history.

import { BLUE, GREEN, GREY, level, ORANGE, plot, text } from "./plots.js";

const MOST_HISTORIES = 4;

/** What the contract is written on, from spots [asset][path][time]. */
function underlying(assets, { type, weights } = {}) {
  const combine = { max: Math.max, min: Math.min }[type?.toLowerCase()] ?? ((...terms) => terms.reduce((a, b) => a + b));
  if (!type) return assets.flat();
  return assets[0].map((path, p) => path.map((_, t) => combine(...assets.map((spots, a) => spots[p][t] * (weights?.[a] ?? 1)))));
}

function barrier(name, given, times, color) {
  if (given === undefined || given === null) return [];
  if (!Array.isArray(given)) return [level(name, [0, times.at(-1)], Number(given), color)];
  if (given.some(({ until }) => Number.isNaN(Number(until)))) return []; // dates, which only the service turns into years
  const y = times.map((time) => given.find(({ until }) => time <= Number(until))?.level ?? null);
  return [{ name, x: times, y: y.map((at) => at && Number(at)), mode: "lines", line: { color, dash: "dash", shape: "vh" } }];
}

export function plotPaths({ times, paths }, contract = {}) {
  const terms = contract.inner ?? contract;
  const shown = underlying(paths, contract.underlying ?? terms.underlying).slice(0, 25);
  plot("paths", "Sample paths", [{ title: "years" }, { title: "underlying" }], [
    ...shown.map((y) => ({ x: times, y, mode: "lines", line: { color: "#0b5cad59", width: 1 }, showlegend: false, hoverinfo: "skip" })),
    ...barrier("strike", terms.strike, times, "#17212b"),
    ...[["upper", ORANGE], ["lower", ORANGE], ["call_level", GREEN], ["coupon_barrier", GREY], ["knock_in", ORANGE]].flatMap(
      ([name, color]) => barrier(name.replace("_", " "), contract[name], times, color),
    ),
  ]);
}

export function plotReturns({ times, paths, returns: [returns] }) {
  if (returns.kurtosis === undefined) return;
  const { edges, counts } = returns.histogram;
  const [x, width, step] = [counts.map((_, at) => (edges[at] + edges[at + 1]) / 2), edges[1] - edges[0], times[1]];
  const [mean, deviation] = [returns.mean * step, returns.volatility * Math.sqrt(step)];
  const normal = x.map((at) => (returns.count * width * Math.exp(-0.5 * ((at - mean) / deviation) ** 2)) / (deviation * Math.sqrt(2 * Math.PI)));
  const of = paths.length > 1 ? "Returns of the first asset" : "Returns";
  const count = { title: "count", type: "log", range: [-0.3, Math.log10(Math.max(...counts)) + 0.2], dtick: 1 };
  plot("histogram", `${of}: skewness ${returns.skewness.toFixed(2)}, kurtosis ${returns.kurtosis.toFixed(2)}`, [{ title: "log-return of a step" }, count], [
    { name: "simulated", type: "bar", x, y: counts, marker: { color: BLUE } },
    { name: "normal", x, y: normal, mode: "lines", line: { color: ORANGE } },
  ]);
  const { normal: quantiles, observed } = returns.probability_plot;
  const title = `Normal probability plot: Jarque-Bera p = ${returns.jarque_bera.p_value.toPrecision(2)}`;
  plot("probability", title, [{ title: "normal quantile" }, { title: "log-return of a step" }], [
    { name: "simulated", x: quantiles, y: observed, mode: "markers", marker: { color: BLUE, size: 4 } },
    { name: "normal", x: quantiles, y: quantiles.map((z) => mean + deviation * z), mode: "lines", line: { color: ORANGE } },
  ]);
}

export function plotReplay({ contract, assets = [] }, { events }) {
  const rows = contract.history.values.map((closes) => [closes].flat().map(Number));
  const x = contract.history.times.map((time) => (typeof time === "number" ? time : text(time)));
  // Assets differ in size, so each has an axis of its own, in a band of the plot.
  const bands = rows[0].slice(0, MOST_HISTORIES).map((_, asset) => asset);
  const axisOf = (asset) => ({ domain: [1 - (asset + 0.85) / bands.length, 1 - asset / bands.length], nticks: 4, automargin: true, title: { text: "close" } });
  plot("history", "History", [{ title: "date", anchor: "free" }, { title: "close" }], bands.map((asset) => (
    { name: text(assets[asset] ?? `asset ${asset}`), x, y: rows.map((closes) => closes[asset]), yaxis: `y${asset ? asset + 1 : ""}`, mode: "lines+markers" }
  )), { colorway: [BLUE, ORANGE, GREEN, GREY], ...Object.fromEntries(bands.map((asset) => [`yaxis${asset ? asset + 1 : ""}`, axisOf(asset)])) });
  const paying = events.filter(({ paid }) => paid);
  if (!paying.length) return;
  plot("payments", "Payments", [{ title: paying[0].date ? "date" : "years", type: "category" }, { title: "paid" }], [
    { type: "bar", x: paying.map(({ date, time }) => date ?? +time.toFixed(4)), y: paying.map(({ paid }) => paid), marker: { color: BLUE } },
  ]);
}
