// Every sensor's value in the latest round: measured, or filled in by the model.

import { sensorAxis, valueAxis } from "./axes.js";
import { chart } from "./chart.js";
import { setOptions, setText, themeValue } from "./dom.js";
import { count, digits, number, sentence, withUnit } from "./format.js";
import { chooseMap, offMap, sensorMap } from "./map.js";
import { ago, freshFor, secondsSince, when } from "./time.js";

const NO_UNIT = "no unit";
const SUSPECT_SURPRISE = 4;
// A new model changes the field though no reading has come.
const REFRESH_MS = 5000;

export function valueLines({ value, sd, observed, unit }) {
  const text = observed || sd === null ? number(value, 6) : `${number(value, digits(value, sd))} ± ${number(sd, 2)}`;
  return [withUnit(text, unit), observed ? "measured" : "filled in"];
}

const suspect = ({ surprise }) => Math.abs(surprise) > SUSPECT_SURPRISE;

const label = (sensor) => [
  sensor.id,
  ...valueLines(sensor),
  ...(suspect(sensor) ? [`suspect: ${number(Math.abs(sensor.surprise), 2)} standard deviations off`] : []),
];

function asMap(show, sensors, unit) {
  const values = sensors.map((sensor) => sensor.value);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const tick = (value) => withUnit(number(value, digits(value, high - low)), unit);
  const share = (value) => (high > low ? (value - low) / (high - low) : 0.5);
  show(
    sensors.map((sensor) => ({ ...sensor, share: share(sensor.value), lines: label(sensor) })),
    [low, low / 2 + high / 2, high].map(tick),
  );
  return `A dot marks a reading.${offMap(sensors)}`;
}

// White with a dark rim stands out against both ends of the scale.
function cellStyle(sensor, _, color) {
  const [dot, size] = suspect(sensor) ? [themeValue("second"), 0.4] : ["#fff", 0.22];
  return { ground: color, dot: sensor.observed && dot, rim: "#1b2430", size };
}

function asChart(draw, sensors, unit) {
  const points = sensors.map((sensor, x) => ({ ...sensor, x, y: sensor.value }));
  const shades = points.map(({ x, y, sd }) => ({ x, from: y - sd, y: y + sd }));
  const size = sensors.length > 60 ? "small" : "";
  draw({
    x: sensorAxis(sensors),
    y: valueAxis(shades.flatMap(({ from, y }) => [from, y]), { title: unit }),
    marks: [
      { kind: "bars", points: shades, style: "band" },
      { kind: "dots", points: points.filter(({ observed }) => !observed), style: size },
      { kind: "dots", points: points.filter(({ observed }) => observed), style: `reading ${size}` },
      { kind: "dots", points: points.filter(suspect), style: "second" },
    ],
    points,
    label,
  });
  return "Blue is filled in, with one standard deviation shaded.";
}

export function fieldPanel(section, { api, known, learn, pick, wake }) {
  const [units, shape] = section.querySelectorAll("select");
  const draw = chart(section.querySelector(".plot"), ({ id }) => pick(id));
  const showMap = sensorMap(section.querySelector(".map"), "level", cellStyle, ({ id }) => pick(id));
  let fetched = { accepted: null, due: 0 };
  let shown = null;
  let key = "";
  section.addEventListener("change", wake);

  function show(field, settings) {
    const valued = settings.sensors
      .map((sensor, i) => ({ ...sensor, value: field.value[i], sd: field.sd[i], observed: field.observed[i], surprise: field.surprise[i] }))
      .filter((sensor) => !sensor.retired && Number.isFinite(sensor.value));
    // Values in different units cannot share a scale.
    setOptions(units, [...new Set(valued.map((sensor) => sensor.unit ?? NO_UNIT))]);
    units.hidden = units.length < 2;
    const sensors = valued.filter((sensor) => (sensor.unit ?? NO_UNIT) === units.value);
    const mapped = chooseMap(section, sensors);
    if (!sensors.length) return draw("Waiting for the first readings");

    key = mapped ? asMap(showMap, sensors, sensors[0].unit) : asChart(draw, sensors, sensors[0].unit);
    const measured = sensors.filter((sensor) => sensor.observed).length;
    const source = field.fallback ? `. ${sentence(field.fallback)}` : " by the model";
    const suspects = sensors.filter(suspect).length;
    const doubt = suspects ? ` (${count(suspects)} suspect, in orange)` : "";
    setText(section.querySelector("footer"), `${count(measured)} measured${doubt}, ${count(sensors.length - measured)} filled in${source}`);
  }

  return async ({ settings, batches, counters: { accepted } }) => {
    // A request that waits makes the service fit a first model now.
    const wait = batches > 0 && known.field?.model_round === null ? 1 : 0;
    if (wait || accepted !== fetched.accepted || performance.now() > fetched.due) {
      learn({ field: await api.compute(`/field?wait=${wait}`) });
      fetched = { accepted, due: performance.now() + REFRESH_MS };
    }
    const { field } = known;
    const choice = () => `${units.value} ${shape.value}`;
    if (shown?.field !== field || shown.choice !== choice()) show(field, settings);
    shown = { field, choice: choice() };

    if (field.round === null) return;
    const age = field.time && secondsSince(field.time) > freshFor(settings) ? `, ${ago(field.time)}` : "";
    const behind = field.stale ? " Later readings are waiting." : "";
    setText(section.querySelector(".caption"), `Every sensor's value ${when(settings, field.round)}${age}.${behind} ${key}`);
  };
}
