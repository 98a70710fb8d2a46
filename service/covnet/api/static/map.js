// Sensors at their x and y, on a canvas.

import { layOut } from "./cells.js";
import { themeValue } from "./dom.js";
import { colorScale } from "./scale.js";
import { tooltip } from "./tip.js";

const GLIDE_MS = 350;
const MOST_GLIDING = 200;

export const placed = (sensor) => Number.isFinite(sensor.x) && Number.isFinite(sensor.y);

/** Shows a panel's map if some sensor has a position and the reader wants it, or else its chart. */
export function chooseMap(section, sensors) {
  const shape = section.querySelector("[name=shape]");
  shape.hidden = !sensors.some(placed);
  const wanted = !shape.hidden && shape.value === "map";
  section.querySelector(".map").hidden = !wanted;
  section.querySelector(".plot").hidden = wanted;
  return wanted;
}

/** A sentence on the sensors that a map leaves out. */
export function offMap(sensors) {
  const missing = sensors.filter((sensor) => !placed(sensor)).length;
  return missing ? ` The chart has ${missing} more, without a position.` : "";
}

/**
 * Returns `show(sensors, ticks)`. Each sensor has a `share` of the colour scale and the `lines` of its label.
 * `style(sensor, share, color)` gives its cell's `ground`, and a `dot` with a `size` from 0 to 1 and a `rim`.
 * A click passes the sensor to `pick`.
 */
export function sensorMap(figure, scaleName, style, pick) {
  const [canvas, legend] = figure.children;
  const context = canvas.getContext("2d");
  const scale = colorScale(scaleName, legend);
  const seam = themeValue("card");
  let sensors = [];
  let shares = [];
  let layout = null;
  let frame = null;

  function sensorAt(x, y) {
    if (!layout) return null;
    const distances = layout.cells.map((cell) => Math.hypot(cell.x - x, cell.y - y));
    const least = Math.min(...distances);
    return least > 3 * layout.spacing ? null : sensors[distances.indexOf(least)];
  }

  const refreshTip = tooltip(canvas, sensorAt, (sensor) => sensor.lines, pick);

  function paint() {
    const { clientWidth: width, clientHeight: height } = canvas;
    if (!width || !sensors.length) return;
    layout ??= layOut(sensors, width, height);
    Object.assign(canvas, { width: Math.round(width * devicePixelRatio), height: Math.round(height * devicePixelRatio) });
    context.scale(devicePixelRatio, devicePixelRatio);
    const styles = sensors.map((sensor, i) => style(sensor, shares[i], scale.color(shares[i])));

    Object.assign(context, { strokeStyle: seam, lineWidth: layout.spacing / 28 });
    layout.cells.forEach(({ outline }, i) => {
      context.fillStyle = styles[i].ground;
      context.fill(outline);
      context.stroke(outline);
    });
    // Largest first, so that none hides a neighbour.
    const dots = styles.map((look, i) => ({ ...look, ...layout.cells[i] })).filter(({ dot }) => dot);
    dots.sort((a, b) => b.size - a.size).forEach(({ x, y, dot, size, rim }) => {
      const radius = Math.max(1.5, (size * layout.spacing) / 2);
      Object.assign(context, { fillStyle: dot, strokeStyle: rim, lineWidth: Math.min(1.2, radius / 4) });
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
      context.stroke();
    });
  }

  function glide(from) {
    const start = performance.now();
    (function step() {
      const left = from ? Math.max(0, 1 - (performance.now() - start) / GLIDE_MS) ** 3 : 0;
      shares = sensors.map(({ share }, i) => (left ? share + left * (from[i] - share) : share));
      paint();
      if (left) frame = requestAnimationFrame(step);
    })();
  }

  new ResizeObserver(() => {
    layout = null;
    paint();
  }).observe(canvas);

  return (all, ticks) => {
    const next = all.filter(placed);
    const same = next.length === sensors.length && next.every(({ x, y }, i) => x === sensors[i].x && y === sensors[i].y);
    const still = matchMedia("(prefers-reduced-motion)").matches || next.length > MOST_GLIDING;
    if (!same) layout = null;
    sensors = next;
    scale.label(...ticks);
    cancelAnimationFrame(frame);
    glide(same && !still ? shares : null);
    refreshTip();
  };
}
