// Building the page. Strings only ever become text nodes, so nothing that a caller wrote can be markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export const WITH_ERROR = "value ± standard error";

export function table(headings, rows, id) {
  const row = (cells) =>
    element("tr", {}, ...cells.map((cell, at) => element(at ? "td" : "th", at ? {} : { scope: "row" }, String(cell))));
  const head = element("tr", {}, ...headings.map((name) => element("th", { scope: "col" }, name)));
  return element("div", { className: "table", ...(id && { id }) }, element("table", {}, head, ...rows.map(row)));
}

export const folded = (id, title, content, open) => element("details", { id, open }, element("summary", {}, title), content);

/** To the second digit of the error. */
export function rounded(value, error) {
  if (value === null) return "unbounded";
  if (!error) return String(Number(value.toPrecision(10)));
  return value.toFixed(Math.min(Math.max(1 - Math.floor(Math.log10(error)), 0), 14));
}

/** A confidence level, without the noise of its binary fraction. */
export const asPercent = (level) => `${+(100 * level).toFixed(4)}%`;

export const scaled = ({ estimate, standard_error }, factor) => ({ estimate: factor * estimate, standard_error: Math.abs(factor) * standard_error });

export const withError = ({ estimate, standard_error: error }) =>
  rounded(estimate, error) + (error ? ` ± ${rounded(error, error)}` : "");
