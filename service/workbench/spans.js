// Finding a JSON Pointer's place in the text that a person typed.

/** For each pointer: where its member starts, and where its value starts, first pauses and ends. */
export function spans(text) {
  const byPointer = new Map();
  const open = [];
  let keyStart = null;
  for (const { 0: token, index } of text.matchAll(/"(?:[^"\\]|\\.)*"|[{}[\],]|[^\s"{}[\],:]+/g)) {
    const inside = open.at(-1);
    if (token === "}" || token === "]") {
      if (inside) open.pop().span.end = index + 1;
    } else if (token === ",") {
      if (inside) inside.name = inside.isList ? inside.name + 1 : null;
    } else if (inside && inside.name === null) {
      [inside.name, keyStart] = [token.slice(1, -1).replaceAll("~", "~0").replaceAll("/", "~1"), index];
    } else {
      const pointer = inside ? `${inside.pointer}/${inside.name}` : "";
      const span = { start: keyStart ?? index, value: index, opened: index + token.length, end: index + token.length };
      byPointer.set(pointer, span);
      keyStart = null;
      if ("{[".includes(token)) open.push({ pointer, span, isList: token === "[", name: token === "[" ? 0 : null });
    }
  }
  return byPointer;
}
