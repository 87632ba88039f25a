// What the page is doing: one action at a time, its job, and the line that says how the last one ended.

import { cancelJob, useKey } from "./api.js";
import { byId, withError } from "./dom.js";
import { showFaults } from "./editor.js";

const ACTIONS = ["price", "ladder", "compare"];
/** While an action runs: its `controller`, its `message`, and the id of the `job` that it is following. */
let running = null;
/** How the last action ended, the text of its request, and whether the answer pane has anything to show for it. */
let ending = { message: "", text: null, hasAnswer: false };
/** The faults that belong to the answer on show, such as those of a book's bad trades. */
let faultsOfAnswer = [];

/** The status speaks only of the request that is in the editor now. */
export function showStatus() {
  const hasChanged = ending.text !== null && ending.text !== byId("request").value;
  byId("restore").hidden = !(hasChanged && ending.hasAnswer);
  byId("answer-pane").classList.toggle("stale", hasChanged);
  const changed = ending.hasAnswer ? "The request has changed since this answer." : "";
  byId("status").textContent = running?.message ?? (hasChanged ? changed : ending.message);
}

export function say(message) {
  (running ?? ending).message = message;
  showStatus();
}

export const requestOfAnswer = () => ending.text;

/** Records which request the answer pane now belongs to. */
export function claimAnswerPane(text, hasAnswer) {
  ending = { message: "", text, hasAnswer };
  if (!hasAnswer) faultsOfAnswer = [];
  showStatus();
}

export function keepFaultsOfAnswer(faults) {
  faultsOfAnswer = faults;
}

export function showJobId(id) {
  if (running) running.job = id;
  byId("job-id").textContent = id ?? "";
  byId("job-name").hidden = !id;
}

/** The address holds the job, so that a reload or a link finds it again. */
export function keepJobInAddress(id, purpose) {
  history.replaceState(null, "", id ? `#${new URLSearchParams({ job: id, for: purpose })}` : location.pathname + location.search);
}

export function jobInAddress() {
  const fields = new URLSearchParams(location.hash.slice(1));
  return /^[0-9a-f]{32}$/.test(fields.get("job")) ? { id: fields.get("job"), purpose: fields.get("for") } : null;
}

/** What `work` and `follow` tell of a job. With a `purpose`, the job is followed again after a reload. */
export const watchers = (purpose) => ({
  onJob({ id, status, progress, partial }) {
    if (purpose && id !== jobInAddress()?.id) keepJobInAddress(id, purpose);
    showJobId(id);
    byId("progress").value = progress;
    say(`The job is ${status}: ${Math.round(100 * progress)}%${partial ? `, so far ${withError(partial)}` : ""}`);
  },
  onAway: () => say("The service cannot be reached. The job runs on, and the page keeps trying."),
});

/** The job is cancelled first. If that fails, the page goes on following it. */
export async function cancel() {
  const action = running;
  try {
    if (action?.job) await cancelJob(action.job);
  } catch (error) {
    if (error.status !== 404) return showFaults([{ pointer: "", detail: `The job was not cancelled. ${error.message}` }]);
  }
  keepJobInAddress(null);
  action?.controller.abort();
}

function setBusy(isBusy) {
  byId("job").hidden = !isBusy;
  for (const id of ACTIONS) byId(id).ariaDisabled = String(isBusy);
}

/** Runs the action, which returns what to say of it. If it fails, the `failure` is said instead. */
export async function perform(action, failure) {
  if (running) return;
  const { signal } = (running = { controller: new AbortController(), message: "Working…", job: null }).controller;
  useKey(byId("key").value);
  showFaults([]);
  showJobId(null);
  byId("progress").removeAttribute("value");
  setBusy(true);
  showStatus();
  const text = byId("request").value;
  let [message, faults] = [null, []];
  try {
    message = await action(signal);
  } catch (error) {
    const isCancelled = signal.aborted || (error.hasJobEnded && !error.status);
    message = isCancelled ? "Cancelled." : failure;
    if (!isCancelled) faults = error.errors ?? [{ pointer: "", detail: error.message }];
    if (error.status === 401) (byId("key-row").hidden = false), byId("key").focus();
    else keepJobInAddress(null);
  }
  // A fault points into the text that was sent, so it cannot be marked in any other.
  if (text !== byId("request").value) showFaults(faults.map(({ detail }) => ({ pointer: "", detail: `Before your last edit: ${detail}`, isUnplaced: true })));
  else showFaults(faults.length || ending.text !== text ? faults : faultsOfAnswer);
  if (document.activeElement === byId("cancel")) byId("price").focus();
  running = null;
  setBusy(false);
  say(message);
}

// Work becomes a job only after the service's wait limit. Until then, leaving the page would end it.
addEventListener("beforeunload", (event) => running && !jobInAddress() && event.preventDefault());
