// Requests that the page makes out of the one in the editor: a spot ladder, and a comparison of methods.

import { say, watchers } from "./activity.js";
import { work } from "./api.js";
import { plotLadder } from "./book_plots.js";
import { byId } from "./dom.js";
import { plotComparison } from "./estimate_plots.js";

const LADDER = [-0.3, -0.2, -0.15, -0.1, -0.05, 0.05, 0.1, 0.15, 0.2, 0.3];
const METHODS = [
  ["plain", "pseudo", []],
  ["antithetic", "pseudo", ["antithetic"]],
  ["control variates", "pseudo", ["control_variate"]],
  ["conditioning", "pseudo", ["conditioning"]],
  ["importance sampling", "pseudo", ["importance_sampling"]],
  ["stratified", "stratified", []],
  ["Latin hypercube", "latin_hypercube", []],
  ["Sobol", "sobol", []],
  ["auto", "auto", "auto"],
];
// Each method stops at whichever of these it reaches first.
const [COMPARED_PATHS, COMPARED_SECONDS] = [131072, 3];

const isObject = (value) => value?.constructor === Object;

/** A request or a trade that asks only for its value. Whatever is malformed stays, for the service to point out. */
function withoutRisk(request) {
  if (!isObject(request)) return request;
  const { greeks, bumps, sensitivities, scenarios, value_at_risk, previous, ...rest } = request;
  if (isObject(rest.method)) rest.method = { ...rest.method, greeks_by: undefined, greeks_tolerance: undefined };
  if (Array.isArray(rest.trades)) rest.trades = rest.trades.map(withoutRisk);
  return rest;
}

export function ladderOf(request) {
  const scenarios = LADDER.map((shift) => ({ id: String(shift), spot_shift: shift }));
  return JSON.stringify({ ...withoutRisk(request), scenarios });
}

/** Returns what to say of it. */
export function showLadder({ scenarios }) {
  const rungs = scenarios.filter(({ pnl }) => pnl).map(({ id, pnl }) => ({ shift: Number(id), ...pnl }));
  plotLadder(rungs);
  byId("ladder-plot").scrollIntoView({ block: "nearest" });
  const gaps = scenarios.some(({ pnl, left_out_count }) => !pnl || left_out_count) ? " Some trades or moves have no price, and are left out." : "";
  const warnings = [...new Set(scenarios.flatMap(({ warnings }) => warnings.map(({ code }) => code)))];
  return `The ladder moves all spots together.${gaps}${warnings.length ? ` Warnings: ${warnings.join(", ")}.` : ""}`;
}

/** Returns what to say of it. */
export async function compareMethods(request, signal) {
  const { scheme, steps, seed, exercise } = request.method ?? {};
  const [rows, refused] = [[], []];
  for (const [done, [name, sampling, variance_reduction]] of METHODS.entries()) {
    say(`Trying ${name}…`);
    byId("progress").value = done / METHODS.length;
    const method = { scheme, steps, seed, exercise, sampling, variance_reduction, paths: COMPARED_PATHS, max_seconds: COMPARED_SECONDS };
    try {
      const { diagnostics } = await work("price", JSON.stringify({ ...withoutRisk(request), solve: null, method }), signal, watchers());
      if (diagnostics.efficiency) rows.push({ name, cost: diagnostics.efficiency, paths: diagnostics.paths });
    } catch (error) {
      if (error.status !== 422 || name === "plain") throw error;
      refused.push(name);
    }
  }
  if (!rows.length) return "This price has no noise to reduce.";
  plotComparison(rows);
  byId("comparison").scrollIntoView({ block: "nearest" });
  const counts = rows.map(({ paths }) => paths);
  const range = [...new Set([Math.min(...counts), Math.max(...counts)])].map((count) => count.toLocaleString("en")).join(" to ");
  return `Compared at ${range} paths.${refused.length ? ` Not for this contract: ${refused.join(", ")}.` : ""}`;
}
