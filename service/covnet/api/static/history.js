// The estimated error after each batch.

import { setText, themeValue } from "./dom.js";
import { count, percent } from "./format.js";
import { axisTitle, draw, drawNotice, hover } from "./plot.js";

function logAxis(errors) {
  const range = [Math.log10(Math.min(...errors) / 1.5), Math.log10(Math.max(...errors) * 1.15)];
  return { type: "log", range, dtick: range[1] - range[0] > 3 ? 1 : "D2" };
}

export function historyPanel(section, { api, tiles }) {
  const plot = section.querySelector(".plot");
  let shown = null;

  return async ({ batches, settings }) => {
    if (batches === shown) return;
    const { history } = await api.get("/history");
    shown = batches;
    tiles.showError(history.at(-1)?.relative_error ?? null);
    const points = history.filter((point) => point.relative_error !== null);
    if (!points.length) return drawNotice(plot, "Waiting for enough readings");
    const errors = points.map((point) => point.relative_error);
    // On a linear scale, the first batches' large errors would flatten all later progress.
    const least = Math.min(...errors);
    const log = least > 0 && Math.max(...errors) > 6 * least;
    const fading = settings.half_life ? ` Old rounds fade (half-life ${count(settings.half_life)}), so it levels off.` : "";
    setText(section.querySelector(".caption"), `Judged from the readings alone${log ? "; log scale" : ""}.${fading}`);

    const trace = {
      x: points.map((point) => point.rounds),
      y: errors,
      mode: points.length < 30 ? "lines+markers" : "lines",
      line: { color: themeValue("accent"), width: 2 },
      fill: "tozeroy",
      fillcolor: themeValue("accent-wash"),
      ...hover(points.map((point) => [`${percent(point.relative_error)} after ${count(point.rounds)} rounds`])),
    };
    draw(plot, [trace], {
      xaxis: { title: axisTitle("rounds"), tickformat: ",", nticks: 7, showgrid: false },
      yaxis: { tickformat: "~%", ...(log ? logAxis(errors) : { type: "linear", rangemode: "tozero", nticks: 7 }) },
      hovermode: "x",
    });
  };
}
