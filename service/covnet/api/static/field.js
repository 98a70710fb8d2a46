// Every sensor's value in the last closed round: measured, or filled in by the model.

import { setOptions, setText, themeValue } from "./dom.js";
import { count, number } from "./format.js";
import { chooseMap, offMap, sensorMap } from "./map.js";
import { MANY, axisTitle, drawChart, drawNotice, hover } from "./plot.js";

const NO_UNIT = "no unit";

/** Enough digits to tell apart values that differ by `spread`, however far they are from zero. */
function digits(value, spread) {
  const needed = spread > 0 && value ? Math.ceil(Math.log10(Math.abs(value) / spread)) + 2 : 6;
  return Math.max(2, Math.min(15, needed));
}

function label({ id, value, sd, observed, unit }) {
  const reading = observed ? number(value, 6) : `${number(value, digits(value, sd))} ± ${number(sd, 2)}`;
  return [id, `${reading} ${unit ?? ""}`.trim(), observed ? "measured" : "filled in"];
}

function asMap(show, sensors, unit) {
  const values = sensors.map((sensor) => sensor.value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const tick = (value) => `${number(value, digits(value, high - low))} ${unit}`.trim();
  const share = (value) => (high > low ? (value - low) / (high - low) : 0.5);
  show(
    sensors.map((sensor) => ({ ...sensor, share: share(sensor.value), lines: label(sensor) })),
    [low, low / 2 + high / 2, high].map(tick),
  );
  return `A dot marks a reading.${offMap(sensors)}`;
}

// White with a dark rim stands out against both ends of the scale.
const cellStyle = ({ observed }, _, color) => ({ ground: color, dot: observed && "#fff", rim: "#1b2430", size: 0.22 });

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
  drawChart(plot, sensors, traces, { title: axisTitle(unit) });
  return "A solid dot is a reading; the shade is one standard deviation.";
}

export function fieldPanel(section, { api, wake }) {
  const plot = section.querySelector(".plot");
  const [units, shape] = section.querySelectorAll("select");
  const showMap = sensorMap(section.querySelector(".map"), "level", cellStyle);
  let field = null;
  let fetchedAt = null;
  let shown = null;
  section.addEventListener("change", wake);

  return async ({ settings, batches }) => {
    // The model may trail the stream, so ask again until it has caught up.
    if (batches !== fetchedAt || field.stale) {
      field = await api.get("/field?wait=0");
      fetchedAt = batches;
    }
    const wanted = () => JSON.stringify([field.round, units.value, shape.value]);
    if (wanted() === shown) return;

    const known = settings.sensors
      .map((sensor, i) => ({ ...sensor, value: field.value[i], sd: field.sd[i], observed: field.observed[i] }))
      .filter((sensor) => !sensor.retired && Number.isFinite(sensor.value));
    // Values in different units cannot share a scale.
    setOptions(units, [...new Set(known.map((sensor) => sensor.unit ?? NO_UNIT))]);
    units.hidden = units.length < 2;
    shown = wanted();
    const sensors = known.filter((sensor) => (sensor.unit ?? NO_UNIT) === units.value);
    const mapped = chooseMap(section, sensors);
    if (!sensors.length) return drawNotice(plot, batches ? "Waiting for the model" : "Waiting for the first batch");

    const unit = sensors[0].unit ?? "";
    const key = mapped ? asMap(showMap, sensors, unit) : asChart(plot, sensors, unit);
    const measured = sensors.filter((sensor) => sensor.observed).length;
    setText(section.querySelector(".caption"), `Every sensor's value in round ${count(field.round)}. ${key}`);
    const footer = section.querySelector("footer");
    const caveat = field.fallback ? ", without a model" : " by the model";
    setText(footer, `${count(measured)} measured, ${count(sensors.length - measured)} filled in${caveat}`);
    footer.title = field.fallback ?? "";
  };
}
