// What the buttons do.

import { cancel, claimAnswerPane, jobInAddress, keepJobInAddress, perform, requestOfAnswer, say, showJobId, showStatus, watchers } from "./activity.js";
import { clearAnswer, showAnswer } from "./answers.js";
import { asCurl, follow, readJob, readRequestOfJob, send, useKey, work } from "./api.js";
import { byId, element } from "./dom.js";
import { showFaults } from "./editor.js";
import { followOtherTabs, keepEdit, listExamples, openExample, resetExample } from "./examples.js";
import { learnRoutes, routeOf, ROUTES } from "./routes.js";
import { showScripts } from "./script_editor.js";
import { compareMethods, ladderOf, showLadder } from "./studies.js";

/** Null if the text is broken. The service then says where. */
function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

/** The editor's request as it stands now. It may be edited while an action works on this copy. */
function current() {
  const text = byId("request").value;
  const request = parsed(text);
  return { text, request, route: byId("route").value || routeOf(request) };
}

/** An answer to an earlier request must never pass for this one's. */
function startAnswer(text) {
  clearAnswer();
  claimAnswerPane(text, false);
}

async function price(signal) {
  const { text, request, route } = current();
  keepJobInAddress(null);
  startAnswer(text);
  const body = route === "paths" && request ? JSON.stringify({ ...request, format: "json" }) : text;
  const answer = await work(route, body, signal, watchers("answer"));
  claimAnswerPane(text, true);
  return showAnswer(route, request, answer, signal);
}

/** Runs a study of the editor's request, whose plot joins any answer that this request has. */
async function study(routes, refusal, run) {
  const { text, request, route } = current();
  if (requestOfAnswer() !== text) (keepJobInAddress(null), startAnswer(text));
  if (!request || !routes.includes(route)) throw new Error(refusal);
  const message = await run(request, route);
  claimAnswerPane(text, true);
  return message;
}

const ladder = (signal) =>
  study(["price", "portfolio"], "A ladder is of a price or a book, in valid JSON.", async (request, route) =>
    showLadder(await work(route, ladderOf(request), signal, watchers("ladder"))),
  );

const compare = (signal) =>
  study(["price"], "Methods are compared on a request for one price, in valid JSON.", (request) => compareMethods(request, signal));

/** Whether the job in the address has yet to be read. That may have to wait for a key. */
let hasJobToResume = jobInAddress() !== null;

async function resume(signal) {
  const { id, purpose } = jobInAddress();
  const { onAway } = watchers();
  showJobId(id);
  const job = await readJob(id, signal, onAway);
  hasJobToResume = false;
  const sent = await readRequestOfJob(id, signal, onAway);
  const { text, request } = current();
  const owner = purpose === "ladder" && request && ladderOf(request) === sent ? text : sent;
  startAnswer(owner);
  const answer = await follow(job, signal, watchers(purpose));
  claimAnswerPane(owner, true);
  return purpose === "ladder" ? showLadder(answer) : showAnswer(job.kind, parsed(sent), answer, signal);
}

const submit = () => (hasJobToResume && jobInAddress() ? perform(resume, "The job gave no answer.") : perform(price, "Not priced."));

/** Puts the request of the answer on show back into the editor, as for a job that was opened by a link. */
function restoreRequest() {
  if (!byId("reset").disabled && !confirm("Replace your edits to this example?")) return;
  byId("request").value = requestOfAnswer();
  keepEdit();
  showNewRequest();
}

async function copy() {
  byId("curl").hidden = !byId("curl").hidden;
  showRequest();
  if (byId("curl").hidden) return;
  try {
    await navigator.clipboard.writeText(byId("curl").value);
    byId("copied").textContent = "Copied.";
  } catch {
    byId("curl").select(); // Pages that are served over plain HTTP have no clipboard.
    byId("copied").textContent = "Press Ctrl+C to copy it.";
  }
}

/** Brings all that depends on the editor's text up to date. */
function showRequest() {
  const { text, request, route } = current();
  useKey(byId("key").value);
  byId("route").options[0].textContent = `${routeOf(request)}, by its fields`;
  byId("curl").value = byId("curl").hidden ? "" : asCurl(route, text);
  byId("copy").textContent = byId("curl").hidden ? "Copy as curl" : "Hide curl";
  byId("copied").textContent = "";
  showStatus();
}

function showNewRequest() {
  [byId("route").value, byId("curl").hidden] = ["", true];
  showScripts();
  showFaults([]);
  showRequest();
}

function listen() {
  const form = byId("request-form");
  form.addEventListener("submit", (event) => (event.preventDefault(), submit()));
  form.addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && submit());
  form.addEventListener("input", ({ target }) => (target.tagName === "TEXTAREA" && keepEdit(), showRequest()));
  byId("ladder").addEventListener("click", () => perform(ladder, "No ladder."));
  byId("compare").addEventListener("click", () => perform(compare, "Not compared."));
  byId("cancel").addEventListener("click", cancel);
  byId("copy").addEventListener("click", copy);
  byId("example").addEventListener("change", () => (openExample(), showNewRequest()));
  byId("restore").addEventListener("click", restoreRequest);
  followOtherTabs(showNewRequest);
  addEventListener("hashchange", () => (hasJobToResume = jobInAddress() !== null) && submit());
  byId("reset").addEventListener("click", () => (resetExample(), showNewRequest()));
}

try {
  const { answer: openapi } = await send("openapi.json");
  learnRoutes(openapi);
  listExamples(openapi);
  byId("route").append(...ROUTES.map((route) => element("option", { value: route }, route)));
  openExample();
  showNewRequest();
  listen();
  byId("request").readOnly = false;
  if (hasJobToResume) submit();
} catch (error) {
  say(`The page could not start, so reload it. ${error.message}`);
}
