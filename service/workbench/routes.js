// Choosing the route that a request is meant for, even if one of its fields is misspelt or missing.

/** Where two routes fit equally well, the earlier one is chosen. */
export const ROUTES = ["price", "portfolio", "loss", "calibrate", "paths", "replay"];
const schemas = new Map();

export const bodyOf = (openapi, route) => openapi.paths[`/v1/${route}`].post.requestBody.content["application/json"];

export function learnRoutes(openapi) {
  for (const route of ROUTES) schemas.set(route, openapi.components.schemas[bodyOf(openapi, route).schema.$ref.split("/").at(-1)]);
}

/** The fewest letters to add, drop or change (Levenshtein's distance). */
function editDistance(one, other) {
  let row = [...Array(other.length + 1).keys()];
  for (const [i, letter] of [...one].entries()) {
    const next = [i + 1];
    for (const [j, otherLetter] of [...other].entries()) next.push(Math.min(row[j + 1] + 1, next[j] + 1, row[j] + (letter !== otherLetter)));
    row = next;
  }
  return row.at(-1);
}

const resembles = (name, field) => editDistance(name.toLowerCase(), field) <= 2;

const hasHistory = (terms) => terms?.events && Object.keys(terms).some((name) => resembles(name, "history"));

/** How many of the request's names the route does not know, and how many that it needs are missing. A typo counts half. */
function misfit(route, request) {
  const { properties, required } = schemas.get(route);
  const [names, fields] = [Object.keys(request), Object.keys(properties)];
  const misspelt = names.filter((name) => !fields.includes(name));
  const unknown = misspelt.filter((name) => !fields.some((field) => resembles(name, field)));
  const missing = required.filter((field) => !names.includes(field) && !misspelt.some((name) => resembles(name, field)));
  // Sample paths need only a model, so every request whose contract has a strange name would fit them best.
  const strangeTerms = route === "paths" ? unknown.filter((name) => typeof request[name] === "object") : [];
  const hasTrades = Object.values(request).some((value) => Array.isArray(value) && value.some((trade) => trade?.contract));
  const lacksHistory = route === "replay" && !Object.values(request).some(hasHistory);
  // Whatever its name, a list of trades makes a book, and nothing else does.
  const misreadsTrades = route === "portfolio" ? !("trades" in request || hasTrades) : hasTrades;
  return (misspelt.length + unknown.length) / 2 + missing.length + strangeTerms.length + 2 * (lacksHistory + misreadsTrades);
}

/** Text that is not a JSON object goes to `price`, which says where it is broken. */
export function routeOf(request) {
  if (request === null || typeof request !== "object" || Array.isArray(request)) return "price";
  const misfits = ROUTES.map((route) => misfit(route, request));
  return ROUTES[misfits.indexOf(Math.min(...misfits))];
}
