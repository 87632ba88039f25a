// The list of examples, and the edits made to each. An edit stays in the browser until its example is reset.

import { byId, element } from "./dom.js";
import { layOut } from "./editor.js";
import { bodyOf, ROUTES } from "./routes.js";

const FIRST_EXAMPLE = "price/script-callable";
const examples = new Map();
let hasUnsavedEdit = false;

// A tab's own storage is read first, so that two tabs keep their own edits. The shared one outlives a closed tab.
const stores = () => [sessionStorage, localStorage];

function recall(name) {
  try {
    return stores().map((store) => store.getItem(`mcpricer/${name}`)).find((value) => value !== null) ?? null;
  } catch {
    return null; // The browser may forbid storage.
  }
}

/** Returns whether the value was stored. Null removes it. */
function keep(name, value) {
  try {
    for (const store of stores()) value === null ? store.removeItem(`mcpricer/${name}`) : store.setItem(`mcpricer/${name}`, value);
    return true;
  } catch {
    return false; // The storage is full or forbidden.
  }
}

function markEdits() {
  for (const { option, summary, edit } of examples.values()) option.textContent = edit === null ? summary : `${summary} (edited)`;
  byId("reset").disabled = examples.get(byId("example").value).edit === null;
  byId("unsaved").hidden = !hasUnsavedEdit;
}

export function keepEdit() {
  const [name, text] = [byId("example").value, byId("request").value];
  const example = examples.get(name);
  example.edit = text === example.text ? null : text;
  hasUnsavedEdit = !keep(`edit/${name}`, example.edit) && example.edit !== null;
  markEdits();
}

/** Puts the chosen example into the editor, with any edit that it has had. */
export function openExample() {
  const { text, edit } = examples.get(byId("example").value);
  Object.assign(byId("request"), { value: edit ?? text, scrollTop: 0 });
  keep("example", byId("example").value);
  markEdits();
}

export function resetExample() {
  if (!confirm("Discard your edits to this example?")) return;
  byId("request").value = examples.get(byId("example").value).text;
  keepEdit();
}

export function listExamples(openapi) {
  for (const route of ROUTES) {
    const options = Object.entries(bodyOf(openapi, route).examples).map(([file, { summary, value }]) => {
      const name = `${route}/${file}`;
      const option = element("option", { value: name });
      examples.set(name, { option, summary, text: layOut(value), edit: recall(`edit/${name}`) });
      return option;
    });
    byId("example").append(element("optgroup", { label: route }, ...options));
  }
  byId("example").value = examples.has(recall("example")) ? recall("example") : FIRST_EXAMPLE;
}

addEventListener("beforeunload", (event) => hasUnsavedEdit && event.preventDefault());
