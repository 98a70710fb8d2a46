// A row for each sensor, those in trouble first.

import { element, prose, setChildren, setText } from "./dom.js";
import { count } from "./format.js";
import { moment, withTimes } from "./time.js";

const FIRST_ROWS = 6;
// Silence shows with the passing of time alone, so this panel cannot wait for a change.
const REFRESH_MS = 2500;

const flagged = (sensor) => !sensor.retired && sensor.flags.length > 0;

/** True when the fault is the gateway's or the link's, and no one sensor's. */
export function allSilent(sensors) {
  const serving = sensors?.filter((sensor) => !sensor.retired) ?? [];
  return serving.length > 1 && serving.every((sensor) => sensor.silent);
}

function states(sensor) {
  if (sensor.retired) return ["retired"];
  if (flagged(sensor)) return sensor.flags;
  return [sensor.last_heard ? "healthy" : "not heard yet"];
}

/** Leaves out the sentences in `said`. */
export function flagSentences(settings, sensor, said = new Set()) {
  const flags = flagged(sensor) ? sensor.flags.filter((flag) => !said.has(sensor.explanations[flag])) : [];
  return flags.map((flag) => `\`${flag}\`: ${withTimes(settings, sensor.explanations[flag])}`);
}

/** A sensor's row, and below it the evidence and the fix for each of its flags, unless a row above has said the same. */
function rows(settings, sensor, said) {
  const cells = [
    [element("button", sensor.id)],
    states(sensor).map((state) => element("span", state)),
    [sensor.p.toPrecision(2)],
    [count(sensor.received)],
    [count(sensor.expected)],
    [moment(sensor.last_heard)],
  ];
  const row = element("tr", ...cells.map((content) => element("td", ...content)));
  if (!flagged(sensor)) return [row];
  row.className = "flagged";
  const sentences = flagSentences(settings, sensor, said).map(prose);
  Object.values(sensor.explanations).forEach((sentence) => said.add(sentence));
  const explanation = Object.assign(element("td", ...sentences), { colSpan: cells.length, className: "explanation" });
  return sentences.length ? [row, element("tr", explanation)] : [row];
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
    const said = new Set();
    setChildren(body, listed.flatMap((sensor) => rows(known.network.settings, sensor, said)));
    [...body.querySelectorAll("button")].find((button) => button.textContent === focused)?.focus({ preventScroll: true });
    more.hidden = found.length <= FIRST_ROWS;
    setText(more, expanded ? "Show fewer" : `Show all ${count(found.length)}`);
  }

  body.addEventListener("click", ({ target }) => target.matches("button") && pick(target.textContent));
  search.addEventListener("input", list);
  more.addEventListener("click", () => {
    expanded = section.querySelector(".scroll").classList.toggle("expanded");
    list();
  });

  return async ({ counters, settings }) => {
    section.classList.toggle("listening", settings.policy === "listen"); // Without a plan, nothing is expected.
    const outcomes = ["folded", "pending", "duplicate", "late", "invalid"].map((key) => `${count(counters[key])}\u00a0${key}`);
    setText(section.querySelector(".caption"), `Readings: ${outcomes.join(", ")}.`);
    if (performance.now() < due) return;
    ({ sensors } = await api.get("/sensors"));
    due = performance.now() + REFRESH_MS;
    sensors.sort((a, b) => a.retired - b.retired || b.flags.length - a.flags.length || b.silent - a.silent);
    learn({ health: sensors });
    list();
  };
}
