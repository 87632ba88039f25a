// A script's events as real lines. What is typed here goes straight into the request's JSON, and the other way round.

import { byId, element } from "./dom.js";
import { spans } from "./spans.js";

const json = byId("request");
const MOST_EVENTS = 50;
let editors = new Map();
let scripts = new Map();

const isScript = (contract) => String(contract?.type).toLowerCase() === "script" && Array.isArray(contract.events);
const isText = (lines) => [lines].flat().every((line) => typeof line === "string");

/** By their pointers, each with a name. */
function scriptsIn(request) {
  const trades = Array.isArray(request?.trades) ? request.trades : [];
  const listed = trades.map((trade, at) => [`/trades/${at}/contract`, { name: `trade ${trade?.id ?? at}`, contract: trade?.contract }]);
  return new Map([["/contract", { name: "", contract: request?.contract }], ...listed].filter(([, { contract }]) => isScript(contract)));
}

function describe(dates) {
  if (Array.isArray(dates)) return dates.length > 3 ? `on ${dates.length} dates` : `at ${dates.join(", ")}`;
  return dates?.every ? `every ${dates.every}` : dates?.count ? `on ${dates.count} dates` : "";
}

function store(pointer, text) {
  const span = spans(json.value).get(pointer);
  if (!span) return;
  const indent = /^ */.exec(json.value.slice(json.value.lastIndexOf("\n", span.start) + 1))[0];
  const lines = text.split("\n").map((line) => JSON.stringify(line));
  const written = lines.length > 1 ? `[\n${lines.map((line) => `${indent}  ${line}`).join(",\n")}\n${indent}]` : lines[0];
  json.value = json.value.slice(0, span.value) + written + json.value.slice(span.end);
  byId("marks").replaceChildren();
}

function keepIndent(event) {
  const input = event.target;
  if (event.key !== "Enter" || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  const line = input.value.slice(0, input.selectionStart).split("\n").at(-1);
  // Unlike a change of the value, this can be undone.
  document.execCommand("insertText", false, `\n${/^ */.exec(line)[0]}${line.trimEnd().endsWith(":") ? "    " : ""}`);
}

/** Lays out the lines that lie under a text area. They wrap as it does, and give it its height and its numbers. */
function drawLines(lines, text, marked) {
  const drawn = text.split("\n").map((line, at) => {
    if (at !== marked?.line) return element("div", {}, line || " ");
    const [start, end] = [marked.start, marked.start + marked.length];
    return element("div", {}, line.slice(0, start), element("mark", {}, line.slice(start, end) || " "), line.slice(end));
  });
  lines.replaceChildren(...drawn);
}

function editor(pointer, label, text) {
  const lines = element("div", { className: "lines", ariaHidden: "true" });
  const fault = element("p", { className: "fault" });
  const input = element("textarea", { value: text, spellcheck: false, ariaLabel: label, onkeydown: keepIndent });
  const draw = () => {
    drawLines(lines, input.value);
    [input.scrollTop, input.ariaInvalid, fault.textContent] = [0, "false", ""];
  };
  input.addEventListener("input", () => (draw(), store(pointer, input.value)));
  draw();
  const code = element("div", { className: "code" }, lines, input);
  return { input, lines, fault, draw, node: element("div", { className: "event" }, element("span", { className: "hint" }, label), code, fault) };
}

function showEvents() {
  const pointer = byId("script").value;
  const events = (scripts.get(pointer)?.contract.events ?? []).slice(0, MOST_EVENTS).map((event, at) => [event, at]);
  const made = events.filter(([event]) => isText(event?.do)).map(([event, at]) => {
    const ofEvent = `${pointer}/events/${at}/do`;
    return [ofEvent, editor(ofEvent, `Event ${at} ${describe(event.dates)}`, [event.do].flat().join("\n").replace(/\r\n?/g, "\n"))];
  });
  editors = new Map(made);
  byId("events").replaceChildren(...made.map(([, { node }]) => node));
}

/** From the request as it now stands. While its JSON is broken, the events stay in view but cannot be changed. */
export function showScripts(shown = byId("script").value) {
  let request;
  try {
    request = JSON.parse(json.value);
  } catch {
    for (const { input } of editors.values()) input.readOnly = true;
    return;
  }
  scripts = scriptsIn(request);
  byId("script").replaceChildren(...[...scripts].map(([value, { name }]) => element("option", { value, selected: value === shown }, name)));
  [byId("scripts").hidden, byId("script").hidden] = [!scripts.size, scripts.size < 2];
  showEvents();
}

const scriptOf = (pointer) => /^(.*)\/events\/\d+\/do$/.exec(pointer)?.[1];

/** Mark the fault at its line and column, and return what puts the cursor there. Null if it is in no event on show. */
function mark({ pointer, detail }) {
  const [shown, place] = [editors.get(pointer), /^Line (\d+), column (\d+): (.*)/s.exec(detail)];
  if (!shown || !place) return null;
  const lines = shown.input.value.split("\n").slice(0, Number(place[1]));
  const characters = [...lines.at(-1)]; // the service counts these, not UTF-16 units
  const rest = characters.slice(Math.min(Number(place[2]), characters.length) - 1).join("");
  const quoted = /`([^`]+)`/.exec(place[3])?.[1];
  const word = quoted && rest.startsWith(quoted) ? quoted : /^([\p{L}\p{N}_]+|.?)/u.exec(rest)[0];
  const start = lines.join("\n").length - rest.length;
  drawLines(shown.lines, shown.input.value, { line: lines.length - 1, start: lines.at(-1).length - rest.length, length: word.length });
  [shown.fault.textContent, shown.input.ariaInvalid] = [detail, "true"];
  return () => (shown.input.focus(), shown.input.setSelectionRange(start, start + word.length));
}

/** For each fault, what puts the cursor on it if it lies in a script. The first such script is brought into view. */
export function markScripts(faults) {
  const first = faults.map(({ pointer }) => scriptOf(pointer)).find((pointer) => scripts.has(pointer));
  if (first && first !== byId("script").value) showScripts(first);
  for (const { draw } of editors.values()) draw();
  const visits = faults.map((fault) => {
    if (!scripts.has(scriptOf(fault.pointer))) return null;
    mark(fault);
    return () => (showScripts(scriptOf(fault.pointer)), (mark(fault) ?? (() => editors.get(fault.pointer)?.input.focus()))());
  });
  byId("events").querySelector("mark")?.scrollIntoView({ block: "nearest" });
  return visits;
}

json.addEventListener("input", () => showScripts());
byId("script").addEventListener("change", () => showScripts());
