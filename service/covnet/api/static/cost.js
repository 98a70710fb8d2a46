// For a network that only listens: the error that it would have with fewer readings.

import { budgetRange } from "./budget.js";
import { activateCommand } from "./commands.js";
import { element, setText } from "./dom.js";
import { counted, FEW_ROUNDS, number, percent } from "./format.js";
import { arrivalRate } from "./history.js";
import { firstBatch } from "./time.js";

const SHARES = [0.75, 0.5, 0.25, 0.1];
const SAMPLINGS = ["independent", "together"];
// Each figure solves a plan, and they change slowly.
const REFRESH_MS = 20_000;

export function costPanel(section, { api, known }) {
  const caption = section.querySelector(".caption");
  let shown = null;
  let due = 0;

  return async (network) => {
    const { name, settings, batches, revisions, rounds } = network;
    setText(section.querySelector("footer code"), activateCommand(name, settings));
    const rate = arrivalRate(network, known.history);
    if (!rate) return setText(caption, batches ? "" : firstBatch(settings));
    if (rounds < FEW_ROUNDS) return setText(caption, `It is too early to tell: that takes ${FEW_ROUNDS} rounds.`);
    const wanted = `${batches} ${revisions} ${settings.sensors.length}`;
    if (wanted === shown || performance.now() < due) return;

    const { least, most } = budgetRange(settings);
    const spent = most * Math.min(1, rate / settings.sensors.filter((sensor) => !sensor.retired).length);
    const rows = [];
    for (const share of SHARES) {
      const budget = Number((share * spent).toPrecision(3));
      if (budget < least) continue;
      const replies = await Promise.all(
        SAMPLINGS.map((sampling) => api.compute(`/accuracy?estimator=normalized&budget=${budget}&sampling=${sampling}`)),
      );
      const cells = [percent(1 - share), number(budget), ...replies.map((reply) => percent(reply.error_at_budget))];
      rows.push(element("tr", ...cells.map((text) => element("td", text))));
    }
    [shown, due] = [wanted, performance.now() + REFRESH_MS];
    section.querySelector("tbody").replaceChildren(...rows);
    section.querySelector("table").hidden = !rows.length;
    setText(
      caption,
      rows.length
        ? `The normalized covariance's error, had these ${counted(rounds, "round")} been sampled on a plan.`
        : "The sensors' min_p and p leave no room for a smaller budget.",
    );
  };
}
