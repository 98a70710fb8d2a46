// What the Plotly charts share: the theme, and the two ways to lay sensors out.

import { themeValue } from "./dom.js";

const CONFIG = { displayModeBar: false, showTips: false };
const LABEL_LENGTH = 14;

/** Above this many sensors, a mark for each is slow to draw and too small to see. */
export const MANY = 150;

/** Plotly reads tags and entities in every label, so text that is not ours goes through here. */
export function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

/** A trace's hover labels, from the lines of each point's. */
export function hover(labels) {
  return { hoverinfo: "text", hovertext: labels.map((lines) => lines.map(plain).join("<br>")) };
}

export function draw(plot, traces, { xaxis, yaxis, ...layout }) {
  if (!plot.isConnected) return; // The view closed while its data was on the way.
  const line = themeValue("line");
  const axis = { gridcolor: line, linecolor: line, zeroline: false, automargin: true };
  const font = { family: getComputedStyle(plot).fontFamily, size: 12, color: themeValue("muted") };
  const theme = {
    font,
    margin: { l: 8, r: 8, t: 12, b: 8 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    dragmode: false, // A finger on a plot scrolls the page.
    hoverlabel: { bgcolor: themeValue("card"), bordercolor: line, font: { ...font, color: themeValue("ink") } },
  };
  Plotly.react(plot, traces, { ...theme, ...layout, xaxis: { ...axis, ...xaxis }, yaxis: { ...axis, ...yaxis } }, CONFIG);
}

export function drawNotice(plot, text) {
  const annotation = { text, showarrow: false, xref: "paper", yref: "paper", font: { size: 14 } };
  draw(plot, [], { xaxis: { visible: false }, yaxis: { visible: false }, annotations: [annotation] });
}

const placed = (sensor) => Number.isFinite(sensor.x) && Number.isFinite(sensor.y);

/** Offers the map where some sensor has a position; true if it is then the choice. */
export function wantsMap(select, sensors) {
  select.hidden = !sensors.some(placed);
  return !select.hidden && select.value === "map";
}

/** A sentence on the sensors that a map leaves out. */
export function offMap(sensors) {
  const missing = sensors.filter((sensor) => !placed(sensor)).length;
  return missing ? ` Without a position, so only in the chart: ${missing}.` : "";
}

/** A dot for each sensor at its x and y. `marker(size)` styles them, given the widest that fits. */
export function drawMap(plot, sensors, labels, title, marker) {
  const size = Math.min(30, Math.max(5, Math.min(plot.clientWidth - 70, plot.clientHeight) / Math.sqrt(sensors.length) / 1.4));
  const colorbar = { title: { text: plain(title) }, thickness: 10, outlinewidth: 0, len: 0.9, xpad: 4 };
  const trace = {
    type: "scatter",
    mode: "markers",
    x: sensors.map((sensor) => sensor.x),
    y: sensors.map((sensor) => sensor.y),
    // Viridis rises steadily in lightness, so it reads the same without colour.
    marker: { colorscale: "Viridis", colorbar, opacity: 1, ...marker(size) },
    ...hover(labels),
  };
  draw(plot, [trace], { xaxis: { nticks: 8 }, yaxis: { scaleanchor: "x", nticks: 6 } });
}

/** Sensors along the x axis by index: given the ids, Plotly would take some for numbers or dates. */
export function drawChart(plot, sensors, traces, yaxis) {
  const step = Math.ceil(sensors.length / Math.max(1, plot.clientWidth / 26));
  const tickvals = sensors.map((_, i) => i).filter((i) => i % step === 0);
  const ticktext = tickvals.map((i) => {
    const letters = [...sensors[i].id];
    return plain(letters.length > LABEL_LENGTH ? `${letters.slice(0, LABEL_LENGTH - 1).join("")}…` : sensors[i].id);
  });
  const xaxis = { type: "linear", tickvals, ticktext, showgrid: false, range: [-0.6, sensors.length - 0.4] };
  draw(plot, traces, { xaxis, yaxis, hovermode: "x" });
}
