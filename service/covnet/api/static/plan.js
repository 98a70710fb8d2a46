// Each sensor's probability of reporting.

import { setText, themeValue } from "./dom.js";
import { count, number } from "./format.js";
import { chooseMap, offMap, sensorMap } from "./map.js";
import { MANY, drawChart, hover } from "./plot.js";

const CEILINGS = [0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1];

function asChart(plot, sensors, ceiling) {
  const color = themeValue("accent");
  const marks =
    sensors.length > MANY
      ? { mode: "lines", fill: "tozeroy", fillcolor: color, line: { shape: "hvh", width: 0 } }
      : { type: "bar", marker: { color, line: { width: 0 } } };
  const trace = { ...marks, y: sensors.map((sensor) => sensor.p), ...hover(sensors.map((sensor) => sensor.lines)) };
  drawChart(plot, sensors, [trace], { range: [0, 1.02 * ceiling] });
}

export function planPanel(section, { api, tiles, wake }) {
  const shape = section.querySelector("[name=shape]");
  const ground = themeValue("ground");
  const showMap = sensorMap(section.querySelector(".map"), "amount", (_, share, color) => ({
    ground,
    dot: color,
    rim: ground,
    size: 0.88 * Math.sqrt(share),
  }));
  let shown = null;
  let ceiling = 0;
  shape.addEventListener("change", wake);

  return async ({ settings, plan_version }) => {
    const wanted = `${plan_version} ${settings.sensors.length} ${shape.value}`;
    if (wanted === shown) return;
    const plan = await api.get("/probabilities");
    shown = wanted;
    tiles.showPlan(plan);

    // The scale only grows: one that followed the plan would hide a change of budget.
    const highest = Math.max(...plan.p);
    ceiling = Math.max(ceiling, CEILINGS.find((top) => top >= highest) ?? 1);
    const sensors = settings.sensors
      .map((sensor, i) => ({ ...sensor, p: plan.p[i] }))
      .filter(({ p }) => p > 0)
      .map((sensor) => ({ ...sensor, share: sensor.p / ceiling, lines: [sensor.id, `p = ${number(sensor.p)}`] }));
    const mapped = chooseMap(section, sensors);
    if (mapped) showMap(sensors, ["p = 0", number(ceiling / 2), number(ceiling)]);
    else asChart(section.querySelector(".plot"), sensors, ceiling);
    setText(
      section.querySelector(".caption"),
      `Each sensor's chance to report. Version ${count(plan.version)}, ${settings.policy}.` +
        (mapped ? offMap(sensors) : ""),
    );
  };
}
