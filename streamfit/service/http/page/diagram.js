// The states on a ring, with arrows for the switches between them.

import { figure, svg } from "./dom.js";
import { eventMatrices, nounOf, stateName } from "./rates.js";

// With more states than this, labels and a full set of arrows would cover each other.
const MAX_LABELLED = 4;

export function legendOf(model) {
  const branches = model.stages ? ` Each circle is a branch: a run of states that one gap passes through (${model.stages.join(", ")} of them).` : "";
  const fill = `The deeper the colour, the likelier the ${nounOf(model)} is now.${branches}`;
  if (model.generator.length > MAX_LABELLED) return `Only each ${nounOf(model)}'s likeliest switch is drawn; point at it for its rate. ${fill}`;
  return `Circles give ${model.states ? "the observed label" : "events per second"}; arrows give switches per second, where there is room. ${fill}`;
}

const eventRate = (model, state) =>
  eventMatrices(model).reduce((sum, key) => sum + Number(key.slice(1)) * model[key][state].reduce((a, b) => a + b), 0);

// The point an arrow bends toward: to one side, clear of the arrow back, and inward, clear of other states.
function bendOf(start, end, centre, bow, pull) {
  const [dx, dy] = [end.x - start.x, end.y - start.y];
  const length = Math.hypot(dx, dy);
  const middle = (axis) => ((1 - pull) * (start[axis] + end[axis])) / 2 + pull * centre[axis];
  return { x: middle("x") + (dy / length) * bow, y: middle("y") - (dx / length) * bow };
}

function arrow(start, end, radius, bend, title) {
  const rim = ({ x, y }) => {
    const fraction = (radius + 2) / Math.hypot(bend.x - x, bend.y - y);
    return { x: x + (bend.x - x) * fraction, y: y + (bend.y - y) * fraction };
  };
  const [a, b] = [rim(start), rim(end)];
  // Off the middle, where crossing arrows would put their labels on each other.
  const along = (axis) => 0.49 * a[axis] + 0.42 * bend[axis] + 0.09 * b[axis];
  const d = `M${a.x},${a.y}Q${bend.x},${bend.y} ${b.x},${b.y}`;
  const path = svg("path", { d, class: "arrow", "stroke-width": 1.2, "marker-end": "url(#head)" }, svg("title", {}, title));
  return { path, place: { x: along("x"), y: along("y") } };
}

// The labels that cover neither a state nor that of a faster switch. Every rate is also in its arrow's title.
function legible(labels, places, radius) {
  const taken = places.map((place) => ({ ...place, halfWidth: 0.8 * radius, halfHeight: 0.55 * radius }));
  return labels.sort((a, b) => b.rate - a.rate).filter(({ x, y, text }) => {
    const [halfWidth, halfHeight] = [4 * text.length, 8];
    const covers = (box) => Math.abs(box.x - x) < box.halfWidth + halfWidth && Math.abs(box.y - y) < box.halfHeight + halfHeight;
    return !taken.some(covers) && taken.push({ x, y, halfWidth, halfHeight });
  });
}

export function diagram({ model, state_probabilities: probabilities }, room) {
  const count = model.generator.length;
  const labelled = count <= MAX_LABELLED;
  const width = Math.min(room, 420);
  const height = count <= 2 ? 190 : Math.min(width, 340);
  const radius = labelled ? 36 : Math.min(20, height / count - 0.5);
  const places = model.generator.map((_, state) => {
    const angle = Math.PI * (1 + (2 * state) / count);
    const semiaxis = (size) => (count > 1 ? size / 2 - radius - 4 : 0);
    return { x: width / 2 + semiaxis(width) * Math.cos(angle), y: height / 2 + semiaxis(height) * Math.sin(angle) };
  });
  const head = { id: "head", viewBox: "0 0 8 8", refX: 7, refY: 4, markerWidth: 6, markerHeight: 6, orient: "auto" };
  const picture = svg("svg", { width, height, role: "img", "aria-label": `${count} states and the switches between them` },
    svg("marker", head, svg("path", { d: "M0,0L8,4L0,8z" })));
  const labels = [];
  const bow = count === 2 ? 70 : labelled ? 28 : 12;
  model.generator.forEach((row, from) => {
    const drawn = labelled ? row.keys() : [row.indexOf(Math.max(...row))];
    for (const to of drawn) {
      if (!(row[to] > 0)) continue;
      const title = `${from + 1} → ${to + 1}: ${figure(row[to])} per second`;
      const bend = bendOf(places[from], places[to], { x: width / 2, y: height / 2 }, bow, labelled ? 0 : 0.45);
      const { path, place } = arrow(places[from], places[to], radius, bend, title);
      picture.append(path);
      if (labelled) labels.push({ ...place, rate: row[to], text: figure(row[to]) });
    }
  });
  places.forEach(({ x, y }, state) => {
    const probability = probabilities?.[state] ?? 0;
    const inside = model.states ? model.states[state] : `${figure(eventRate(model, state))}/s`;
    const title = `${model.stages ? "Branch" : "State"} ${stateName(model, state)}${model.states ? "" : `, ${inside}`}: ${Math.round(100 * probability)}% now`;
    const short = inside.length > 10 ? `${inside.slice(0, 9)}…` : inside;
    const texts = labelled
      ? [svg("text", { x, y: y - 9 }, `${nounOf(model)} ${state + 1}`), svg("text", { x, y: y + 9, "font-weight": 700 }, short)]
      : [svg("text", { x, y }, `${state + 1}`)];
    const circle = svg("circle", { cx: x, cy: y, r: radius, class: "state", "fill-opacity": 0.04 + 0.4 * probability });
    picture.append(svg("g", {}, svg("title", {}, title), circle, ...texts));
  });
  picture.append(...legible(labels, places, radius).map(({ x, y, text }) => svg("text", { x, y, class: "rate" }, text)));
  return picture;
}
