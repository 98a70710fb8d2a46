// Each sensor's probability of reporting.

import { setText, themeValue } from "./dom.js";
import { count, number } from "./format.js";
import { MANY, drawChart, drawMap, hover, offMap, wantsMap } from "./plot.js";

const CEILINGS = [0.01, 0.05, 0.1, 0.25, 0.5, 1];

export function planPanel(section, { api, tiles, wake }) {
  const plot = section.querySelector(".plot");
  const shape = section.querySelector("[name=shape]");
  let shown = null;
  let ceiling = 0;
  shape.addEventListener("change", wake);

  return async ({ settings, plan_version }) => {
    const wanted = `${plan_version} ${settings.sensors.length} ${shape.value}`;
    if (wanted === shown) return;
    const plan = await api.get("/probabilities");
    shown = wanted;
    tiles.showPlan(plan);

    const sensors = settings.sensors.map((sensor, i) => ({ ...sensor, p: plan.p[i] })).filter(({ p }) => p > 0);
    const p = sensors.map((sensor) => sensor.p);
    // The scale only grows: one that followed the plan would hide a change of budget.
    ceiling = Math.max(ceiling, CEILINGS.find((top) => top >= Math.max(...p)) ?? 1);
    const labels = sensors.map((sensor) => [sensor.id, `p = ${number(sensor.p)}`]);
    let caption = `Each sensor's chance p of reporting in a round. Version ${count(plan.version)}, ${settings.policy} policy.`;

    if (wantsMap(shape, sensors)) {
      caption += offMap(sensors);
      drawMap(plot, sensors, labels, "p", (size) => ({
        color: p,
        cmin: 0,
        cmax: ceiling,
        size: p.map((value) => size * (0.3 + 0.7 * Math.sqrt(value / ceiling))),
        line: { width: 0.5, color: themeValue("muted") },
      }));
    } else {
      const color = themeValue("accent");
      const marks =
        sensors.length > MANY
          ? { mode: "lines", fill: "tozeroy", fillcolor: color, line: { shape: "hvh", width: 0 } }
          : { type: "bar", marker: { color, line: { width: 0 } } };
      drawChart(plot, sensors, [{ ...marks, y: p, ...hover(labels) }], { range: [0, 1.02 * ceiling] });
    }
    setText(section.querySelector(".caption"), caption);
  };
}
