// The panels of one network. Each is a function of the network's status that fetches what it lacks.

import { ApiError } from "./api.js";
import { budgetForm } from "./budget.js";
import { setText } from "./dom.js";
import { fieldPanel } from "./field.js";
import { healthPanel } from "./health.js";
import { historyPanel } from "./history.js";
import { matrixPanel } from "./matrix.js";
import { planPanel } from "./plan.js";
import { summary } from "./summary.js";

const PANELS = { matrix: matrixPanel, plan: planPanel, field: fieldPanel, history: historyPanel, health: healthPanel };

/** Runs one update at a time, so that a slow panel holds up neither the others nor itself. */
function guarded(section, update) {
  let busy = false;
  return async (network) => {
    if (busy) return;
    busy = true;
    let problem = "";
    try {
      await update(network);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      problem = error.message;
    } finally {
      busy = false;
    }
    setText(section.querySelector(".problem"), problem);
  };
}

/** Fill `container`; `wake` asks for an update ahead of the next poll. */
export function openView(container, api, wake) {
  container.replaceChildren(document.getElementById("panels").content.cloneNode(true));
  const tiles = summary(container.querySelector("#summary"));
  const updates = [tiles.showNetwork, budgetForm(container.querySelector("#budget"), api, wake)];
  for (const [id, panel] of Object.entries(PANELS)) {
    const section = container.querySelector(`#${id}`);
    updates.push(guarded(section, panel(section, { api, tiles, wake })));
  }

  const plots = container.querySelectorAll(".plot");
  const sizes = new ResizeObserver((entries) => {
    for (const { target } of entries) if (target.data && !target.hidden) Plotly.relayout(target, { autosize: true });
  });
  plots.forEach((plot) => sizes.observe(plot));

  return {
    update: (network) => updates.forEach((update) => update(network)),
    close() {
      sizes.disconnect();
      plots.forEach((plot) => Plotly.purge(plot));
      container.replaceChildren();
    },
  };
}
