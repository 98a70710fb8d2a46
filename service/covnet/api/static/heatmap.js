// A square matrix on a canvas, a pixel a cell. Plotly's heat map would hold the page up at 784 × 784.

import { element } from "./dom.js";
import { number } from "./format.js";
import { colorScale } from "./scale.js";
import { tooltip } from "./tip.js";

const LABEL_HEIGHT = 18;

/** Returns `show(ids, values, limit)`, which colours row-major `values` from -limit to limit. */
export function heatmap(figure) {
  const [labels, canvas, legend] = figure.children;
  const scale = colorScale("diverging", legend);
  let ids = [];
  let values = null;

  const refreshTip = tooltip(canvas, (x, y) => {
    if (!values) return null;
    const cell = (offset) => Math.max(0, Math.min(ids.length - 1, Math.floor((offset / canvas.clientWidth) * ids.length)));
    const value = values[cell(y) * ids.length + cell(x)];
    return [`${ids[cell(y)]} × ${ids[cell(x)]}`, Number.isNaN(value) ? "no value" : number(value)];
  });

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

  new ResizeObserver(() => requestAnimationFrame(label)).observe(figure);

  return (newIds, newValues, limit) => {
    [ids, values] = [newIds, newValues];
    const image = new ImageData(ids.length, ids.length);
    const pixels = new Uint32Array(image.data.buffer);
    for (let i = 0; i < pixels.length; i++) {
      if (!Number.isNaN(newValues[i])) pixels[i] = scale.pixel((1 + newValues[i] / limit) / 2);
    }
    canvas.width = canvas.height = ids.length;
    canvas.getContext("2d").putImageData(image, 0, 0);
    scale.label(number(-limit, 2), "0", number(limit, 2));
    label();
    refreshTip();
  };
}
