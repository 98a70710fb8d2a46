// Charts in SVG. Each mark is one path however many points it has, so a thousand sensors stay cheap.

import { element } from "./dom.js";
import { tooltip } from "./tip.js";

const LETTER = 7; // about the width of one, in pixels
const LINE = 18;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

/** The stretches of points between those without a value. */
function stretches(points) {
  const found = [[]];
  for (const point of points) {
    if (Number.isFinite(point.y)) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((stretch) => stretch.length);
}

/** For each kind of mark, the path through a stretch of points. `at(x, y)` gives a place in pixels. */
const PATHS = {
  line: (points, at) => `M${points.map(({ x, y }) => at(x, y)).join("L")}`,
  dots: (points, at) => points.map(({ x, y }) => `M${at(x, y)}h0`).join(""),
  band(points, at) {
    const edge = (sign) => points.map(({ x, y, spread }) => at(x, y + sign * (spread ?? 0)));
    return `M${[...edge(1), ...edge(-1).reverse()].join("L")}Z`;
  },
  bars: (points, at) =>
    points
      .map(({ x, y, from = 0 }) => `M${at(x - 0.4, from)}V${at(x, y)[1]}H${at(x + 0.4, y)[0]}V${at(x, from)[1]}Z`)
      .join(""),
};

const widest = (ticks) => LETTER * Math.max(0, ...ticks.map(({ text }) => text.length));

/** Leaves room for the labels. Those of the x axis stand upright where they would run together. */
function frame(x, y, width, height) {
  const top = y.title ? LINE + 6 : 8;
  const left = widest(y.ticks(height)) + 10;
  const right = width - 8;
  const xTicks = x.ticks(Math.max(1, right - left));
  const upright = (widest(xTicks) + 4) * xTicks.length > right - left + 40;
  const bottom = height - (upright ? widest(xTicks) + 6 : LINE) - (x.title ? LINE : 2);
  const at = (across, up) =>
    [left + x.share(across) * (right - left), bottom - y.share(up) * (bottom - top)].map((pixel) => +pixel.toFixed(1));

  const parts = y.ticks(bottom - top).flatMap((tick) => {
    const [, level] = at(0, tick.at);
    return [
      shape("path", { class: "rule", d: `M${left},${level}H${right}` }),
      shape("text", { class: "ytick", x: left - 6, y: level }, tick.text),
    ];
  });
  for (const tick of xTicks) {
    const [place] = at(tick.at, 1);
    const inside = Math.min(place, width - widest([tick]) / 2);
    const transform = upright ? `translate(${place} ${bottom + 6}) rotate(-90)` : `translate(${inside} ${bottom + 12})`;
    parts.push(shape("text", { class: upright ? "xtick upright" : "xtick", transform }, tick.text));
  }
  if (x.title) parts.push(shape("text", { class: "xtitle", x: (left + right) / 2, y: height - 8 }, x.title));
  if (y.title) parts.push(shape("text", { class: "ytitle", x: 0, y: 8 }, y.title));
  return { parts, at };
}

/**
 * Returns `draw`, which takes a sentence to show in place of a chart, or `{ x, y, marks, points, label }`.
 * Each of `marks` has a `kind` in PATHS, its `points`, and optionally a `style`. The pointer finds the nearest of
 * `points` along x, or in the plane under `scatter`. It shows the lines of `label(point)`, and a click calls `pick`.
 */
export function chart(plot, pick) {
  const surface = plot.appendChild(document.createElement("div"));
  let content = "";
  let at = null;

  function nearest(x, y) {
    if (!at) return null;
    const points = content.points.filter((point) => Number.isFinite(point.y));
    const distances = points.map((point) => {
      const [across, up] = at(point.x, point.y);
      return Math.hypot(across - x, content.scatter ? up - y : 0);
    });
    return points[distances.indexOf(Math.min(...distances))];
  }

  const refreshTip = tooltip(surface, nearest, (point) => content.label(point), pick);

  function paint() {
    const { clientWidth: width, clientHeight: height } = surface;
    at = null;
    if (typeof content === "string" || !width) return surface.replaceChildren(element("p", width ? content : ""));
    const framed = frame(content.x, content.y, width, height);
    at = framed.at;
    const marks = content.marks.map(({ kind, points, style = "" }) => {
      const paths = stretches(points).map((stretch) => PATHS[kind](stretch, at));
      return shape("path", { class: `${kind} ${style}`, d: paths.join("") });
    });
    const svg = shape("svg", { width, height, role: "img", "aria-label": plot.dataset.label });
    svg.append(...framed.parts, ...marks);
    surface.replaceChildren(svg);
  }

  new ResizeObserver(paint).observe(surface);
  return (next) => {
    content = next;
    paint();
    refreshTip();
  };
}
