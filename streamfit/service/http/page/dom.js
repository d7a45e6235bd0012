// Elements and figures. Strings become text nodes, never markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const whole = (value) => value.toLocaleString("en");

export const singular = (unit) => ({ batches: "batch", "changes of state": "change of state" })[unit] ?? unit.slice(0, -1);

export function figure(value, digits = 3) {
  const size = Math.abs(value);
  if (size >= 1e6 || (size > 0 && size < 1e-3)) return value.toExponential(digits - 1);
  return whole(Math.round(value)).length > 4 ? whole(Math.round(value)) : String(Number(value.toPrecision(digits)));
}

export const percent = (share, digits = 2) => `${figure(100 * share, digits)}%`;
