// Rounds as times, and the age of things.

import { count, counted } from "./format.js";

const LATEST_DATE = 8.64e15;
const UNITS = [["day", 86_400], ["hour", 3600], ["minute", 60]];

let skew = 0;

/** Ages are taken on the service's clock, which stamps the readings, since the reader's may be wrong. */
export function noteServiceTime(header) {
  const difference = Date.parse(header) - Date.now();
  skew = Math.abs(difference) > 5000 ? difference : 0; // The header is only good to a second or two.
}

export const secondsSince = (time) => (Date.now() + skew - new Date(time)) / 1000;

export function duration(seconds) {
  const [unit, length] = UNITS.find(([, length]) => seconds >= 2 * length) ?? ["second", 1];
  return counted(Math.round(seconds / length), unit);
}

export const ago = (time) => `${duration(Math.max(0, secondsSince(time)))} ago`;

/** For how many seconds the latest reading counts as current. */
export const freshFor = (settings) => Math.max(15, 3 * settings.period_seconds);

export function moment(time) {
  if (time === null) return "never";
  const date = new Date(time);
  const today = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { dateStyle: today ? undefined : "medium", timeStyle: "medium", hourCycle: "h23" });
}

/** When a round starts, in Unix milliseconds; null if the network is not on the clock. */
export function startOf({ period_seconds, start_time }, round) {
  const time = new Date(start_time ?? 0).getTime() + 1000 * period_seconds * round;
  return period_seconds && time < LATEST_DATE ? time : null;
}

/** "at 14:05:00" on the clock, and otherwise "in round 1,200". */
export function when(settings, round) {
  const time = startOf(settings, round);
  return time === null ? `in round ${count(round)}` : `at ${moment(time)}`;
}

/** Adds its time to each round in one of the service's sentences. The number stays, since a repair may need it. */
export function withTimes(settings, text) {
  return text.replace(/\bround (\d+)\b/g, (words, round) => {
    const time = startOf(settings, Number(round));
    return time === null ? words : `${words} (${moment(time)})`;
  });
}

/** What a network waits for before it has an estimate. */
export function firstBatch({ batch_size, period_seconds, grace_seconds }) {
  if (!period_seconds) return `Waiting for the first batch of ${counted(batch_size, "round")} to close.`;
  const [length, grace] = [batch_size * period_seconds, grace_seconds].map(duration);
  return `Waiting for the first batch to close. It covers ${length}, and then waits ${grace} for late readings.`;
}
