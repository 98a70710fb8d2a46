// A square matrix on a canvas, a pixel a cell. Plotly's heat map would hold the page up at 784 × 784.

import { element, setText, themeValue } from "./dom.js";
import { number } from "./format.js";

const SHADES = 255; // Odd, so that zero has the middle one.
const LABEL_HEIGHT = 15;

/** Evenly spaced shades along `colors`, each packed as a pixel of an ImageData. */
function palette(colors) {
  const context = new OffscreenCanvas(SHADES, 1).getContext("2d");
  context.fillStyle = context.createLinearGradient(0, 0, SHADES, 0);
  colors.forEach((color, i) => context.fillStyle.addColorStop(i / (colors.length - 1), color));
  context.fillRect(0, 0, SHADES, 1);
  return new Uint32Array(context.getImageData(0, 0, SHADES, 1).data.buffer);
}

/** Returns `show(ids, values, limit)`, which colours row-major `values` from -limit to limit. */
export function heatmap(figure) {
  const [labels, canvas, legend, readout] = figure.children;
  const colors = themeValue("diverging").split(" ");
  const shades = palette(colors);
  const hint = readout.textContent;
  legend.style.setProperty("--ramp", `linear-gradient(to top, ${colors})`);
  let ids = [];
  let values = null;
  let pointer = null;

  function read() {
    if (!pointer || !values) return setText(readout, hint);
    const [row, column] = pointer.map((share) => Math.max(0, Math.min(ids.length - 1, Math.floor(share * ids.length))));
    const value = values[row * ids.length + column];
    setText(readout, `${ids[row]} × ${ids[column]}: ${Number.isNaN(value) ? "no value" : number(value)}`);
  }

  function label() {
    const step = Math.ceil((ids.length * LABEL_HEIGHT) / Math.max(LABEL_HEIGHT, canvas.clientHeight));
    const spans = [];
    for (let i = 0; i < ids.length; i += step) {
      spans.push(element("span", ids[i].replace(/\s/g, " ")));
      spans.at(-1).style.top = `${(100 * (i + 0.5)) / ids.length}%`;
    }
    labels.replaceChildren(...spans);
    // Cells keep sharp edges; where several share a pixel, they blend.
    canvas.style.imageRendering = ids.length <= canvas.clientWidth * devicePixelRatio ? "pixelated" : "auto";
  }

  function point({ offsetX, offsetY }) {
    pointer = [offsetY / canvas.clientHeight, offsetX / canvas.clientWidth];
    read();
  }

  canvas.addEventListener("pointermove", point);
  canvas.addEventListener("pointerdown", point);
  canvas.addEventListener("mouseleave", () => {
    pointer = null;
    read();
  });
  new ResizeObserver(() => requestAnimationFrame(label)).observe(figure);

  return (newIds, newValues, limit) => {
    [ids, values] = [newIds, newValues];
    const image = new ImageData(ids.length, ids.length);
    const pixels = new Uint32Array(image.data.buffer);
    const middle = (SHADES - 1) / 2;
    for (let i = 0; i < pixels.length; i++) {
      const share = Math.max(-1, Math.min(1, newValues[i] / limit));
      if (!Number.isNaN(share)) pixels[i] = shades[Math.round(middle * (1 + share))];
    }
    canvas.width = canvas.height = ids.length;
    canvas.getContext("2d").putImageData(image, 0, 0);
    setText(legend.firstElementChild, number(limit, 2));
    setText(legend.lastElementChild, number(-limit, 2));
    label();
    read();
  };
}
