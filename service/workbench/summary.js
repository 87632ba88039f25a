// An answer in words and tables.

import { byId, element, rounded, table, withError } from "./dom.js";

const WITH_ERROR = "value ± standard error";

function headline(title, answer) {
  const { level, lower, upper } = answer.confidence_interval;
  const width = upper === null ? 0 : (upper - lower) / 4;
  return element(
    "div",
    {},
    element("h2", {}, title),
    element("p", { id: "estimate" }, rounded(answer.estimate, width)),
    element("p", { id: "interval" }, `${+(level * 100).toFixed(4)}% interval ${rounded(lower, width)} to ${rounded(upper, width)}`),
    element("p", { className: "hint" }, `standard error ${answer.standard_error === null ? "not finite" : Number(answer.standard_error.toPrecision(2))}`),
  );
}

function greekRows(name, estimate, error, method) {
  if (!Array.isArray(estimate)) return [[name, withError({ estimate, standard_error: error }), method]];
  return estimate.flatMap((item, at) => greekRows(`${name}[${at}]`, item, error[at], method));
}

function greeks(found) {
  const rows = Object.entries(found ?? {}).flatMap(([name, g]) => greekRows(name, g.estimate, g.standard_error, g.method));
  return rows.length ? [table(["Greek", WITH_ERROR, "by"], rows)] : [];
}

function chainRows({ used, dropped, inside_spread }) {
  if (used === undefined) return [];
  const inside = inside_spread === undefined ? [] : [["inside their spreads", `${(100 * inside_spread).toFixed(1)}%`]];
  const reasons = Object.entries(dropped).map(([reason, count]) => [`dropped: ${reason.replaceAll("_", " ")}`, count.toLocaleString("en")]);
  return [["rows used", used.toLocaleString("en")], ...inside, ...reasons];
}

function sensitivities(found = []) {
  const rows = found.map((own) => [own.input, withError(own), own.method]);
  const shown = [element("summary", {}, `${rows.length} sensitivities`), table(["Input", WITH_ERROR, "by"], rows)];
  return rows.length ? [element("details", { id: "sensitivities", open: rows.length <= 24 }, ...shown)] : [];
}

function sums(found = []) {
  const rows = found.map((total) => [total.input, withError(total)]);
  const shown = [element("summary", {}, `Sums of ${rows.length} lists`), table(["Input", WITH_ERROR], rows)];
  return rows.length ? [element("details", { id: "sums", open: rows.length <= 24 }, ...shown)] : [];
}

function profits(scenarios = []) {
  const rows = scenarios.map(({ id, pnl }) => [id, pnl ? withError(pnl) : "not revalued"]);
  return rows.length ? [table(["Scenario", "P&L"], rows)] : [];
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
  const rows = flows.map((flow) => [+flow.time.toFixed(4), withError(flow), `${(100 * flow.stop_probability).toFixed(1)}%`]);
  const shown = [element("summary", {}, `Cash flows on ${rows.length} dates`), table(["Years", "present value", "ends here"], rows)];
  return rows.length > 1 ? [element("details", { id: "cash-flows", open: false }, ...shown)] : [];
}

function solution(found) {
  if (!found) return [];
  const { level, lower, upper } = found.confidence_interval;
  const ends = [lower, upper].map((end) => rounded(end, found.standard_error)).join(" to ");
  return [table([], [["solution", withError(found)], [`its ${+(level * 100).toFixed(4)}% interval`, ends]])];
}

function ending({ expected_life: life, final_state: state = {} }) {
  const rows = Object.entries(state).map(([name, figure]) => [`final ${name}`, withError(figure)]);
  return life ? [table(["At its end", WITH_ERROR], [["life in years", withError(life)], ...rows])] : [];
}

/** A daily event mostly changes nothing, and is then left out. */
function replayedEvents(events) {
  const rows = events.map(({ date, time, event, paid, offers = [], state, stopped }, at) => {
    const written = (own, name) => `${name} = ${JSON.stringify(own?.[name])}`;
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
  price: (answer) => [
    headline("Price", answer),
    ...solution(answer.solution),
    facts(answer),
    ...ending(answer),
    ...greeks(answer.greeks),
    ...profits(answer.scenarios),
    ...sensitivities(answer.sensitivities),
    ...sums(answer.sensitivity_sums),
    ...cashFlows(answer.cash_flows),
    ...warnings([
      ...messagesOf(answer),
      ...(answer.scenarios ?? []).flatMap((scenario) => messagesOf(scenario).map((text) => `${scenario.id}: ${text}`)),
    ]),
  ],
  loss: (answer) => [
    headline("Mean loss", answer),
    facts(answer),
    table([], [
      ...answer.quantiles.map((q) => [`${q.probability} quantile`, `${q.estimate.toPrecision(5)}, tail mean ${q.tail_mean.toPrecision(5)}`]),
      ...answer.cdf.map((point) => [`F(${point.value})`, withError(point)]),
    ]),
    ...warnings(messagesOf(answer)),
  ],
  portfolio: ({ total, trades, scenarios }) => [
    headline(total.left_out.length ? `Total, with ${total.left_out.length} trade(s) left out` : "Total", total),
    table(["Trade", "one unit"], trades.map(({ id, result }) => [id, result ? withError(result) : "not priced"])),
    ...profits(scenarios),
    ...greeks(total.greeks),
    ...sensitivities(total.sensitivities),
    ...sums(total.sensitivity_sums),
    ...warnings([
      ...trades.flatMap(({ id, result }) => (result ? messagesOf(result).map((text) => `${id}: ${text}`) : [])),
      ...scenarios.flatMap((own) => remarksOn(own, total).map((text) => `${own.id}: ${text}`)),
    ]),
  ],
  calibrate: (answer) => [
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
  replay: (answer) => [
    element("h2", {}, "Paid in all"),
    element("p", { id: "estimate" }, `${+answer.paid.toPrecision(10)}`),
    replayedEvents(answer.events),
    ...warnings(messagesOf(answer)),
  ],
  paths: (answer) => [
    table(
      ["Returns of", "mean", "volatility", "skewness", "kurtosis", "Jarque-Bera p"],
      answer.returns.map((own, at) => [
        `asset ${at + 1}`,
        ...[own.mean, own.volatility, own.skewness, own.kurtosis, own.jarque_bera?.p_value].map((x) => x?.toPrecision(3) ?? ""),
      ]),
    ),
    ...warnings(messagesOf(answer)),
  ],
};

export const summarise = (route, answer) => byId("summary").replaceChildren(...PARTS[route](answer));
