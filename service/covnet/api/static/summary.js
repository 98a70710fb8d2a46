// The headline figures, and whatever is wrong with the network as a whole.

import { sendCommand } from "./commands.js";
import { setSentences, setText } from "./dom.js";
import { count, counted, FEW_ROUNDS, number, percent, sentence } from "./format.js";
import { allSilent } from "./health.js";
import { arrivalRate } from "./history.js";
import { ago, freshFor, secondsSince, withTimes } from "./time.js";

const MOST_WARNINGS = 3;

function troubles({ network, accuracy, health }) {
  const warnings = (accuracy?.warnings ?? []).map((text) => withTimes(network.settings, text));
  const more = warnings.length - MOST_WARNINGS;
  return [
    network.error && sentence(network.error),
    !network.coordinator && "No coordinator has this network: readings are stored, and wait to be folded.",
    network.lost_entries > 0 &&
      `${counted(network.lost_entries, "entry", "entries")} left the stream before being read.`,
    allSilent(health) && "Every sensor is silent. Check that whatever sends the readings is running, and reaches this service.",
    ...warnings.slice(0, MOST_WARNINGS),
    more > 0 && `Sensor health, below, has ${counted(more, "more warning")}.`,
  ].filter(Boolean);
}

/** "Live" needs more than a service that answers: readings must be arriving, and be taken in. */
function state({ network, health, field }) {
  if (network.error) return "Halted";
  if (!network.counters.accepted && !network.backlog) return "No readings yet";
  if (!health) return "Loading";
  const heard = Math.max(0, ...health.filter((sensor) => sensor.last_heard).map((sensor) => Date.parse(sensor.last_heard)));
  if (heard && secondsSince(heard) <= freshFor(network.settings)) {
    // Readings that arrive now may be for rounds long past, as when a recording is loaded.
    const behind = field?.time && secondsSince(field.time) > freshFor(network.settings) + network.settings.grace_seconds;
    return behind ? `Latest round ${ago(field.time)}` : "Live";
  }
  if (network.backlog) return `${counted(network.backlog, "reading")} waiting`;
  return heard ? `Last heard ${ago(heard)}` : "No readings yet";
}

function error({ network, accuracy }) {
  if (!accuracy?.rounds) return ["–", "known once a batch has closed"];
  if (accuracy.rounds < FEW_ROUNDS) return ["–", `too early to tell: that takes ${FEW_ROUNDS} rounds`];
  if (!Number.isFinite(accuracy.relative_error)) return ["–", "too few readings to tell"];
  const doubt = accuracy.warnings.length ? ", not counting the faults above" : "";
  const estimate = accuracy.fallback ? "running" : accuracy.estimator;
  const age = accuracy.rounds < network.rounds ? `, ${counted(network.rounds - accuracy.rounds, "round")} ago` : "";
  return [percent(accuracy.relative_error), `of the ${estimate} covariance${age}${doubt}`];
}

function saved({ network, history, plan, health }) {
  const sensors = network.settings.sensors.filter((sensor) => !sensor.retired).length;
  const rate = arrivalRate(network, history);
  if (rate === null) return ["–", "counted once a batch has closed"];
  if (network.settings.policy === "listen") return [number(rate), `from ${counted(sensors, "sensor")} on their own timers`];
  const asked = plan ? `; ${number(plan.p.reduce((sum, p) => sum + p, 0))} planned` : "";
  const faulty = health?.some(({ retired, lossy, silent }) => !retired && (lossy || silent)) && !allSilent(health);
  const share = Math.max(0, Math.round(100 * (1 - rate / sensors)) / 100);
  return [percent(share), `${number(rate)} of ${count(sensors)} arrive a round${asked}${faulty ? ". Lost ones count as saved" : ""}`];
}

function rounds({ network, history }) {
  const last = history?.at(-1);
  const age = last && secondsSince(last.time) > freshFor(network.settings) ? `, the last ${ago(last.time)}` : "";
  return [count(network.rounds), `in ${counted(network.batches, "batch", "batches")}${age}`];
}

function healthy({ health }) {
  if (!health) return ["–", ""];
  const serving = health.filter((sensor) => !sensor.retired);
  const flagged = serving.filter((sensor) => sensor.flags.length).length;
  const unheard = serving.filter((sensor) => !sensor.flags.length && !sensor.last_heard).length;
  const notes = [flagged && `${count(flagged)} flagged`, unheard && `${count(unheard)} not heard yet`];
  const figure = `${count(serving.length - flagged - unheard)} of ${count(serving.length)}`;
  return [figure, notes.filter(Boolean).join(", ") || "none flagged"];
}

export function summary(section, showState) {
  const [banner, firstReading, tiles] = section.children;
  return (known) => {
    const { name, settings, counters, next_round } = known.network;
    showState(state(known));
    setSentences(banner, troubles(known));
    firstReading.hidden = counters.accepted > 0;
    setText(firstReading.querySelector("pre"), sendCommand(name, settings, next_round));
    tiles.hidden = !settings.sensors.length;
    setText(tiles.querySelector("#tile-saved dt"), settings.policy === "listen" ? "Readings a round" : "Readings saved");
    for (const [id, tile] of Object.entries({ error, saved, rounds, healthy })) {
      const texts = tile(known);
      tiles.querySelectorAll(`#tile-${id} dd`).forEach((line, i) => setText(line, texts[i]));
    }
  };
}
