// The lift inside its two bands, against a zero line.

import { bounds, effect, moment, percent, setText, sign } from "./format.js";

const MARGIN = { top: 8, right: 8, bottom: 24, left: 50 };
const DAY = 86400;
const TIME_STEPS = [
  1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
];

export class Chart {
  #points = [];
  #pointer = null;

  constructor(figure) {
    this.svg = figure.querySelector("svg");
    this.caption = figure.querySelector("figcaption");
    this.title = this.caption.textContent;
    for (const type of ["pointerdown", "pointermove", "pointerleave"]) {
      this.svg.addEventListener(type, (event) => {
        const left = this.svg.getBoundingClientRect().left;
        this.#pointer = type === "pointerleave" ? null : event.clientX - left;
        this.draw();
      });
    }
  }

  // Rows are those of api/history.
  show(rows) {
    this.#points = rows.map(([time, lift, ...limits]) => ({
      time,
      lift,
      fixed: limits.slice(0, 2),
      sequential: limits.slice(2),
    }));
    this.draw();
  }

  draw() {
    const { width, height } = this.svg.getBoundingClientRect();
    const first = this.#points.findIndex((point) => point.lift !== null);
    const points = first < 0 ? [] : this.#points.slice(first);
    if (points.length < 2 || !width) {
      const note = shape("text", { class: "note", x: "50%", y: "50%" }, "No lift to draw yet");
      this.svg.replaceChildren(note);
      return;
    }
    const x = scale([points[0].time, points.at(-1).time], [MARGIN.left, width - MARGIN.right]);
    const y = scale(liftRange(points), [height - MARGIN.bottom, MARGIN.top]);
    const pointed = this.#pointer === null ? null : nearest(points, x, this.#pointer);
    // A nested svg clips the wide bands of the first moments.
    const frame = { x: 0, y: MARGIN.top, width, height: height - MARGIN.top - MARGIN.bottom };
    const plot = shape("svg", { ...frame, viewBox: Object.values(frame).join(" ") });
    plot.append(
      shape("path", { class: "band sequential", d: band(points, "sequential", x, y) }),
      shape("path", { class: "band fixed", d: band(points, "fixed", x, y) }),
      shape("path", { class: "zero", d: `M${MARGIN.left},${y(0)}H${width - MARGIN.right}` }),
      shape("path", { class: "lift", d: line(points, x, y) }),
      ...marker(pointed ?? points.at(-1), x, y, pointed !== null),
    );
    this.svg.replaceChildren(...liftAxis(x, y), ...timeAxis(x, height), plot);
    setText(this.caption, pointed ? readout(pointed, x) : this.title);
  }
}

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

function scale([low, high], [from, to]) {
  const place = (value) => {
    const part = Math.max(-100, Math.min(100, (value - low) / (high - low)));
    return Math.round((from + part * (to - from)) * 10) / 10;
  };
  return Object.assign(place, { low, high, from, to });
}

// Early bands dwarf all that follows, so the range is set by the later points.
function liftRange(points) {
  const defined = points.filter((point) => point.lift !== null);
  const later = defined.slice(Math.floor(defined.length / 4));
  const edges = (point) =>
    [point.lift, ...point.fixed, ...point.sequential].filter(Number.isFinite);
  const newest = later.at(-1);
  const reach = 2.5 * Math.max(...edges(newest).map((edge) => Math.abs(edge - newest.lift)));
  const shown = later.flatMap(edges).filter((edge) => Math.abs(edge - newest.lift) <= reach);
  const all = [0, ...shown, ...later.map((point) => point.lift)];
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const padding = (high - low) * 0.1 || 0.01;
  return [low - padding, high + padding];
}

// Stretches of points that can be drawn. A gap stays a gap.
function runs(points, isDefined) {
  const found = [[]];
  for (const point of points) {
    if (isDefined(point)) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((run) => run.length > 1);
}

function line(points, x, y) {
  return runs(points, (point) => point.lift !== null)
    .map((run) => `M${run.map((point) => [x(point.time), y(point.lift)]).join("L")}`)
    .join("");
}

function band(points, name, x, y) {
  const edge = (run, side) => run.map((point) => [x(point.time), y(point[name][side])]);
  return runs(points, (point) => !point[name].includes(null))
    .map((run) => `M${[...edge(run, 1), ...edge(run, 0).reverse()].join("L")}Z`)
    .join("");
}

function nearest(points, x, pointer) {
  const distance = (point) => Math.abs(x(point.time) - pointer);
  return points.reduce((best, point) => (distance(point) < distance(best) ? point : best));
}

function marker(point, x, y, withRule) {
  const rule = shape("path", { class: "rule", d: `M${x(point.time)},${y.from}V${y.to}` });
  const dot = () => shape("circle", { cx: x(point.time), cy: y(point.lift), r: 4 });
  return [...(withRule ? [rule] : []), ...(point.lift === null ? [] : [dot()])];
}

function readout(point, x) {
  const when = moment(point.time, 1, x.high - x.low > DAY);
  return `${when} · lift ${effect(point.lift)} · sequential ${bounds(point.sequential)}`;
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, index) => (first + index) * step);
}

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].map((factor) => factor * power).find((step) => step >= least);
}

function liftLabel(tick) {
  const size = Math.abs(tick);
  return sign(tick) + (size < 100 ? percent(size) : `${(size * 100).toExponential(1)}%`);
}

function liftAxis(x, y) {
  return multiples(roundStep((y.high - y.low) / 6), y.low, y.high).flatMap((tick) => [
    shape("path", { class: "grid", d: `M${x.from},${y(tick)}H${x.to}` }),
    shape("text", { class: "lift-tick", x: x.from - 8, y: y(tick) }, liftLabel(tick)),
  ]);
}

function timeAxis(x, height) {
  const span = x.high - x.low;
  const least = (span * 80) / (x.to - x.from);
  const withDate = span > DAY;
  const step =
    (!withDate && TIME_STEPS.find((each) => each >= least)) || DAY * Math.ceil(least / DAY);
  const zone = new Date(x.high * 1000).getTimezoneOffset() * 60;
  return multiples(step, x.low - zone, x.high - zone)
    .map((local) => local + zone)
    .filter((tick) => x(tick) < x.to - 18)
    .map((tick) => {
      const label = moment(tick, step, step >= DAY);
      return shape("text", { class: "time-tick", x: x(tick), y: height - 6 }, label);
    });
}
