// An answer in words and tables.

import { asPercent, byId, element, folded, rounded, scaled, table, WITH_ERROR, withError } from "./dom.js";
import { explainTable, greeksTable, scenariosTable, sensitivityTables, valueAtRiskTable } from "./risk_tables.js";

function headline(title, answer, ids = { estimate: "estimate", interval: "interval" }) {
  const { level, lower, upper } = answer.confidence_interval;
  const width = upper === null ? 0 : (upper - lower) / 4;
  return element(
    "div",
    {},
    element("h2", {}, title),
    element("p", { id: ids.estimate, className: "headline" }, rounded(answer.estimate, width)),
    element("p", { id: ids.interval }, `${asPercent(level)} interval ${rounded(lower, width)} to ${rounded(upper, width)}`),
    element("p", { className: "hint" }, `standard error ${answer.standard_error === null ? "not finite" : Number(answer.standard_error.toPrecision(2))}`),
  );
}

function chainRows({ used, dropped, inside_spread }) {
  if (used === undefined) return [];
  const inside = inside_spread === undefined ? [] : [["inside their spreads", `${(100 * inside_spread).toFixed(1)}%`]];
  const reasons = Object.entries(dropped).map(([reason, count]) => [`dropped: ${reason.replaceAll("_", " ")}`, count.toLocaleString("en")]);
  return [["rows used", used.toLocaleString("en")], ...inside, ...reasons];
}

const basisPoints = (volatility) => `${(1e4 * volatility).toFixed(1)} bp`;

function facts({ diagnostics: notes, bounds }) {
  const reductions = Array.isArray(notes.method.variance_reduction) ? notes.method.variance_reduction : [];
  const rows = [
    ["closed form", notes.reference?.toPrecision(8)],
    ...Object.entries(bounds ?? {}).map(([side, bound]) => [`${side} bound`, withError(bound)]),
    ["bias", notes.bias_estimate?.toPrecision(2)],
    ...[notes.surface_fit ?? []].flat().flatMap((fit) => [[`rms fit error ${fit.name ?? fit.asset ?? ""}`, basisPoints(fit.rms_error)], ...chainRows(fit)]),
    ["paths", notes.paths.toLocaleString("en") + (notes.steps ? ` × ${notes.steps} step${notes.steps > 1 ? "s" : ""}` : "")],
    ["estimator", notes.paths ? [notes.method.sampling, ...reductions].join(", ").replaceAll("_", " ") : undefined],
    ["variance cut", notes.variance_reduction_factor && `${Number(notes.variance_reduction_factor.toPrecision(2)).toLocaleString("en")}×`],
    ["seconds", `${notes.seconds.toPrecision(2)}, stopped by ${notes.stopped_by}`],
  ];
  return table([], rows.filter(([, value]) => value !== undefined));
}

function cashFlows(flows = []) {
  const rows = flows.map((flow) => [flow.date ?? +flow.time.toFixed(4), withError(flow), `${(100 * flow.stop_probability).toFixed(1)}%`]);
  const headings = [flows.some(({ date }) => date) ? "Date" : "Years", "present value", "ends here"];
  return rows.length > 1 ? [folded("cash-flows", `Cash flows on ${rows.length} dates`, table(headings, rows), false)] : [];
}

function solution({ solve }, answer) {
  const ids = { estimate: "solution", interval: "solution-interval" };
  return answer.solution ? [headline(`Solved ${solve.parameter}`, answer.solution, ids)] : [];
}

/** The answer lists the trades in the order of the request, which has their quantities. */
function tradesTable(request, { trades, total }) {
  const rows = trades.map(({ id, result }, at) => {
    const quantity = Number(request.trades[at]?.quantity ?? 1);
    return result ? [id, withError(scaled(result, quantity)), quantity, withError(result)] : [id, "not priced", "", ""];
  });
  return table(["Trade", "value", "quantity", "one unit"], [...rows, ["total", withError(total), "", ""]], "trades");
}

function ending({ expected_life: life, final_state: state = {} }) {
  const rows = Object.entries(state).map(([name, figure]) => [`final ${name}`, withError(figure)]);
  return life ? [table(["At its end", WITH_ERROR], [["life in years", withError(life)], ...rows])] : [];
}

