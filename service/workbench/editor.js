// The request editor: laying JSON out, and showing each fault at its field.

import { byId, element } from "./dom.js";
import { markScripts } from "./script_editor.js";
import { spans } from "./spans.js";

const input = byId("request");
const marks = byId("marks");

export function layOut(value, indent = "") {
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const [open, close] = Array.isArray(value) ? "[]" : "{}";
  const items = Object.entries(value).map(
    ([name, item]) => (open === "{" ? `${JSON.stringify(name)}: ` : "") + layOut(item, `${indent}  `),
  );
  const line = open + items.join(", ") + close;
  if (indent && line.length + indent.length < 44 && !line.includes("\n")) return line;
  if (open === "[" && value.every((item) => typeof item === "number")) return line;
  return `${open}\n${items.map((item) => `${indent}  ${item}`).join(",\n")}\n${indent}${close}`;
}

/** A missing field is shown at the object that lacks it, and broken JSON at its line. */
function locate({ pointer, detail }, known) {
  const line = /line (\d+), column/.exec(detail);
  if (!pointer && line) {
    const lines = input.value.split("\n").slice(0, Number(line[1]));
    return [lines.join("\n").length - lines.at(-1).length, lines.join("\n").length];
  }
  while (pointer && !known.has(pointer)) pointer = pointer.slice(0, pointer.lastIndexOf("/"));
  return pointer ? [known.get(pointer).start, known.get(pointer).opened] : null;
}

export function showFaults(faults) {
  const text = input.value;
  const known = faults.length ? spans(text) : null;
  const visits = markScripts(faults);
  const located = faults.map((fault, at) => ({ ...fault, span: fault.isUnplaced ? null : locate(fault, known), visit: visits[at] }));
  const pieces = [];
  let done = 0;
  for (const [start, end] of located.flatMap(({ span }) => (span ? [span] : [])).sort((a, b) => a[0] - b[0])) {
    if (start < done) continue;
    pieces.push(text.slice(done, start), element("mark", {}, text.slice(start, end)));
    done = end;
  }
  marks.replaceChildren(...pieces, `${text.slice(done)}\n`);
  const reveal = (mark) => mark && (input.scrollTop = marks.scrollTop = mark.offsetTop - input.clientHeight / 2);
  const item = ({ pointer, detail, span, visit }) => {
    const onclick = visit ?? (() => (input.setSelectionRange(...span), input.focus()));
    const link = span ? [element("button", { type: "button", onclick }, pointer || "show")] : [];
    return element("li", {}, ...link, detail);
  };
  byId("faults").replaceChildren(...located.map(item));
  input.ariaInvalid = String(located.some(({ span }) => span));
  reveal(marks.querySelector("mark"));
}

input.addEventListener("scroll", () => (marks.scrollTop = input.scrollTop));
input.addEventListener("input", () => marks.replaceChildren());
