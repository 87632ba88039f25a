// Plots of profit and loss: by scenario, along a spot ladder, and by cause.

import { asPercent, withError } from "./dom.js";
import { BLUE, column, errorBars, GREY, ORANGE, plot, text, withBars } from "./plots.js";

// Beyond this many, scenarios are a sample, and their spread says more than their names.
const MOST_NAMED = 24;

/** A dashed line at the P&L of each value at risk. It runs across the plot at that height, or up it if `isUpright`. */
function tailLines(levels, isUpright) {
  return levels.map(({ estimate }) => ({
    type: "line",
    ...(isUpright ? { yref: "paper", y0: 0, y1: 1, x0: -estimate, x1: -estimate } : { xref: "paper", x0: 0, x1: 1, y0: -estimate, y1: -estimate }),
    line: { color: GREY, dash: "dash", width: 1.5 },
  }));
}

export function plotScenarios(scenarios, valuesAtRisk = []) {
  const profits = column(scenarios, "pnl");
  const estimates = column(profits, "estimate");
  const marker = { color: estimates.map((profit) => (profit < 0 ? ORANGE : BLUE)) };
  const tails = { shapes: tailLines(valuesAtRisk, false) };
  const dashes = valuesAtRisk.length ? `dashed: value at risk at ${valuesAtRisk.map(({ level }) => asPercent(level)).join(", ")}` : "";
  if (scenarios.length > MOST_NAMED) {
    plot("pnl", ["Scenario P&L, in the order sent", dashes], [{ title: "scenario" }, { title: "P&L" }], [
      { type: "bar", y: estimates, marker, hovertext: scenarios.map(({ id }) => text(id)) },
    ], tails);
    plot("pnl-spread", ["Spread of P&L", dashes], [{ title: "P&L" }, { title: "scenarios" }], [
      { type: "histogram", x: estimates, marker: { color: BLUE } },
    ], { shapes: tailLines(valuesAtRisk, true) });
  } else if (scenarios.length > 1) {
    // Two scenarios may have the same id, so they stand at their places.
    const names = { tickvals: scenarios.map((_, at) => at), ticktext: scenarios.map(({ id }) => text(String(id).slice(0, 24))) };
    plot("pnl", withBars("Scenario P&L", dashes), [{ title: "scenario", ...names }, { title: "P&L" }], [
      { type: "bar", y: estimates, marker, error_y: errorBars(column(profits, "standard_error")) },
    ], tails);
  }
}

/** Each rung has the `shift` of the spots and its P&L. */
export function plotLadder(rungs) {
  const points = [...rungs, { shift: 0, estimate: 0, standard_error: 0 }].sort((a, b) => a.shift - b.shift);
  const hover = { text: points.map(withError), hovertemplate: "%{x}: %{text}<extra></extra>" };
  plot("ladder-plot", withBars("Spot ladder"), [{ title: "move of all spots", tickformat: "+.0%" }, { title: "P&L", zeroline: true }], [
    { x: column(points, "shift"), y: column(points, "estimate"), mode: "lines+markers", line: { color: BLUE }, error_y: errorBars(column(points, "standard_error")), ...hover },
  ]);
}

export function plotExplain(causes) {
  if (!causes) return;
  const colour = (color) => ({ marker: { color } });
  plot("explain-plot", "P&L by cause", [{ title: "cause" }, { title: "P&L", zeroline: true }], [{
    type: "waterfall",
    x: [...column(causes, "cause"), "in all"],
    y: [...column(causes, "estimate"), 0],
    measure: [...causes.map(() => "relative"), "total"],
    increasing: colour(BLUE), decreasing: colour(ORANGE), totals: colour(GREY), connector: { line: { color: GREY, width: 1 } },
  }]);
}
