// The plots. Plotly reads some markup in labels, so only numbers and our own words reach it.

import { byId, element } from "./dom.js";

const [BLUE, ORANGE, GREEN, GREY] = ["#0b5cad", "#c75400", "#2b7a4b", "#566472"];

function plot(id, title, [x, y], traces, layout = {}) {
  const area = element("div", { className: "plot", role: "img", ariaLabel: `${title}: ${y.title} against ${x.title}` });
  const old = byId(id);
  if (old) (Plotly.purge(old.lastChild), old.remove());
  byId("plots").append(element("figure", { id }, element("figcaption", {}, title), area));
  const axis = ({ title: text, ...rest }) => ({
    title: { text, standoff: 6 }, automargin: true, zeroline: false, exponentformat: "power", ...rest,
  });
  const legend = { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" };
  const frame = { margin: { l: 50, r: 12, t: 28, b: 40 }, font: { size: 12 }, legend, xaxis: axis(x), yaxis: axis(y) };
  Plotly.newPlot(area, traces, { ...frame, ...layout }, { displayModeBar: false, responsive: true });
  // The grid reflows as figures are added.
  for (const other of document.querySelectorAll(".js-plotly-plot")) Plotly.Plots.resize(other);
}

export function clearPlots() {
  for (const area of document.querySelectorAll(".plot")) Plotly.purge(area);
  byId("plots").replaceChildren();
}

const level = (name, x, y, color, dash = "dash") => ({ name, x, y: x.map(() => y), mode: "lines", line: { color, dash, width: 1.5 } });

function convergence({ convergence: points, reference }) {
  const x = points.map(({ paths }) => paths);
  const edge = (side) => points.map((point) => point.estimate + 2 * side * point.standard_error);
  const band = { x: [...x, ...x.toReversed()], y: [...edge(1), ...edge(-1).reverse()], fill: "toself", mode: "none" };
  const errors = { type: "data", array: points.map((point) => 2 * point.standard_error), thickness: 1 };
  plot("convergence", "Convergence", [{ title: "paths", type: "log" }, { title: "estimate" }], [
    { ...band, name: "± 2 standard errors", fillcolor: "#0b5cad26", hoverinfo: "skip" },
    { name: "estimate", x, y: points.map(({ estimate }) => estimate), mode: "lines+markers", line: { color: BLUE }, error_y: errors },
    ...(reference === undefined ? [] : [level("closed form", [x[0] / 1.3, x.at(-1) * 1.3], reference, ORANGE)]),
  ]);
}

function bracket({ bounds, confidence_interval: { lower, upper }, estimate }) {
  const rows = Object.entries(bounds).map(([side, b]) => [`${side} bound`, b.estimate, 2 * b.standard_error, 2 * b.standard_error]);
  rows.push(["price", estimate, estimate - lower, upper - estimate]);
  const column = (at) => rows.map((row) => row[at]);
  plot("bracket", "Bracket", [{ title: "value" }, { title: "estimate with its interval" }], [
    { y: column(0), x: column(1), mode: "markers", marker: { color: BLUE, size: 9 }, error_x: { type: "data", arrayminus: column(2), array: column(3) } },
  ]);
}

function levels(rows) {
  const x = rows.map((_, at) => at);
  const series = (name, color) => ({ name, x, y: rows.map((row) => row[name]), mode: "lines+markers", line: { color } });
  plot("level-variance", "Variance by level", [{ title: "level", dtick: 1 }, { title: "variance", type: "log" }], [series("variance", BLUE)]);
  plot("level-paths", "Paths by level", [{ title: "level", dtick: 1 }, { title: "paths", type: "log", dtick: 1 }], [series("paths", GREEN)]);
}

export function plotAnswer(answer) {
  const notes = answer.diagnostics;
  if (notes.convergence?.length) convergence(notes);
  if (answer.bounds) bracket(answer);
  if (notes.exercise_boundary?.length) {
    const [x, y] = ["time", "spot"].map((name) => notes.exercise_boundary.map((point) => point[name]));
    plot("boundary", "Exercise boundary", [{ title: "years" }, { title: "spot" }], [{ x, y, mode: "lines+markers", marker: { size: 3 }, line: { color: BLUE } }]);
  }
  if (notes.levels) levels(notes.levels);
}

/** What the contract is written on, from spots [asset][path][time]. */
function underlying(assets, { type, weights } = {}) {
  const combine = { max: Math.max, min: Math.min }[type?.toLowerCase()] ?? ((...terms) => terms.reduce((a, b) => a + b));
  if (!type) return assets.flat();
  return assets[0].map((path, p) => path.map((_, t) => combine(...assets.map((own, a) => own[p][t] * (weights?.[a] ?? 1)))));
}

function barrier(name, given, times, color) {
  if (given === undefined || given === null) return [];
  if (!Array.isArray(given)) return [level(name, [0, times.at(-1)], Number(given), color)];
  if (given.some(({ until }) => Number.isNaN(Number(until)))) return []; // dates, which only the service turns into years
  const y = times.map((time) => given.find(({ until }) => time <= Number(until))?.level ?? null);
  return [{ name, x: times, y: y.map((at) => at && Number(at)), mode: "lines", line: { color, dash: "dash", shape: "vh" } }];
}

export function plotPaths({ times, paths, returns: [returns] }, contract = {}) {
  const terms = contract.inner ?? contract;
  const shown = underlying(paths, contract.underlying ?? terms.underlying).slice(0, 25);
  plot("paths", "Sample paths", [{ title: "years" }, { title: "underlying" }], [
    ...shown.map((y) => ({ x: times, y, mode: "lines", line: { color: "#0b5cad59", width: 1 }, showlegend: false, hoverinfo: "skip" })),
    ...barrier("strike", terms.strike, times, "#17212b"),
    ...[["upper", ORANGE], ["lower", ORANGE], ["call_level", GREEN], ["coupon_barrier", GREY], ["knock_in", ORANGE]].flatMap(
      ([name, color]) => barrier(name.replace("_", " "), contract[name], times, color),
    ),
  ]);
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

export function plotComparison(rows) {
  const axes = [{ title: "variance × seconds", type: "log" }, { title: "method", autorange: "reversed" }];
  const gains = rows.map(({ cost }) => `  ${Number((rows[0].cost / cost).toPrecision(2)).toLocaleString("en")}×`);
  plot("comparison", "Methods compared: further left is better", axes, [
    { y: rows.map(({ name }) => name), x: rows.map(({ cost }) => cost), text: gains, mode: "markers+text", textposition: "middle right", cliponaxis: false, marker: { color: BLUE, size: 9 } },
  ], { margin: { l: 50, r: 60, t: 10, b: 40 } });
}
