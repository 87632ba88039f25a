// The list of examples, and the edits made to each. An edit stays in the browser until its example is reset.

import { byId, element } from "./dom.js";
import { layOut } from "./editor.js";
import { bodyOf, ROUTES } from "./routes.js";

const FIRST_EXAMPLE = "price/script-callable";
const examples = new Map();
let hasUnsavedEdit = false;

// A tab's own storage is read first, so that two tabs keep their own edits. The shared one outlives a closed tab.
const stores = () => [sessionStorage, localStorage];

function recall(name, storeCount = 2) {
  try {
    return stores().slice(0, storeCount).map((store) => store.getItem(`mcpricer/${name}`)).find((value) => value !== null) ?? null;
  } catch {
    return null; // The browser may forbid storage.
  }
}

/** Returns whether the value was stored. Null removes the `previous` value, but not one that another tab has stored since. */
function keep(name, value, previous) {
  try {
    for (const store of stores()) {
      if (value !== null) store.setItem(`mcpricer/${name}`, value);
      else if (store.getItem(`mcpricer/${name}`) === previous) store.removeItem(`mcpricer/${name}`);
    }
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
  const previous = example.edit;
  example.edit = text === example.text ? null : text;
  example.isEditedHere = example.edit !== null;
  hasUnsavedEdit = !keep(`edit/${name}`, example.edit, previous) && example.edit !== null;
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
      examples.set(name, { option, summary, text: layOut(value), edit: recall(`edit/${name}`), isEditedHere: recall(`edit/${name}`, 1) !== null });
      return option;
    });
    byId("example").append(element("optgroup", { label: route }, ...options));
  }
  byId("example").value = examples.has(recall("example")) ? recall("example") : FIRST_EXAMPLE;
}

/** A tab takes over another's edit unless it has one of its own, so that typing here never wipes out work unseen. */
export function followOtherTabs(onChange) {
  addEventListener("storage", ({ key, newValue }) => {
    const name = key?.replace("mcpricer/edit/", "");
    if (!examples.has(name) || examples.get(name).isEditedHere) return;
    examples.get(name).edit = newValue;
    name === byId("example").value ? (openExample(), onChange()) : markEdits();
  });
}

addEventListener("beforeunload", (event) => hasUnsavedEdit && event.preventDefault());
