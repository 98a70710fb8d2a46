// The label that follows a pointer or a finger over a figure, and the click on what it names.

import { element } from "./dom.js";

const GAP = 14;

/**
 * `find(x, y)` gives what lies at a point, if anything. `describe` gives its lines, and a click passes it to `pick`.
 * Returns a function that refreshes the label.
 */
export function tooltip(surface, find, describe, pick) {
  const tip = document.createElement("output");
  tip.hidden = true;
  surface.after(tip);
  let pointer = null;

  function refresh() {
    const found = pointer && surface.offsetParent && find(pointer.x, pointer.y);
    tip.hidden = !found;
    surface.style.cursor = found && pick ? "pointer" : "";
    if (!found) return;
    tip.replaceChildren(...describe(found).map((line) => element("div", line)));
    const left = surface.offsetLeft + pointer.x - tip.offsetWidth / 2;
    tip.style.left = `${Math.max(0, Math.min(tip.offsetParent.clientWidth - tip.offsetWidth, left))}px`;
    tip.style.top = `${surface.offsetTop + pointer.y - tip.offsetHeight - GAP}px`;
  }

  // Not pointerleave: that comes when a finger lifts, before the label can be read.
  for (const type of ["pointermove", "pointerdown", "mouseleave"]) {
    surface.addEventListener(type, (event) => {
      pointer = type === "mouseleave" ? null : { x: event.offsetX, y: event.offsetY };
      refresh();
    });
  }
  surface.addEventListener("click", (event) => {
    const found = find(event.offsetX, event.offsetY);
    if (found) pick?.(found);
  });
  return refresh;
}
