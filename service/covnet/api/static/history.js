// The estimated error after each batch, and the rate at which readings arrive.

import { logPercentAxis, roundAxis, valueAxis } from "./axes.js";
import { chart } from "./chart.js";
import { setText } from "./dom.js";
import { count, FEW_ROUNDS, percent } from "./format.js";
import { when } from "./time.js";

const RECENT_BATCHES = 5;

const readingsIn = (batches) => batches.reduce((sum, batch) => sum + batch.readings, 0);

/** Readings a round, as they have arrived lately; null before the first batch. */
export function arrivalRate({ counters, batches, rounds }, history) {
  if (!history?.length || !rounds) return null;
  const before = history.at(-RECENT_BATCHES - 1) ?? (history[0].batch > 1 ? history[0] : { batch: 0, rounds: 0 });
  const recent = history.filter(({ batch }) => batch > before.batch);
  // Late, repeated and invalid readings were sent too. No batch counts them, so they are spread over all rounds.
  const inBatches = history.length === batches ? readingsIn(history) : counters.folded;
  const others = Math.max(0, counters.accepted - counters.pending - inBatches);
  return readingsIn(recent) / Math.max(1, history.at(-1).rounds - before.rounds) + others / rounds;
}

export function historyPanel(section, { api, known, learn }) {
  const draw = chart(section.querySelector(".plot"));
  // The service keeps the history of the running estimator alone. Another's errors are gathered while it is shown.
  const gathered = { normalized: new Map(), unbiased: new Map(), fitted: new Map() };
  let fetchedAt = null;
  let shown = null;

  return async ({ batches, revisions, settings }) => {
    if (`${batches} ${revisions}` !== fetchedAt) {
      learn(await api.get("/history"));
      fetchedAt = `${batches} ${revisions}`;
    }
    const { history, accuracy } = known;
    if (shown?.history === history && shown.accuracy === accuracy) return;
    shown = { history, accuracy };

    const running = settings.estimator === "unbiased" ? "unbiased" : "normalized";
    const other = accuracy && accuracy.estimator !== running && !accuracy.fallback ? accuracy.estimator : null;
    if (other) gathered[other].set(accuracy.batches, accuracy.relative_error);
    const points = history
      .filter(({ rounds }) => rounds >= FEW_ROUNDS)
      .map((batch) => ({ x: batch.last_round, y: batch.relative_error, other: gathered[other]?.get(batch.batch) }));
    const others = points.map(({ x, other }) => ({ x, y: other })).filter(({ y }) => Number.isFinite(y));
    const errors = [...points, ...others].map(({ y }) => y).filter(Number.isFinite);
    if (!errors.length) return draw("Waiting for enough readings");

    // On a linear scale, the first batches' large errors would flatten all later progress.
    const least = Math.min(...errors);
    const log = least > 1e-6 && Math.max(...errors) > 6 * least;
    const caption = [
      other
        ? `Orange is the ${other} estimate, whose past the service does not keep. Blue is the ${running} one.`
        : `How far the ${running} estimate is from the covariance of every reading.`,
      log && "Log scale.",
      settings.half_life && `Old rounds fade (half-life ${count(settings.half_life)}), so it levels off.`,
    ];
    setText(section.querySelector(".caption"), caption.filter(Boolean).join(" "));
    draw({
      x: roundAxis(settings, points.map(({ x }) => x)),
      y: log ? logPercentAxis(errors) : valueAxis([...errors, 0.01], { zero: true, format: percent }),
      marks: [
        { kind: "line", points },
        { kind: "dots", points: points.length < 30 ? points : [] },
        { kind: "line", points: others, style: "second" },
        { kind: "dots", points: others.slice(-1), style: "second" },
      ],
      points,
      label: (point) => [
        `${percent(point.y)} ${when(settings, point.x)}`,
        ...(Number.isFinite(point.other) ? [`${other}: ${percent(point.other)}`] : []),
      ],
    });
  };
}
