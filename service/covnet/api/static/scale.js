// A colour scale, and the legend that explains it.

import { element, themeValue } from "./dom.js";

const SHADES = 255; // Odd, so that a diverging scale's zero has the middle one.

/** The theme's scale of this name. Its functions take a share, from 0 to 1. */
export function colorScale(name, legend) {
  const stops = themeValue(name).split(" ");
  legend.style.setProperty("--ramp", `linear-gradient(to right, ${stops})`);
  const context = new OffscreenCanvas(SHADES, 1).getContext("2d");
  const gradient = context.createLinearGradient(0, 0, SHADES, 0);
  stops.forEach((stop, i) => gradient.addColorStop(i / (stops.length - 1), stop));
  context.fillStyle = gradient;
  context.fillRect(0, 0, SHADES, 1);
  const bytes = context.getImageData(0, 0, SHADES, 1).data;
  const pixels = new Uint32Array(bytes.buffer);
  const colors = Array.from(pixels, (_, i) => `rgb(${bytes.subarray(4 * i, 4 * i + 3)})`);
  const shade = (share) => Math.round((SHADES - 1) * Math.max(0, Math.min(1, share)));
  return {
    /** Packed as in an ImageData. */
    pixel: (share) => pixels[shade(share)],
    color: (share) => colors[shade(share)],
    label: (...ticks) => legend.replaceChildren(...ticks.map((tick) => element("span", tick))),
  };
}
