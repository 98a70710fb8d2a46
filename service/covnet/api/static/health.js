// A row for each sensor, those in trouble first.

import { element, prose, setChildren, setText } from "./dom.js";
import { count } from "./format.js";
import { moment, withTimes } from "./time.js";

const FIRST_ROWS = 6;
// Silence shows with the passing of time alone, so this panel cannot wait for a change.
const REFRESH_MS = 2500;

const flagged = (sensor) => !sensor.retired && sensor.flags.length > 0;

function state(sensor) {
  if (sensor.retired) return "retired";
  if (flagged(sensor)) return sensor.flags.join(", ");
  return sensor.last_heard ? "healthy" : "not heard yet";
}

export function flagSentences(settings, sensor) {
  return flagged(sensor) ? sensor.flags.map((flag) => `\`${flag}\`: ${withTimes(settings, sensor.explanations[flag])}`) : [];
}

/** A sensor's row, and below it the evidence and the fix for each of its flags. */
function rows(settings, sensor) {
  const planned = settings.policy !== "listen";
  const cells = [
    element("button", sensor.id),
    element("span", state(sensor)),
    planned ? sensor.p.toPrecision(2) : "–",
    count(sensor.received),
    planned ? count(sensor.expected) : "–",
    moment(sensor.last_heard),
  ];
  const row = element("tr", ...cells.map((content) => element("td", content)));
  if (!flagged(sensor)) return [row];
  row.className = "flagged";
  const sentences = element("td", ...flagSentences(settings, sensor).map(prose));
  return [row, element("tr", Object.assign(sentences, { colSpan: cells.length, className: "explanation" }))];
}

export function healthPanel(section, { api, known, learn, pick }) {
  const body = section.querySelector("tbody");
  const search = section.querySelector("input");
  const more = section.querySelector(":scope > button");
  let sensors = [];
  let expanded = false;
  let due = 0;

  function list() {
    const query = search.value.toLowerCase();
    const found = sensors.filter((sensor) => sensor.id.toLowerCase().includes(query));
    const listed = expanded ? found : found.slice(0, FIRST_ROWS);
    const focused = body.contains(document.activeElement) && document.activeElement.textContent;
    setChildren(body, listed.flatMap((sensor) => rows(known.network.settings, sensor)));
    [...body.querySelectorAll("button")].find((button) => button.textContent === focused)?.focus({ preventScroll: true });
    more.hidden = found.length <= FIRST_ROWS;
    setText(more, expanded ? "Show fewer" : `Show all ${count(found.length)}`);
  }

  body.addEventListener("click", ({ target }) => target.matches("button") && pick(target.textContent));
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
    learn({ health: sensors });
    list();
  };
}
