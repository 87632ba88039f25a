// Which tables and plots each kind of answer gets.

import { keepFaultsOfAnswer, watchers } from "./activity.js";
import { work } from "./api.js";
import { plotExplain, plotScenarios } from "./book_plots.js";
import { byId, element } from "./dom.js";
import { plotAnswer } from "./estimate_plots.js";
import { plotPaths, plotReplay, plotReturns } from "./path_plots.js";
import { clearPlots } from "./plots.js";
import { assetsOf, nameOf, plotCashFlows, plotSensitivities, plotSmile } from "./risk_plots.js";
import { summarise } from "./summary.js";

// The terms of these contracts are levels that a path meets on its way.
const SHOWN_ON_PATHS = ["barrier", "autocallable", "lookback", "asian"];
const MOST_FITS = 3;

/** Work that is only for a plot, so a refusal is no error. */
async function askForPlot(route, { valuation_date, day_count, calendar }, body, signal) {
  try {
    return await work(route, JSON.stringify({ valuation_date, day_count, calendar, ...body }), signal, watchers());
  } catch (error) {
    if (error.status !== 422) throw error;
    return null;
  }
}

async function showPaths(request, signal) {
  const { contract, model } = request;
  if (!SHOWN_ON_PATHS.includes(contract.type.toLowerCase())) return;
  const paths = await askForPlot("paths", request, { model, expiry: contract.expiry, steps: 250, paths: 25 }, signal);
  if (paths) plotPaths(paths, contract);
}

async function showSmiles(request, signal) {
  const quoted = [...assetsOf(request.model).entries()].filter(([, asset]) => ["implied", "chain"].includes(asset.surface?.type?.toLowerCase()));
  for (const [at, { surface: { type, ...quotes }, rate_model, ...market }] of quoted.slice(0, MOST_FITS)) {
    const fit = await askForPlot("calibrate", request, { rate: request.model.rate, ...market, quotes: quotes.options ? { type, ...quotes } : quotes }, signal);
    if (fit) plotSmile(at, nameOf(request.model, at), fit.quotes ?? quotes, fit.errors);
  }
}

/** The plots of each route, the most telling first. */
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
    plotExplain(answer.total.explain);
    plotScenarios(answer.scenarios, answer.total.value_at_risk);
    plotSensitivities(request.model, answer.total.sensitivities);
    await showSmiles(request, signal);
  },
  loss: (_, answer) => plotAnswer(answer),
  replay: (request, answer) => plotReplay(request, answer),
  calibrate: (request, answer) => plotSmile(0, request.name, answer.quotes ?? request.quotes, answer.errors),
  paths: (_, answer) => (plotPaths(answer), plotReturns(answer)),
};

export function clearAnswer() {
  clearPlots();
  byId("summary").replaceChildren(element("p", { className: "hint" }, "No price yet."));
}

/** Returns what to say of it. The answer stands even if a plot that needs a further request fails. */
export async function showAnswer(route, request, answer, signal) {
  summarise(route, request, answer);
  if (route === "portfolio") keepFaultsOfAnswer(answer.trades.flatMap(({ error }) => error?.errors ?? []));
  try {
    await PLOTS[route](request, answer, signal);
    return "Done.";
  } catch (error) {
    return `Done, but without some plots.${signal.aborted ? "" : ` ${error.message}`}`;
  }
}
