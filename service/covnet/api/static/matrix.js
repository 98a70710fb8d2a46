// The covariance or correlation, fetched as .npy and only when its ETag has changed.

import { setText } from "./dom.js";
import { count } from "./format.js";
import { heatmap } from "./heatmap.js";

// A large matrix is refreshed less often: 784 sensors make 5 MB, and 4,096 make 134 MB.
const BYTES_PER_MS = 2000;

/** The cells of a version 1 .npy file of little-endian doubles. */
function readNpy(bytes) {
  const headerLength = new DataView(bytes).getUint16(8, true);
  return new Float64Array(bytes, 10 + headerLength);
}

function largestVariance(values, n) {
  let largest = 0;
  for (let i = 0; i < n; i++) if (values[i * (n + 1)] > largest) largest = values[i * (n + 1)];
  return largest;
}

export function matrixPanel(section, { api, wake }) {
  const [kind, estimator] = section.querySelectorAll("select");
  const show = heatmap(section.querySelector(".heatmap"));
  const route = () => `/${kind.value}?estimator=${estimator.value}&format=npy&wait=0`;
  let shown = null;
  let touched = false;
  section.addEventListener("change", () => {
    touched = true;
    wake();
  });

  return async ({ settings, batches }) => {
    if (!touched) estimator.value = settings.estimator;
    const wanted = route();
    const same = shown?.route === wanted;
    const current = same && shown.batches >= batches && shown.n === settings.sensors.length && !shown.fallback;
    if (current || (same && performance.now() < shown.due)) return;

    const reply = await api.download(wanted, same ? shown.etag : null);
    if (!reply || wanted !== route()) return;
    const values = readNpy(reply.bytes);
    const n = Math.sqrt(values.length);
    if (n > settings.sensors.length) return; // Sensors were added just now; the next poll names them.
    const due = performance.now() + reply.bytes.byteLength / BYTES_PER_MS;
    const [rounds, covered] = ["Rounds", "Batches"].map((name) => Number(reply.headers.get(`Covnet-${name}`)));
    const fallback = reply.headers.get("Covnet-Fallback") === "true";
    shown = { route: wanted, batches: covered, n, fallback, due, etag: reply.headers.get("ETag") };

    const ids = settings.sensors.slice(0, n).map((sensor) => sensor.id);
    show(ids, values, kind.value === "correlation" ? 1 : largestVariance(values, n) || 1);
    const gaps = values.includes(NaN) ? " Hatched: no value, as for a pair never seen together." : "";
    const standIn = fallback ? " No model yet: this is the running estimate." : "";
    setText(
      section.querySelector(".caption"),
      rounds ? `The ${kind.value} of each pair, from ${count(rounds)} rounds.${standIn}${gaps}` : "Waiting for the first batch.",
    );
  };
}
