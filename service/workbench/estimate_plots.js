// Plots of how an estimate was reached.

import { BLUE, GREEN, level, ORANGE, plot } from "./plots.js";

// Fewer show no trend.
const FEWEST_POINTS = 3;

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
  if (notes.convergence?.length >= FEWEST_POINTS) convergence(notes);
  if (answer.bounds?.upper && answer.standard_error) bracket(answer);
  if (notes.exercise_boundary?.length > 1) {
    const [x, y] = ["time", "spot"].map((name) => notes.exercise_boundary.map((point) => point[name]));
    plot("boundary", "Exercise boundary", [{ title: "years" }, { title: "spot" }], [{ x, y, mode: "lines+markers", marker: { size: 3 }, line: { color: BLUE } }]);
  }
  if (notes.levels) levels(notes.levels);
}

export function plotComparison(rows) {
  const axes = [{ title: "variance × seconds", type: "log" }, { title: "method", autorange: "reversed" }];
  const gains = rows.map(({ cost }) => `  ${Number((rows[0].cost / cost).toPrecision(2)).toLocaleString("en")}×`);
  plot("comparison", "Methods compared: further left is better", axes, [
    { y: rows.map(({ name }) => name), x: rows.map(({ cost }) => cost), text: gains, hovertext: rows.map(({ paths }) => `${paths.toLocaleString("en")} paths`), mode: "markers+text", textposition: "middle right", cliponaxis: false, marker: { color: BLUE, size: 9 } },
  ], { margin: { l: 50, r: 60, t: 10, b: 40 } });
}