/** A daily event mostly changes nothing, and is then left out. */
function replayedEvents(events) {
  const rows = events.map(({ date, time, event, paid, offers = [], state, stopped }, at) => {
    const written = (values, name) => `${name} = ${JSON.stringify(values?.[name])}`;
    const changed = Object.keys(state).filter((name) => written(state, name) !== written(events[at - 1]?.state, name));
    const remarks = [...changed.map((name) => written(state, name)), ...offers.map((amount) => `offers ${amount}`)];
    return [date ?? +time.toFixed(6), event, +paid.toPrecision(10), [...remarks, ...(stopped ? ["stops"] : [])].join(", ")];
  });
  return table(["Date", "event", "paid", "state"], rows.filter(([, , paid, remarks]) => paid || remarks));
}

function warnings(messages) {
  const items = messages.map((message) => element("li", {}, message));
  return items.length ? [element("ul", { id: "warnings", ariaLabel: "Warnings" }, ...items)] : [];
}

const messagesOf = (answer) => (answer.diagnostics ?? answer).warnings.map(({ message }) => message);

function remarksOn(scenario, total) {
  const lacking = scenario.left_out_count - total.left_out.length;
  return [...messagesOf(scenario), ...(lacking ? [`${lacking} trade(s) could not be revalued, and are left out.`] : [])];
}

const PARTS = {
  price: (request, answer) => [
    ...solution(request, answer),
    headline("Price", answer),
    facts(answer),
    ...ending(answer),
    ...greeksTable(answer.greeks, request, request.model),
    ...scenariosTable(answer.scenarios),
    ...sensitivityTables(answer),
    ...cashFlows(answer.cash_flows),
    ...warnings([
      ...messagesOf(answer),
      ...(answer.scenarios ?? []).flatMap((scenario) => messagesOf(scenario).map((text) => `${scenario.id}: ${text}`)),
    ]),
  ],
  loss: (_, answer) => [
    headline("Mean loss", answer),
    facts(answer),
    table([], [
      ...answer.quantiles.map((q) => [`${q.probability} quantile`, `${q.estimate.toPrecision(5)}, tail mean ${q.tail_mean.toPrecision(5)}`]),
      ...answer.cdf.map((point) => [`F(${point.value})`, withError(point)]),
    ]),
    ...warnings(messagesOf(answer)),
  ],
  portfolio: (request, { total, trades, scenarios }) => [
    headline(total.left_out.length ? `Total, with ${total.left_out.length} trade(s) left out` : "Total", total),
    tradesTable(request, { trades, total }),
    ...greeksTable(total.greeks, request, request.trades[trades.findIndex(({ result }) => result)]?.model ?? request.model, total.assets),
    ...explainTable(total),
    ...valueAtRiskTable(total.value_at_risk),
    ...scenariosTable(scenarios),
    ...sensitivityTables(total),
    ...warnings([
      ...(total.warnings ?? []).map(({ message }) => message),
      ...trades.flatMap(({ id, result }) => (result ? messagesOf(result).map((text) => `${id}: ${text}`) : [])),
      ...scenarios.flatMap((scenario) => remarksOn(scenario, total).map((text) => `${scenario.id}: ${text}`)),
    ]),
  ],
  calibrate: (_, answer) => [
    element("h2", {}, "Fitted model"),
    table([], [
      ...["v0", "kappa", "theta", "xi", "rho"].filter((name) => name in answer.model).map((name) => [name, answer.model[name].toPrecision(5)]),
      ["rms error", basisPoints(answer.rms_error)],
      ["largest error", basisPoints(answer.max_error)],
      ...chainRows(answer),
    ]),
    element("textarea", { readOnly: true, rows: 4, ariaLabel: "The model, to price with", value: JSON.stringify(answer.model) }),
    ...warnings(messagesOf(answer)),
  ],
  replay: (_, answer) => [
    element("h2", {}, "Paid in all"),
    element("p", { id: "estimate", className: "headline" }, `${+answer.paid.toPrecision(10)}`),
    replayedEvents(answer.events),
    ...warnings(messagesOf(answer)),
  ],
  paths: (_, answer) => [
    table(
      ["Returns of", "mean", "volatility", "skewness", "kurtosis", "Jarque-Bera p"],
      answer.returns.map(({ mean, volatility, skewness, kurtosis, jarque_bera }, at) => [
        `asset ${at + 1}`,
        ...[mean, volatility, skewness, kurtosis, jarque_bera?.p_value].map((x) => x?.toPrecision(3) ?? ""),
      ]),
    ),
    ...warnings(messagesOf(answer)),
  ],
};

export const summarise = (route, request, answer) => byId("summary").replaceChildren(...PARTS[route](request, answer));
