// Every sensor's value in the last closed round: measured, or filled in by the model.

import { setOptions, setText, themeValue } from "./dom.js";
import { count, number } from "./format.js";
import { MANY, drawChart, drawMap, drawNotice, hover, offMap, plain, wantsMap } from "./plot.js";

const NO_UNIT = "no unit";

function label({ id, value, sd, observed, unit }) {
  const reading = observed ? number(value, 6) : `${number(value, 6)} ± ${number(sd, 2)}`;
  return [id, `${reading} ${unit ?? ""}`.trim(), observed ? "measured" : "filled in"];
}

function asMap(plot, sensors, unit) {
  drawMap(plot, sensors, sensors.map(label), unit, (size) => ({
    color: sensors.map((sensor) => sensor.value),
    size,
    line: { color: themeValue("ink"), width: sensors.map((sensor) => (sensor.observed ? Math.max(1, size / 10) : 0)) },
  }));
  return `Ringed sensors reported.${offMap(sensors)}`;
}

function asChart(plot, sensors, unit) {
  const color = themeValue("accent");
  const many = sensors.length > MANY;
  const y = sensors.map((sensor) => sensor.value);
  const edge = (sign) => ({
    y: sensors.map((sensor) => sensor.value + sign * sensor.sd),
    mode: "lines",
    line: { shape: "hvh", width: 0 },
    hoverinfo: "skip",
  });
  const marks = many
    ? { mode: "lines", line: { color, shape: "hvh", width: 1 } }
    : { mode: "markers", marker: { color, symbol: "circle-open", size: 7 } };
  const measured = sensors.map((sensor) => (sensor.observed ? sensor.value : null));
  const traces = [
    edge(-1),
    { ...edge(1), fill: "tonexty", fillcolor: themeValue("accent-wash") },
    { ...marks, y, ...hover(sensors.map(label)) },
    { mode: "markers", y: measured, marker: { color: themeValue("ink"), size: many ? 3 : 8 }, hoverinfo: "skip" },
  ];
  drawChart(plot, sensors, traces, { title: { text: plain(unit), standoff: 6 } });
  return "Solid dots reported; the shade is one standard deviation.";
}

export function fieldPanel(section, { api, wake }) {
  const plot = section.querySelector(".plot");
  const [units, shape] = section.querySelectorAll("select");
  let field = null;
  let fetchedAt = null;
  let shown = null;
  section.addEventListener("change", wake);

  return async ({ settings, batches, next_round }) => {
    // The model may trail the stream, so ask again until it has caught up.
    if (batches !== fetchedAt || (batches > 0 && (field.round ?? -1) < next_round - 1)) {
      field = await api.get("/field?wait=0");
      fetchedAt = batches;
    }
    const wanted = () => JSON.stringify([field.round, units.value, shape.value]);
    if (wanted() === shown) return;

    const known = settings.sensors
      .map((sensor, i) => ({ ...sensor, value: field.value?.[i], sd: field.sd?.[i], observed: field.observed?.[i] }))
      .filter((sensor) => !sensor.retired && Number.isFinite(sensor.value));
    // Values in different units cannot share a scale.
    setOptions(units, [...new Set(known.map((sensor) => sensor.unit ?? NO_UNIT))]);
    units.hidden = units.length < 2;
    shown = wanted();
    const sensors = known.filter((sensor) => (sensor.unit ?? NO_UNIT) === units.value);
    const paint = wantsMap(shape, sensors) ? asMap : asChart;
    if (!sensors.length) return drawNotice(plot, "Waiting for the first batch");

    const key = paint(plot, sensors, sensors[0].unit ?? "");
    const measured = sensors.filter((sensor) => sensor.observed).length;
    setText(
      section.querySelector(".caption"),
      `Round ${count(field.round)}: ${count(measured)} measured, ${count(sensors.length - measured)} filled in. ` +
        `${key} ${field.fallback ? `No model yet: ${field.fallback}` : ""}`,
    );
  };
}
