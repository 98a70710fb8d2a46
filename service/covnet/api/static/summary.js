// The headline figures, and whatever is wrong with the network as a whole.

import { setText } from "./dom.js";
import { count, counted, number, percent, sentence } from "./format.js";

function troubles(network) {
  return [
    network.error && sentence(network.error),
    !network.coordinator && "No coordinator has this network: readings are stored, and wait to be folded.",
    network.lost_entries > 0 &&
      `${counted(network.lost_entries, "entry", "entries")} left the stream before being read.`,
  ].filter(Boolean);
}

export function summary(section) {
  function tile(id, figure, note) {
    const [first, second] = section.querySelectorAll(`#tile-${id} dd`);
    setText(first, figure);
    setText(second, note);
  }

  return {
    showNetwork(network) {
      const batches = counted(network.batches, "batch", "batches");
      tile("rounds", count(network.rounds), `${counted(network.counters.folded, "reading")} in ${batches}`);
      const banner = section.querySelector(".banner");
      setText(banner, troubles(network).join(" "));
      banner.hidden = !banner.textContent;
    },

    showError(error) {
      tile("error", percent(error), error === null ? "too few readings to tell" : "relative, of the covariance");
    },

    showPlan(plan) {
      const sensors = plan.p.filter((p) => p > 0).length;
      const readings = plan.p.reduce((sum, p) => sum + p, 0);
      const saved = Math.round(1000 * (1 - readings / sensors)) / 1000;
      tile("saved", percent(saved), `${number(readings)} readings a round in place of ${count(sensors)}`);
    },

    showHealth({ healthy, flagged, total }) {
      const unheard = total - healthy - flagged;
      const notes = [flagged && `${count(flagged)} flagged`, unheard && `${count(unheard)} not heard yet`];
      tile("healthy", `${count(healthy)} of ${count(total)}`, notes.filter(Boolean).join(", ") || "none flagged");
    },
  };
}
