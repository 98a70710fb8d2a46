// Numbers as a person reads them. A dash stands for "no value".

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

export const count = (value) => whole.format(value);

export const counted = (value, noun, plural = `${noun}s`) => `${count(value)} ${value === 1 ? noun : plural}`;

export function number(value, digits = 3) {
  if (!Number.isFinite(value)) return "–";
  const rounded = Number(value.toPrecision(digits));
  const extreme = rounded !== 0 && (Math.abs(rounded) < 1e-3 || Math.abs(rounded) >= 1e6);
  return (extreme ? rounded.toExponential() : String(rounded)).replaceAll("-", "−");
}

/** Enough digits to tell apart values that differ by `spread`, however far they are from zero. */
export function digits(value, spread) {
  const needed = spread > 0 && value ? Math.ceil(Math.log10(Math.abs(value) / spread)) + 2 : 6;
  return Math.max(2, Math.min(15, needed));
}

/** With fewer rounds, even the size of an estimate's error is mostly noise. */
export const FEW_ROUNDS = 30;

export const percent = (share, digits = 2) => (Number.isFinite(share) ? `${number(Number((100 * share).toFixed(6)), digits)}%` : "–");

export const withUnit = (text, unit) => (unit ? `${text} ${unit}` : text);

/** The unit of two sensors' covariance, if both have one. */
export function unitProduct({ unit: a }, { unit: b }) {
  const whole = (unit) => (/^[\p{L}°%]+$/u.test(unit) ? unit : `(${unit})`);
  if (!a || !b) return "";
  return a === b ? `${whole(a)}²` : `${whole(a)}·${whole(b)}`;
}

/** Cuts out the middle, since ids often share their start and differ at the end. */
function shorten(text, most) {
  const letters = [...text.replace(/\s/g, " ")];
  if (letters.length > most) letters.splice(most >> 1, letters.length - most + 1, "…");
  return letters.join("");
}

/** Clips the longest words first, as in "hall temper.". Words with digits stay whole, since those tell sensors apart. */
function abbreviate(words, most) {
  for (let length = most; length >= 3; length--) {
    const text = words.map((word) => (/\d/.test(word) || word.length <= length + 1 ? word : `${word.slice(0, length)}.`)).join(" ");
    if (text.length <= most) return text;
  }
  return words.join(" ");
}

/** Drops the most used words until the rest fit. Of `zigbee2mqtt/hall/temperature`, that leaves the room. */
function rarest(words, uses, most) {
  let kept = words;
  for (const common of [...words].sort((a, b) => uses.get(b) - uses.get(a) || b.length - a.length).slice(0, -1)) {
    if (kept.join(" ").length > most) kept = kept.filter((word) => word !== common);
  }
  return kept.join(" ");
}

/** Labels of at most `most` letters. A long id, such as `air,room=hall temperature`, first loses the words that all share. */
export function shortNames(sensors, most) {
  const words = sensors.map(({ id }) => id.split(/[\s,=/]+/));
  const shared = words[0]?.filter((word) => words.every((others) => others.includes(word)));
  const own = words.map((all) => all.filter((word) => !shared.includes(word)));
  const names = (join) => sensors.map(({ id }, i) => shorten((id.length > most && join(own[i])) || id, most));
  const abbreviated = names((words) => (words.length > 1 ? abbreviate(words, most) : words[0]));
  const uses = new Map();
  for (const word of own.flat()) uses.set(word, (uses.get(word) ?? 0) + 1);
  const candidates = [abbreviated, names((words) => rarest(words, uses, most))].filter((all) => new Set(all).size === sensors.length);
  return candidates.find((all) => !all.some((name) => name.includes("…"))) ?? candidates[0] ?? names((words) => words.join(" "));
}

/** The service words its messages as clauses. */
export const sentence = (text) => text.replace(/^[a-z]+ /, (word) => word[0].toUpperCase() + word.slice(1)).replace(/\.?$/, ".");
