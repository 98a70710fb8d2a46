// What the Plotly charts share: the theme, and an axis of sensors.

import { themeValue } from "./dom.js";

const CONFIG = { displayModeBar: false, showTips: false };
const LABEL_LENGTH = 14;

/** Above this many sensors, a mark for each is slow to draw and too small to see. */
export const MANY = 150;

/** Plotly reads tags and entities in every label, so text that is not ours goes through here. */
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** A trace's hover labels, from the lines of each point's. */
export function hover(labels) {
  return { hoverinfo: "text", hovertext: labels.map((lines) => lines.map(plain).join("<br>")) };
}

export function draw(plot, traces, { xaxis, yaxis, ...layout }) {
  if (!plot.isConnected) return; // The view closed while its data was on the way.
  const line = themeValue("line");
  const axis = { gridcolor: line, linecolor: line, zeroline: false, automargin: true, ticklabelstandoff: 5 };
  const font = { family: getComputedStyle(plot).fontFamily, size: 11.5, color: themeValue("muted") };
  const theme = {
    font,
    margin: { l: 4, r: 4, t: 10, b: 24 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    dragmode: false, // A finger on a plot scrolls the page.
    hoverlabel: { bgcolor: themeValue("card"), bordercolor: line, font: { ...font, color: themeValue("ink") } },
  };
  Plotly.react(plot, traces, { ...theme, ...layout, xaxis: { ...axis, ...xaxis }, yaxis: { ...axis, ...yaxis } }, CONFIG);
}

export const axisTitle = (text) => ({ text: plain(text), standoff: 6, font: { size: 12 } });

export function drawNotice(plot, text) {
  const annotation = { text, showarrow: false, xref: "paper", yref: "paper", font: { size: 14 } };
  draw(plot, [], { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [annotation] });
}

/** Sensors along the x axis by index: given the ids, Plotly would take some for numbers or dates. */
export function drawChart(plot, sensors, traces, yaxis) {
  const step = Math.ceil(sensors.length / Math.max(1, plot.clientWidth / 20));
  const tickvals = sensors.map((_, i) => i).filter((i) => i % step === 0);
  const ticktext = tickvals.map((i) => {
    const letters = [...sensors[i].id];
    return plain(letters.length > LABEL_LENGTH ? `${letters.slice(0, LABEL_LENGTH - 1).join("")}…` : sensors[i].id);
  });
  const crowded = Math.max(...ticktext.map((text) => text.length)) * 8 * tickvals.length > plot.clientWidth - 60;
  const tickangle = crowded ? -90 : 0;
  const xaxis = { type: "linear", tickvals, ticktext, tickangle, showgrid: false, range: [-0.6, sensors.length - 0.4] };
  draw(plot, traces, { xaxis, yaxis, hovermode: "x" });
}
