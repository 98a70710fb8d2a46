// The covariance or correlation, fetched as .npy when it has changed, and the accuracy that belongs to it.

import { sensorQuery } from "./api.js";
import { setText } from "./dom.js";
import { count, counted, FEW_ROUNDS, number, sentence, unitProduct } from "./format.js";
import { heatmap } from "./heatmap.js";
import { ago, firstBatch } from "./time.js";

// A large matrix is refreshed less often: 784 sensors make 5 MB, and 4,096 make 134 MB.
const BYTES_PER_MS = 2000;
const UNCHANGED_MS = 2000;
const MOST_CONTRAST = 5;
// Until the reader asks for all, a large network shows a sample: a cell for each pixel, in an address that proxies take.
const [MOST_SENSORS, LONGEST_QUERY] = [256, 6000];

/** The cells of a version 1 .npy file of little-endian doubles. */
function readNpy(bytes) {
  const headerLength = new DataView(bytes).getUint16(8, true);
  return new Float64Array(bytes, 10 + headerLength);
}

/** The largest variance, unless that is so far above the median one that every other cell would be blank. */
function colorLimit(values, n) {
  const variances = Array.from({ length: n }, (_, i) => values[i * (n + 1)]).filter((variance) => variance > 0);
  variances.sort((a, b) => a - b);
  return Math.min(variances.at(-1), MOST_CONTRAST * variances[variances.length >> 1]) || 1;
}

const idsOf = (sensors) => sensors.map((sensor) => sensor.id);

function evenSample(sensors) {
  if (sensors.length <= MOST_SENSORS) return sensors;
  for (let step = Math.ceil(sensors.length / MOST_SENSORS); ; step++) {
    const sample = sensors.filter((_, i) => i % step === 0);
    if (sensorQuery(idsOf(sample)).length <= LONGEST_QUERY) return sample;
  }
}

function describe(shown, { settings, rounds }, history) {
  if (!shown.rounds) return rounds ? "Waiting for the estimate." : firstBatch(settings);
  const closed = history?.find(({ batch }) => batch === shown.batches)?.time;
  return [
    `The ${shown.kind} of each pair, from ${counted(shown.rounds, "round")}${shown.rounds < FEW_ROUNDS ? ", too few to rely on" : ""}.`,
    shown.rounds < rounds && `It is ${counted(rounds - shown.rounds, "round")} behind${closed ? `, as of ${ago(closed)}` : ""}.`,
    shown.fallback && `This is the running estimate. ${sentence(shown.fallback.replace(/;.*`wait`.*/, ""))}`,
    shown.mixed && "The units differ, so the correlation is easier to read.",
    shown.gaps && "Hatched: no value, as for a pair never seen together.",
    "Click a cell to see the pair.",
  ].filter(Boolean).join(" ");
}

export function matrixPanel(section, { api, known, learn, pick, wake }) {
  const [kind, estimator] = section.querySelectorAll("select");
  const all = section.querySelector("[type=checkbox]");
  const show = heatmap(section.querySelector(".heatmap"), pick);
  const choice = () => `${kind.value} ${estimator.value} ${all.checked}`;
  let shown = null;
  let touched = false;
  section.addEventListener("change", ({ target }) => {
    touched ||= target === estimator;
    wake();
  });

  async function refresh({ settings, batches, revisions, plan_version }) {
    const [wanted, version] = [choice(), `${batches} ${revisions} ${plan_version} ${settings.sensors.length}`];
    const same = shown?.choice === wanted;
    if (same && ((shown.version === version && !shown.behind) || performance.now() < shown.due)) return;

    const sensors = all.checked ? settings.sensors : evenSample(settings.sensors);
    const subset = sensors === settings.sensors ? "" : `&${sensorQuery(idsOf(sensors))}`;
    // A request that waits makes the service fit the model now, and not when it next has time.
    const query = `?estimator=${estimator.value}&wait=${same ? 1 : 0}`;
    const [reply, accuracy] = await Promise.all([
      api.download(`/${kind.value}${query}&format=npy${subset}`, same ? shown.etag : null),
      api.compute(`/accuracy${query}`),
    ]);
    if (wanted !== choice()) return;
    if (reply) {
      const values = readNpy(reply.bytes);
      if (values.length !== sensors.length ** 2) return; // Sensors were added just now; the next poll names them.
      const [rounds, batches] = ["Rounds", "Batches"].map((name) => Number(reply.headers.get(`Covnet-${name}`)));
      const covariance = kind.value === "covariance";
      const mixed = covariance && sensors.some((sensor) => sensor.unit !== sensors[0].unit);
      const limit = covariance ? colorLimit(values, sensors.length) : 1;
      show(sensors, values, limit, covariance ? unitProduct : () => "");
      const [etag, due] = [reply.headers.get("ETag"), performance.now() + reply.bytes.byteLength / BYTES_PER_MS];
      shown = { choice: wanted, kind: kind.value, rounds, batches, mixed, gaps: values.includes(NaN), etag, due };
    }
    // Later batches or a first model may come though the network's status stays as it is.
    const unfitted = batches > 0 && accuracy.fallback;
    const behind = accuracy.stale || unfitted || shown.batches < batches || shown.batches !== accuracy.batches;
    if (same && !reply) shown.due = performance.now() + UNCHANGED_MS;
    Object.assign(shown, { version, behind, fallback: accuracy.fallback });
    learn({ accuracy });
  }

  return async (network) => {
    const n = network.settings.sensors.length;
    if (!touched) estimator.value = network.settings.estimator;
    all.parentNode.hidden = n <= MOST_SENSORS;
    setText(all.nextElementSibling, `Show all ${count(n)} sensors (${number((8 * n * n) / 1e6, 2)} MB), not an even sample`);
    await refresh(network);
    if (shown) setText(section.querySelector(".caption"), describe(shown, network, known.history));
  };
}
