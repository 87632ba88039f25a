// What the buttons do.

import { asCurl, call, Problem, routeOf, useKey, work } from "./api.js";
import { byId, element, withError } from "./dom.js";
import { layOut, showFaults } from "./editor.js";
import { clearPlots, plotAnswer, plotComparison, plotPaths } from "./plots.js";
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

const say = (text) => (byId("status").textContent = text);
const examples = new Map();
let running = null;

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

/** For the plots only, so a model that has none to draw is no error. */
async function samplePaths({ contract, model, valuation_date, day_count, calendar }, signal) {
  const paths = Math.min(100, Math.floor(400 / (model.assets?.length ?? 1)));
  const body = JSON.stringify({ model, valuation_date, day_count, calendar, expiry: (contract.inner ?? contract).expiry, steps: 250, paths });
  try {
    plotPaths(await work("paths", body, signal), contract);
  } catch (error) {
    if (error.status !== 422) throw error;
  }
}

async function price(signal) {
  const request = parsed();
  const route = routeOf(request);
  // An answer to an earlier request must never stand beside this one.
  clearPlots();
  byId("summary").replaceChildren(element("p", { className: "hint" }, "No answer yet."));
  const text = route === "paths" ? JSON.stringify({ ...request, format: "json" }) : byId("request").value;
  const answer = await work(route, text, signal, showJob);
  summarise(route, answer);
  if (route === "paths") plotPaths(answer);
  else if (route === "portfolio") showFaults(answer.trades.flatMap(({ error }) => error?.errors ?? []));
  else if (route !== "calibrate") plotAnswer(answer);
  if (route === "price") await samplePaths(request, signal);
  return "Done.";
}

async function compare(signal) {
  const request = parsed();
  if (!request?.contract) throw new Problem({ detail: "Methods are compared on a request for one price, in valid JSON." });
  const { scheme, steps, seed, exercise } = request.method ?? {};
  const [rows, skipped] = [[], []];
  for (const [name, sampling, variance_reduction] of RIVALS) {
    say(`Trying ${name}…`);
    const method = { scheme, steps, seed, exercise, sampling, variance_reduction, paths: RIVAL_PATHS, max_seconds: 3 };
    try {
      const { diagnostics } = await work("price", JSON.stringify({ ...request, greeks: [], method }), signal);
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
  showFaults([]);
}

async function listExamples() {
  const { answer: schema } = await call("openapi.json");
  for (const route of ["price", "portfolio", "loss", "calibrate", "paths"]) {
    const found = Object.entries(schema.paths[`/v1/${route}`].post.requestBody.content["application/json"].examples);
    for (const [name, { value }] of found) examples.set(`${route}/${name}`, value);
    const options = found.map(([name, { summary }]) => element("option", { value: `${route}/${name}` }, summary));
    byId("example").append(element("optgroup", { label: route }, ...options));
  }
  byId("example").value = "price/barrier";
  showExample();
}

byId("request-form").addEventListener("submit", (event) => (event.preventDefault(), busy(price)));
byId("request").addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && busy(price));
byId("compare").addEventListener("click", () => busy(compare));
byId("cancel").addEventListener("click", () => running?.abort());
byId("copy").addEventListener("click", copy);
byId("example").addEventListener("change", showExample);
await listExamples();
