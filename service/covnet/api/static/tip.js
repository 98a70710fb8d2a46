// The label that follows a pointer or a finger over a canvas.

import { element } from "./dom.js";

const GAP = 14;

/** `describe(x, y)` gives the lines for a point, or null. Returns a function that asks it again. */
export function tooltip(canvas, describe) {
  const tip = document.createElement("output");
  tip.hidden = true;
  canvas.after(tip);
  let pointer = null;

  function refresh() {
    const lines = pointer && describe(pointer.x, pointer.y);
    tip.hidden = !lines;
    if (!lines) return;
    tip.replaceChildren(...lines.map((line) => element("div", line)));
    const left = canvas.offsetLeft + pointer.x - tip.offsetWidth / 2;
    tip.style.left = `${Math.max(0, Math.min(tip.offsetParent.clientWidth - tip.offsetWidth, left))}px`;
    tip.style.top = `${canvas.offsetTop + pointer.y - tip.offsetHeight - GAP}px`;
  }

  // Not pointerleave: that comes when a finger lifts, before the label can be read.
  for (const type of ["pointermove", "pointerdown", "mouseleave"]) {
    canvas.addEventListener(type, (event) => {
      pointer = type === "mouseleave" ? null : { x: event.offsetX, y: event.offsetY };
      refresh();
    });
  }
  return refresh;
}
