// One sensor, or a pair, close up: the recent readings, the model's values between them, and any flags.

import { sensorQuery } from "./api.js";
import { roundAxis, valueAxis } from "./axes.js";
import { chart } from "./chart.js";
import { element, setSentences, setText } from "./dom.js";
import { valueLines } from "./field.js";
import { count, counted, number, sentence, unitProduct, withUnit } from "./format.js";
import { flagSentences } from "./health.js";
import { ago, duration, when } from "./time.js";

const REFRESH_MS = 3000;
const BAND = 2; // standard deviations

function sensorPoints(series, column) {
  return series.rounds.flatMap((x, t) => {
    const [y, sd, observed] = [series.value, series.sd, series.observed].map((rows) => rows[t][column]);
    // The series leaves out batches without any reading, and no line should cross those.
    const gap = t > 0 && x > series.rounds[t - 1] + 1 ? [{ x, y: null }] : [];
    return [...gap, { x, y, sd, observed, spread: BAND * sd }];
  });
}

function overTime(settings, { unit }, points) {
  const valued = points.filter(({ y }) => Number.isFinite(y));
  if (!valued.length) return "No readings in these rounds";
  const readings = points.filter(({ observed }) => observed);
  const title = readings.length ? unit : `${unit ?? ""} (no readings in these rounds)`.trim();
  return {
    x: roundAxis(settings, points.map(({ x }) => x)),
    y: valueAxis(valued.flatMap(({ y, spread }) => [y - spread, y + spread]), { title }),
    marks: [
      { kind: "band", points },
      { kind: "line", points, style: "thin" },
      { kind: "dots", points: readings, style: "reading small" },
    ],
    points,
    label: (point) => [...valueLines({ ...point, value: point.y, unit }), when(settings, point.x)],
  };
}

/** Only readings are plotted: the model's values would show the correlation that it assumes. */
function againstEachOther(settings, [a, b], series) {
  const points = series.rounds
    .map((round, t) => ({ round, x: series.value[t][0], y: series.value[t][1] }))
    .filter((_, t) => series.observed[t].every(Boolean));
  if (!points.length) return "They did not report together in any of these rounds";
  const title = ({ id, unit }) => (unit ? `${id} (${unit})` : id);
  return {
    x: valueAxis(points.map(({ x }) => x), { title: title(a), gap: 70 }),
    y: valueAxis(points.map(({ y }) => y), { title: title(b) }),
    marks: [{ kind: "dots", points, style: "small" }],
    points,
    scatter: true,
    label: ({ round, x, y }) => [`${number(x, 6)} and ${number(y, 6)}`, when(settings, round)],
  };
}

async function describePair(api, [a, b], estimator) {
  const query = `?${sensorQuery([a.id, b.id])}&estimator=${estimator}`;
  const [{ correlation }, { covariance, rounds, fallback }] = await Promise.all(
    ["/correlation", "/covariance"].map((route) => api.compute(route + query)),
  );
  if (covariance[0][1] === null) return "This pair has no estimate yet.";
  const figures = `Correlation ${number(correlation[0][1], 2)}, covariance ${withUnit(number(covariance[0][1]), unitProduct(a, b))}`;
  return `${figures}: the ${fallback ? "running" : estimator} estimate, from ${counted(rounds, "round")}.`;
}

function record(health) {
  if (!health?.last_heard) return "Not heard yet.";
  return `${counted(health.received, "reading")} in closed batches; last heard ${ago(health.last_heard)}.`;
}

export function detailPanel(dialog, { api, known, wake }) {
  const [span, body, caption] = ["select", ".charts", ".caption"].map((part) => dialog.querySelector(part));
  let opened = null;
  let blocks = [];
  let scatter = null;
  let due = 0;

  function plot(label) {
    const node = Object.assign(element("div"), { className: "plot figure" });
    node.dataset.label = label;
    body.append(node);
    const draw = chart(node);
    draw("Loading");
    return draw;
  }

  function open(ids) {
    const pair = ids.length > 1;
    setText(dialog.querySelector("h2"), ids.join(" × "));
    setText(caption, "");
    body.replaceChildren();
    scatter = pair ? plot("The two sensors' readings against each other") : null;
    blocks = ids.map((id) => {
      const [facts, flags] = ["caption", "banner"].map((className) => Object.assign(element("div"), { className }));
      body.append(...(pair ? [element("h3", id)] : []), facts, flags);
      return { facts, flags, draw: plot(`The recent values of ${id}`) };
    });
    dialog.showModal();
  }

  dialog.addEventListener("close", () => {
    if (known.picked === opened) known.picked = [];
  });
  dialog.addEventListener("click", ({ target }) => (target === dialog || target.name === "close") && dialog.close());
  span.addEventListener("change", () => {
    due = 0;
    wake();
  });

  return async ({ settings, next_round }) => {
    const ids = known.picked;
    if (!ids.length) return;
    if (ids !== opened) {
      [opened, due] = [ids, 0];
      const [recent] = span.options;
      if (settings.period_seconds) recent.text = duration(recent.value * settings.period_seconds);
      open(ids);
    }
    ids.forEach((id, i) => {
      const health = known.health?.find((sensor) => sensor.id === id);
      setText(blocks[i].facts, record(health));
      setSentences(blocks[i].flags, health ? flagSentences(settings, health) : []);
    });
    if (performance.now() < due) return;

    const sensors = ids.map((id) => settings.sensors.find((sensor) => sensor.id === id) ?? { id });
    const from = Math.max(0, (known.field?.round ?? next_round) + 1 - Number(span.value));
    const [series, pair] = await Promise.all([
      api.compute(`/series?${sensorQuery(ids)}&from=${from}&wait=0`),
      scatter && describePair(api, sensors, known.accuracy?.estimator ?? settings.estimator),
    ]);
    if (ids !== known.picked) return;
    due = performance.now() + REFRESH_MS;
    scatter?.(againstEachOther(settings, sensors, series));
    sensors.forEach((sensor, i) => blocks[i].draw(overTime(settings, sensor, sensorPoints(series, i))));
    const key = series.fallback
      ? `Dots are readings. ${sentence(series.fallback)}`
      : `Dots are readings. The line fills in between them, with a band of ${count(BAND)} standard deviations.`;
    setText(caption, [pair, key, series.stale && "The latest readings are not in it yet."].filter(Boolean).join(" "));
  };
}
