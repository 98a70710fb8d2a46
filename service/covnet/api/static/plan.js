// Each sensor's probability of reporting.

import { sensorAxis, valueAxis } from "./axes.js";
import { chart } from "./chart.js";
import { setText, themeValue } from "./dom.js";
import { number } from "./format.js";
import { chooseMap, offMap, sensorMap } from "./map.js";

const CEILINGS = [0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1];
const SAMPLINGS = {
  independent: "Each tosses its own coin.",
  together: "They are read together.",
  staggered: "They take turns.",
};

function asChart(sensors, ceiling) {
  const points = sensors.map((sensor, x) => ({ ...sensor, x, y: sensor.p }));
  const y = valueAxis([ceiling], { zero: true });
  return { x: sensorAxis(sensors), y, marks: [{ kind: "bars", points }], points, label: ({ lines }) => lines };
}

export function planPanel(section, { api, learn, pick, wake }) {
  const shape = section.querySelector("[name=shape]");
  const ground = themeValue("ground");
  const style = (_, share, color) => ({ ground, dot: color, rim: ground, size: 0.88 * Math.sqrt(share) });
  const showMap = sensorMap(section.querySelector(".map"), "amount", style, ({ id }) => pick(id));
  const draw = chart(section.querySelector(".plot"), ({ id }) => pick(id));
  let shown = null;
  let ceiling = 0;
  shape.addEventListener("change", wake);

  return async ({ settings, plan_version }) => {
    const wanted = `${plan_version} ${settings.sensors.length} ${shape.value}`;
    if (wanted === shown) return;
    const plan = await api.get("/probabilities");
    shown = wanted;
    learn({ plan });

    // The scale only grows: one that followed the plan would hide a change of budget.
    const highest = Math.max(...plan.p);
    ceiling = Math.max(ceiling, CEILINGS.find((top) => top >= highest) ?? 1);
    const sensors = settings.sensors
      .map((sensor, i) => ({ ...sensor, p: plan.p[i] }))
      .filter(({ p }) => p > 0)
      .map((sensor) => ({ ...sensor, share: sensor.p / ceiling, lines: [sensor.id, `p = ${number(sensor.p)}`] }));
    const mapped = chooseMap(section, sensors);
    if (mapped) showMap(sensors, ["p = 0", number(ceiling / 2), number(ceiling)]);
    else draw(asChart(sensors, ceiling));
    const even = sensors.length > 1 && sensors.every(({ p }) => Math.abs(p - highest) < 1e-9) ? `: ${number(highest)} for all` : "";
    const caption = `Each sensor's chance to be read in a round${even}. ${SAMPLINGS[plan.sampling]}`;
    setText(section.querySelector(".caption"), caption + (mapped ? offMap(sensors) : ""));
  };
}
