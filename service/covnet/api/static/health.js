// A row for each sensor, those in trouble first.

import { element, setText } from "./dom.js";
import { count, moment } from "./format.js";

const FIRST_ROWS = 6;
// Silence shows with the passing of time alone, so this panel cannot wait for a change.
const REFRESH_MS = 2500;

const MEANINGS = {
  silent: "It has stopped reporting.",
  stuck: "Its readings have stopped changing.",
  lossy: "Fewer readings arrive than the plan asks for.",
  over_reporting: "More readings arrive than its p allows.",
};

const flagged = (sensor) => !sensor.retired && sensor.flags.length > 0;

function state(sensor) {
  if (sensor.retired) return "retired";
  if (flagged(sensor)) return sensor.flags.join(", ").replaceAll("_", "-");
  return sensor.last_heard ? "healthy" : "not heard yet";
}

function row(sensor) {
  const cells = [
    sensor.id,
    "",
    sensor.p.toPrecision(2),
    count(sensor.received),
    count(sensor.expected),
    moment(sensor.last_heard),
  ].map((text) => element("td", text));
  cells[1].append(element("span", state(sensor)));
  cells[1].title = sensor.flags.map((flag) => MEANINGS[flag]).join(" ");
  const tr = document.createElement("tr");
  tr.classList.toggle("flagged", flagged(sensor));
  tr.append(...cells);
  return tr;
}

export function healthPanel(section, { api, tiles }) {
  const search = section.querySelector("input");
  const more = section.querySelector("button");
  let sensors = [];
  let expanded = false;
  let due = 0;

  function list() {
    const query = search.value.toLowerCase();
    const found = sensors.filter((sensor) => sensor.id.toLowerCase().includes(query));
    section.querySelector("tbody").replaceChildren(...(expanded ? found : found.slice(0, FIRST_ROWS)).map(row));
    more.hidden = found.length <= FIRST_ROWS;
    setText(more, expanded ? "Show fewer" : `Show all ${count(found.length)}`);
  }

  search.addEventListener("input", list);
  more.addEventListener("click", () => {
    expanded = !expanded;
    list();
  });

  return async ({ counters }) => {
    const outcomes = ["folded", "pending", "duplicate", "late", "invalid"].map((key) => `${count(counters[key])}\u00a0${key}`);
    setText(section.querySelector(".caption"), `Readings: ${outcomes.join(", ")}.`);
    if (performance.now() < due) return;
    ({ sensors } = await api.get("/sensors"));
    due = performance.now() + REFRESH_MS;
    sensors.sort((a, b) => a.retired - b.retired || b.silent - a.silent || flagged(b) - flagged(a));
    const serving = sensors.filter((sensor) => !sensor.retired);
    tiles.showHealth({
      healthy: serving.filter((sensor) => state(sensor) === "healthy").length,
      flagged: serving.filter(flagged).length,
      total: serving.length,
    });
    list();
  };
}
