// What all plots share.

import { byId, element } from "./dom.js";

export const [BLUE, ORANGE, GREEN, GREY] = ["#0b5cad", "#c75400", "#2b7a4b", "#566472"];

/** The `heading` is a title, or a title and a note. */
export function plot(id, heading, [x, y], traces, layout = {}) {
  const [title, note = ""] = [heading].flat();
  const area = element("div", { className: "plot", role: "img", ariaLabel: `${title}: ${y.title} against ${x.title}` });
  const old = byId(id);
  if (old) (Plotly.purge(old.lastChild), old.remove());
  byId("plots").append(element("figure", { id }, element("figcaption", {}, title, " ", element("span", { className: "hint" }, note)), area));
  const axis = ({ title: text, ...rest }) => ({
    title: { text, standoff: 6 }, automargin: true, zeroline: false, exponentformat: rest.type === "log" ? "power" : "none", ...rest,
  });
  const legend = { orientation: "h", x: 0, y: 1.02, yanchor: "bottom" };
  const frame = { margin: { l: 50, r: 12, t: 28, b: 40 }, font: { size: 12 }, legend, xaxis: axis(x), yaxis: axis(y) };
  Plotly.newPlot(area, traces, { ...frame, ...layout }, { displayModeBar: false, responsive: true });
  // The grid reflows as figures are added.
  for (const other of document.querySelectorAll(".js-plotly-plot")) Plotly.Plots.resize(other);
}

export function clearPlots() {
  for (const area of document.querySelectorAll(".plot")) Plotly.purge(area);
  byId("plots").replaceChildren();
}

export const level = (name, x, y, color, dash = "dash") => ({ name, x, y: x.map(() => y), mode: "lines", line: { color, dash, width: 1.5 } });

/** One field of each row. A row that lacks it gives 0. */
export const column = (rows, name) => rows.map((row) => row[name] ?? 0);

export const withBars = (title, note) => [title, `± 2 standard errors${note ? `; ${note}` : ""}`];

export const errorBars = (errors, visible = true) => ({ type: "data", array: errors.map((error) => 2 * error), thickness: 1, width: 2, color: "#17212b", visible });

/** Plotly reads some markup in labels, so a caller's words reach it only through this. */
export const text = (words) => String(words).replace(/[&<>]/g, (sign) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[sign]);
