// The axes of a chart. Each has `share(value)`, from 0 to 1 along it, and `ticks(pixels)` for that length.

import { count, digits, number, percent, shortNames } from "./format.js";
import { startOf } from "./time.js";

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const TIME_STEPS = [
  ...[1000, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((n) => n * unit)),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 7, 14, 30, 90].map((n) => n * DAY),
];

function extent(values) {
  const known = values.filter(Number.isFinite);
  return known.length ? [Math.min(...known), Math.max(...known)] : [0, 1];
}

const between = (low, high) => (value) => (high > low ? (value - low) / (high - low) : 0.5);

/** The least of 1, 2 or 5 times a power of ten that reaches `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step);
}

/** With `zero`, the axis starts there. `gap` is the least number of pixels between ticks. */
export function valueAxis(values, { title, zero = false, format, gap = 36 } = {}) {
  const [least, most] = extent(values);
  const span = most - (zero ? 0 : least);
  // Values that differ only by rounding, as a stuck sensor's do, are drawn as equal.
  const margin = span > 1e-12 * Math.abs(most) + 1e-100 ? 0.05 * span : 0.01 * Math.abs(most) + (most ? 1e-100 : 1);
  const [low, high] = [zero ? 0 : least - margin, most + margin];
  function ticks(pixels) {
    let step = roundStep((high - low) / Math.max(3, pixels / gap));
    if (multiples(step, low, high).length < 2) step = roundStep(step / 3); // One tick alone gives no scale.
    return multiples(step, low, high).map((at) => ({ at, text: format?.(at) ?? number(at, digits(at, step)) }));
  }
  return { title, share: between(low, high), ticks };
}

/** For positive shares that span more than a factor of a few. */
export function logPercentAxis(values) {
  const [least, most] = extent(values);
  const [low, high] = [Math.log10(least / 1.5), Math.log10(most * 1.15)];
  const ticks = multiples(Math.ceil((high - low) / 8), Math.floor(low), high)
    .flatMap((power) => (high - low > 3 ? [1] : [1, 2, 5]).map((factor) => factor * 10 ** power))
    .filter((at) => at >= 10 ** low && at <= 10 ** high)
    .map((at) => ({ at, text: percent(at) }));
  return { share: (value) => between(low, high)(Math.log10(value)), ticks: () => ticks };
}

/** Rounds, which a network on the clock labels with the reader's local time. */
export function roundAxis(settings, rounds) {
  const [low, high] = extent(rounds);
  const [first, last] = [startOf(settings, low), startOf(settings, high)];
  const onClock = first !== null && last !== null;

  function numbers(pixels) {
    const step = roundStep(Math.max(1, ((high - low) * (30 + 8 * count(high).length)) / pixels));
    return multiples(step, low, high).map((at) => ({ at, text: count(at) }));
  }

  function times(pixels) {
    const least = ((last - first) * 75) / pixels;
    const step = TIME_STEPS.find((step) => step >= least) ?? DAY * roundStep(least / DAY);
    const zone = new Date(last).getTimezoneOffset() * MINUTE;
    const clock = { hour: "2-digit", minute: "2-digit", hourCycle: "h23", second: step < MINUTE ? "2-digit" : undefined };
    const day = { month: "short", ...(step < 30 * DAY ? { day: "numeric" } : { year: "numeric" }) };
    return multiples(step, first - zone, last - zone).map((local) => ({
      at: low + (local + zone - first) / (1000 * settings.period_seconds),
      text: new Date(local + zone).toLocaleString([], local % DAY ? clock : day),
    }));
  }

  return { title: onClock ? "" : "round", share: between(low, high), ticks: onClock ? times : numbers };
}

/** Sensors by their position in the list. */
export function sensorAxis(sensors) {
  const names = shortNames(sensors, 16);
  function ticks(pixels) {
    const step = Math.ceil((18 * sensors.length) / pixels);
    return multiples(step, 0, sensors.length - 1).map((at) => ({ at, text: names[at] }));
  }
  return { share: between(-0.6, sensors.length - 0.4), ticks };
}
