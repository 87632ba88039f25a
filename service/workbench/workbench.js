// What the buttons do.

import { asCurl, call, Problem, routeOf, useKey, work } from "./api.js";
import { byId, element, withError } from "./dom.js";
import { layOut, showFaults } from "./editor.js";
import { plotAnswer, plotComparison } from "./estimate_plots.js";
import { plotPaths, plotReturns } from "./path_plots.js";
import { clearPlots } from "./plots.js";
import { assetsOf, nameOf, plotCashFlows, plotScenarios, plotSensitivities, plotSmile } from "./risk_plots.js";
import { showScripts } from "./script_editor.js";
import { summarise } from "./summary.js";

const RIVALS = [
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
const RIVAL_PATHS = 131072;
// Those whose terms are levels that a path meets on its way.
const SHOWN_ON_PATHS = ["barrier", "autocallable", "lookback", "asian"];
const MOST_FITS = 3;

const say = (text) => (byId("status").textContent = text);
const examples = new Map();
let running = null;
let answered = null;

function parsed() {
  try {
    return JSON.parse(byId("request").value);
  } catch {
    return null; // the service says where it is broken
  }
}

function showJob({ status, progress, partial }) {
  byId("progress").value = progress;
  say(`The job is ${status}: ${Math.round(100 * progress)}%${partial ? `, so far ${withError(partial)}` : ""}`);
}

async function busy(action) {
  if (running) return;
  const setBusy = (on) => {
    byId("job").hidden = !on;
    for (const id of ["price", "compare"]) byId(id).ariaDisabled = String(on);
  };
  running = new AbortController();
  useKey(byId("key").value);
  showFaults([]);
  byId("progress").removeAttribute("value");
  setBusy(true);
  say("Working…");
  try {
    say(await action(running.signal));
  } catch (error) {
    say(running.signal.aborted ? "Cancelled." : "Not priced.");
    if (!running.signal.aborted) showFaults(error.errors ?? [{ pointer: "", detail: `No answer: ${error.message}` }]);
    if (error.status === 401) (byId("key-row").hidden = false), byId("key").focus();
  } finally {
    if (document.activeElement === byId("cancel")) byId("price").focus();
    running = null;
    setBusy(false);
  }
}

/** For a plot only, so a refusal is no error. */
async function ask(route, { valuation_date, day_count, calendar }, body, signal) {
  try {
    return await work(route, JSON.stringify({ valuation_date, day_count, calendar, ...body }), signal);
  } catch (error) {
    if (error.status !== 422) throw error;
    return null;
  }
}

async function showPaths(request, signal) {
  const { contract, model } = request;
  if (!SHOWN_ON_PATHS.includes(contract.type.toLowerCase())) return;
  const paths = await ask("paths", request, { model, expiry: contract.expiry, steps: 250, paths: 25 }, signal);
  if (paths) plotPaths(paths, contract);
}

async function showSmiles(request, signal) {
  const quoted = [...assetsOf(request.model).entries()].filter(([, asset]) => ["implied", "chain"].includes(asset.surface?.type?.toLowerCase()));
  for (const [at, { surface: { type, ...quotes }, ...market }] of quoted.slice(0, MOST_FITS)) {
    const fit = await ask("calibrate", request, { rate: request.model.rate, ...market, quotes: quotes.options ? { type, ...quotes } : quotes }, signal);
    if (fit) plotSmile(`smile-${at}`, nameOf(request.model, at), fit.quotes ?? quotes, fit.errors);
  }
}

/** What each kind of request is plotted by, the most telling first. */
const PLOTS = {
  async price(request, answer, signal) {
    plotScenarios((answer.scenarios ?? []).filter(({ pnl }) => pnl));
    plotCashFlows(answer.cash_flows);
    plotSensitivities(request.model, answer.sensitivities);
    plotAnswer(answer);
    await showSmiles(request, signal);
    await showPaths(request, signal);
  },
  async portfolio(request, answer, signal) {
    plotScenarios(answer.scenarios);
    plotSensitivities(request.model, answer.total.sensitivities);
    await showSmiles(request, signal);
  },
  loss: (_, answer) => plotAnswer(answer),
  replay: () => {},
  calibrate: (request, answer) => plotSmile("smile-0", request.name, answer.quotes ?? request.quotes, answer.errors),
  paths: (_, answer) => (plotPaths(answer), plotReturns(answer)),
};

/** An answer to an earlier request must never pass for this one's. */
function clearAnswer() {
  clearPlots();
  byId("summary").replaceChildren(element("p", { className: "hint" }, "No answer yet."));
  answered = byId("request").value;
  markIfStale();
}

function markIfStale() {
  const isStale = answered !== null && answered !== byId("request").value;
  byId("answer-pane").classList.toggle("stale", isStale);
  if (!running) say(isStale ? "The request has changed since this answer." : "");
}

async function price(signal) {
  const request = parsed();
  const route = routeOf(request);
  clearAnswer();
  const text = route === "paths" ? JSON.stringify({ ...request, format: "json" }) : byId("request").value;
  const answer = await work(route, text, signal, showJob);
  summarise(route, answer);
  if (route === "portfolio") showFaults(answer.trades.flatMap(({ error }) => error?.errors ?? []));
  await PLOTS[route](request, answer, signal);
  return "Done.";
}

async function compare(signal) {
  const request = parsed();
  if (!request?.contract) throw new Problem({ detail: "Methods are compared on a request for one price, in valid JSON." });
  if (answered !== byId("request").value) clearAnswer();
  const { scheme, steps, seed, exercise } = request.method ?? {};
  const [rows, skipped] = [[], []];
  for (const [name, sampling, variance_reduction] of RIVALS) {
    say(`Trying ${name}…`);
    const method = { scheme, steps, seed, exercise, sampling, variance_reduction, paths: RIVAL_PATHS, max_seconds: 3 };
    try {
      const { diagnostics } = await work("price", JSON.stringify({ ...request, greeks: [], sensitivities: [], solve: null, method }), signal);
      if (diagnostics.efficiency) rows.push({ name, cost: diagnostics.efficiency });
    } catch (error) {
      if (error.status !== 422 || name === "plain") throw error;
      skipped.push(name);
    }
    byId("progress").value = (rows.length + skipped.length) / RIVALS.length;
  }
  if (!rows.length) return "This price has no noise to reduce.";
  plotComparison(rows);
  byId("comparison").scrollIntoView({ block: "nearest" });
  return `Compared at ${RIVAL_PATHS.toLocaleString("en")} paths.${skipped.length ? ` Not for this contract: ${skipped.join(", ")}.` : ""}`;
}

async function copy() {
  useKey(byId("key").value);
  const box = Object.assign(byId("curl"), { hidden: false, value: asCurl(routeOf(parsed()), byId("request").value) });
  try {
    await navigator.clipboard.writeText(box.value);
    say("Copied.");
  } catch {
    box.select(); // pages served over plain HTTP have no clipboard
    say("Press Ctrl+C to copy it.");
  }
}

function showExample() {
  byId("request").value = layOut(examples.get(byId("example").value));
  byId("curl").hidden = true;
  byId("request").scrollTop = 0;
  showScripts();
  showFaults([]);
  markIfStale();
}

async function listExamples() {
  const { answer: schema } = await call("openapi.json");
  for (const route of ["price", "portfolio", "loss", "calibrate", "paths", "replay"]) {
    const found = Object.entries(schema.paths[`/v1/${route}`].post.requestBody.content["application/json"].examples);
    for (const [name, { value }] of found) examples.set(`${route}/${name}`, value);
    const options = found.map(([name, { summary }]) => element("option", { value: `${route}/${name}` }, summary));
    byId("example").append(element("optgroup", { label: route }, ...options));
  }
  byId("example").value = "price/script-callable";
  showExample();
}

byId("request-form").addEventListener("submit", (event) => (event.preventDefault(), busy(price)));
byId("request-form").addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && busy(price));
byId("request-form").addEventListener("input", markIfStale);
byId("compare").addEventListener("click", () => busy(compare));
byId("cancel").addEventListener("click", () => running?.abort());
byId("copy").addEventListener("click", copy);
byId("example").addEventListener("change", showExample);
await listExamples();
