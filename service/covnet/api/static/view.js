// The panels of one network. Each is a function of the network's status that fetches what it lacks.

import { ApiError } from "./api.js";
import { budgetForm } from "./budget.js";
import { costPanel } from "./cost.js";
import { detailPanel } from "./detail.js";
import { setText } from "./dom.js";
import { fieldPanel } from "./field.js";
import { healthPanel } from "./health.js";
import { historyPanel } from "./history.js";
import { matrixPanel } from "./matrix.js";
import { planPanel } from "./plan.js";
import { summary } from "./summary.js";

const PANELS = {
  matrix: matrixPanel,
  plan: planPanel,
  cost: costPanel,
  field: fieldPanel,
  history: historyPanel,
  health: healthPanel,
  detail: detailPanel,
};

/** Runs one update at a time, so that a slow panel holds up neither the others nor itself. */
function guarded(section, update) {
  let busy = false;
  return async (network) => {
    if (busy || section.hidden) return;
    busy = true;
    let problem = "";
    try {
      await update(network);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      problem = `Not up to date. ${error.message}`;
    } finally {
      busy = false;
    }
    setText(section.querySelector(".problem"), problem);
  };
}

/** Fill `container`. `wake` asks for an update ahead of the next poll, and `showState` sets the page's headline state. */
export function openView(container, api, wake, showState) {
  container.replaceChildren(document.getElementById("panels").content.cloneNode(true));
  const sections = Object.fromEntries(Object.keys(PANELS).map((id) => [id, container.querySelector(`#${id}`)]));
  const showSummary = summary(container.querySelector("#summary"), showState);
  const showBudget = budgetForm(container.querySelector("#budget"), api, wake);

  /** What the panels have fetched, for each other and for the summary. */
  const known = { network: null, accuracy: null, history: null, plan: null, health: null, field: null, picked: [] };
  let closed = false;

  function learn(facts) {
    Object.assign(known, facts);
    if (!closed) showSummary(known);
  }

  /** Open the details of one sensor, or of a pair. */
  function pick(...ids) {
    known.picked = [...new Set(ids)];
    wake();
  }

  const updates = Object.entries(PANELS).map(([id, panel]) =>
    guarded(sections[id], panel(sections[id], { api, known, learn, pick, wake })),
  );

  return {
    update(network) {
      const { sensors, policy } = network.settings;
      const unused = policy === "listen" ? "plan" : "cost";
      for (const [id, section] of Object.entries(sections)) section.hidden = !sensors.length || id === unused;
      learn({ network });
      showBudget(network);
      updates.forEach((update) => update(network));
    },
    close() {
      closed = true;
      container.replaceChildren();
    },
  };
}
