// The estimated error after each batch.

import { setText, themeValue } from "./dom.js";
import { count, percent } from "./format.js";
import { axisTitle, draw, drawNotice, hover } from "./plot.js";

export function historyPanel(section, { api, tiles }) {
  const plot = section.querySelector(".plot");
  let shown = null;

  return async ({ batches, settings }) => {
    if (batches === shown) return;
    const { history } = await api.get("/history");
    shown = batches;
    tiles.showError(history.at(-1)?.relative_error ?? null);
    const fading = settings.half_life ? ` Old rounds fade (half-life ${count(settings.half_life)}), so it levels off.` : "";
    setText(section.querySelector(".caption"), `Judged from the readings alone.${fading}`);

    const points = history.filter((point) => point.relative_error !== null);
    if (!points.length) return drawNotice(plot, "Waiting for enough readings");
    const trace = {
      x: points.map((point) => point.rounds),
      y: points.map((point) => point.relative_error),
      mode: points.length < 30 ? "lines+markers" : "lines",
      line: { color: themeValue("accent"), width: 2 },
      fill: "tozeroy",
      fillcolor: themeValue("accent-wash"),
      ...hover(points.map((point) => [`${percent(point.relative_error)} after ${count(point.rounds)} rounds`])),
    };
    draw(plot, [trace], {
      xaxis: { title: axisTitle("rounds"), tickformat: ",", nticks: 7, showgrid: false },
      yaxis: { tickformat: "~%", rangemode: "tozero", nticks: 7 },
      hovermode: "x",
    });
  };
}
