// The public API, as the page uses it.

export class Problem extends Error {
  constructor(body) {
    super(body.detail);
    this.status = body.status;
    this.errors = body.errors ?? [{ pointer: "", detail: body.detail }];
  }
}

let key = "";
export const useKey = (value) => (key = value.trim());

export async function call(path, { method = "GET", body, signal } = {}) {
  const headers = { "Content-Type": "application/json", ...(key && { Authorization: `Bearer ${key}` }) };
  const reply = await fetch(path, { method, body, headers, signal });
  const answer = await reply.json();
  if (!reply.ok) throw new Problem(answer);
  return { answer, accepted: reply.status === 202 };
}

/** Post work and follow it if it becomes a job. Aborting `signal` cancels it. */
export async function work(route, body, signal, onJob = () => {}) {
  let { answer, accepted } = await call(`v1/${route}`, { method: "POST", body, signal });
  if (!accepted) return answer;
  const address = `v1/jobs/${answer.id}`;
  try {
    while (["queued", "running"].includes(answer.status)) {
      onJob(answer);
      ({ answer } = await call(`${address}?wait=0.4`, { signal }));
    }
  } catch (error) {
    if (signal.aborted) await call(`${address}/cancel`, { method: "POST" });
    throw error;
  }
  if (answer.status !== "succeeded") throw new Problem(answer.error ?? { detail: "The job was cancelled." });
  return answer.result;
}

export function routeOf(request) {
  const has = (name) => request !== null && typeof request === "object" && name in request;
  if (has("trades")) return "portfolio";
  if (has("severity")) return "loss";
  if (has("quotes") && !has("contract")) return "calibrate";
  if (request?.contract?.history && !has("model")) return "replay";
  return has("contract") || !has("model") ? "price" : "paths";
}

/** The key itself stays out of the clipboard. */
export function asCurl(route, text) {
  const quoted = (word) => `'${word.replaceAll("'", "'\\''")}'`;
  const authorization = key ? ' -H "Authorization: Bearer $MCPRICER_API_KEY"' : "";
  const url = new URL(`v1/${route}`, location.href).href;
  return `curl ${quoted(url)}${authorization} -H 'Content-Type: application/json' --data-raw ${quoted(text)}`;
}
