// The public API, as the page uses it.

// A proxy gives these while the service is away, and the service itself while it is busy or restarting.
const PASSING_STATUSES = [429, 502, 503, 504];
const RETRY_MILLISECONDS = 1000;
// A poll that takes this long has lost its connection without being told.
const POLL_MILLISECONDS = 15000;

class Problem extends Error {
  constructor(body) {
    super(body.detail);
    this.status = body.status;
    this.errors = body.errors ?? [{ pointer: "", detail: body.detail }];
  }

  /** Whether to ask again may help. A problem without a status is a fault of the network. */
  get isPassing() {
    return this.status === undefined || PASSING_STATUSES.includes(this.status);
  }
}

let key = "";
export const useKey = (value) => (key = value.trim());

/** The reply's text and its JSON. Whatever goes wrong is thrown as a Problem that says so in words. */
export async function send(path, { method = "GET", body, signal } = {}) {
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  let reply, text, answer;
  try {
    reply = await fetch(path, { method, body, headers, signal });
    text = await reply.text();
  } catch {
    throw new Problem({ detail: "The service cannot be reached. Check the network, and try again." });
  }
  try {
    answer = JSON.parse(text);
  } catch {
    answer = null;
  }
  if (answer === null || !(reply.ok || answer.detail)) {
    const status = `${reply.status} ${reply.statusText}`.trim();
    throw new Problem({ status: reply.status, detail: `HTTP ${status} came from a proxy, and not from the service. Try again, or check that it is running.` });
  }
  if (!reply.ok) throw new Problem({ ...answer, status: reply.status });
  return { answer, text, isJob: reply.status === 202 };
}

/** A job outlives a lost connection and a restart of the service, so this keeps asking until it is aborted. */
async function patiently(path, signal, onAway) {
  for (;;) {
    try {
      return await send(path, { signal: AbortSignal.any([signal, AbortSignal.timeout(POLL_MILLISECONDS)]) });
    } catch (error) {
      if (signal.aborted || !error.isPassing) throw error;
      onAway();
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}

export const readJob = async (id, signal, onAway) => (await patiently(`v1/jobs/${id}?wait=0.4`, signal, onAway)).answer;
export const readRequestOfJob = async (id, signal, onAway) => (await patiently(`v1/jobs/${id}/request`, signal, onAway)).text;
export const cancelJob = (id) => send(`v1/jobs/${id}/cancel`, { method: "POST" });

/** The result of a job, once it has ended. */
export async function follow(job, signal, { onJob, onAway }) {
  while (["queued", "running"].includes(job.status)) {
    onJob(job);
    job = await readJob(job.id, signal, onAway);
  }
  if (job.status === "succeeded") return job.result;
  throw Object.assign(new Problem(job.error ?? { detail: "The job was cancelled." }), { hasJobEnded: true });
}

/** Post work, and follow it if it becomes a job. */
export async function work(route, body, signal, watchers) {
  const { answer, isJob } = await send(`v1/${route}`, { method: "POST", body, signal });
  return isJob ? follow(answer, signal, watchers) : answer;
}

/** The key itself stays out of the clipboard. */
export function asCurl(route, text) {
  const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;
  const authorization = key ? ' -H "Authorization: Bearer $MCPRICER_API_KEY"' : "";
  const url = new URL(`v1/${route}`, location.href).href;
  return `curl ${quoted(url)}${authorization} -H 'Content-Type: application/json' --data-raw ${quoted(text)}`;
}
