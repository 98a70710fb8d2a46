// A square matrix on a canvas, a pixel a cell.

import { element } from "./dom.js";
import { number, shortNames, withUnit } from "./format.js";
import { colorScale } from "./scale.js";
import { tooltip } from "./tip.js";

const [LETTER, LABEL_HEIGHT] = [7, 18]; // in pixels

/**
 * Returns `show(sensors, values, limit, unitOf)`, which colours row-major `values` from -limit to limit.
 * `unitOf(a, b)` gives the unit of a pair's value, and a click passes the pair's ids to `pick`.
 */
export function heatmap(figure, pick) {
  const [rows, canvas, columns, legend] = figure.children;
  const scale = colorScale("diverging", legend);
  let [sensors, values, unitOf] = [[], null, null];

  function cellAt(x, y) {
    if (!values) return null;
    const n = sensors.length;
    const [row, column] = [y, x].map((offset) => Math.max(0, Math.min(n - 1, Math.floor((offset / canvas.clientWidth) * n))));
    return { a: sensors[row], b: sensors[column], value: values[row * n + column] };
  }

  const lines = ({ a, b, value }) => [`${a.id} × ${b.id}`, Number.isNaN(value) ? "no value" : withUnit(number(value), unitOf(a, b))];
  const refreshTip = tooltip(canvas, cellAt, lines, ({ a, b }) => pick(a.id, b.id));

  function label() {
    const step = Math.ceil((sensors.length * LABEL_HEIGHT) / Math.max(LABEL_HEIGHT, canvas.clientHeight));
    const names = shortNames(sensors, 14);
    const longest = Math.max(0, ...names.map((name) => name.length));
    columns.classList.toggle("upright", LETTER * (longest + 1) * sensors.length > step * canvas.clientWidth);
    for (const [axis, side] of [[rows, "top"], [columns, "left"]]) {
      const spans = [];
      for (let i = 0; i < sensors.length; i += step) {
        spans.push(element("span", names[i]));
        spans.at(-1).style[side] = `${(100 * (i + 0.5)) / sensors.length}%`;
      }
      axis.replaceChildren(...spans);
    }
    // Cells keep sharp edges; where several share a pixel, they blend.
    canvas.style.imageRendering = sensors.length <= canvas.clientWidth * devicePixelRatio ? "pixelated" : "auto";
  }

  new ResizeObserver(() => requestAnimationFrame(label)).observe(canvas);

  return (newSensors, newValues, limit, newUnitOf) => {
    [sensors, values, unitOf] = [newSensors, newValues, newUnitOf];
    const image = new ImageData(sensors.length, sensors.length);
    const pixels = new Uint32Array(image.data.buffer);
    for (let i = 0; i < pixels.length; i++) {
      if (!Number.isNaN(newValues[i])) pixels[i] = scale.pixel((1 + newValues[i] / limit) / 2);
    }
    canvas.width = canvas.height = sensors.length;
    canvas.getContext("2d").putImageData(image, 0, 0);
    const unit = sensors.every(({ unit }) => unit === sensors[0].unit) ? unitOf(sensors[0], sensors[0]) : "";
    const beyond = newValues.some((value) => value > 1.001 * limit) ? "≥ " : "";
    scale.label(withUnit(number(-limit, 2), unit), "0", beyond + withUnit(number(limit, 2), unit));
    label();
    refreshTip();
  };
}
