// Numbers and times as text, in the browser's locale.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;
export const YEAR = 365 * DAY;

/** The JSON routes take any finite value, and one past this would burst its box. */
export const LONGEST_PLAIN = 1e9;

/** @type {Map<string, Intl.DateTimeFormat>} */
const dateFormats = new Map();

/** @param {number} value @param {number} digits @param {boolean} grouped */
export function number(value, digits = 0, grouped = true) {
  if (Math.abs(value) >= LONGEST_PLAIN) return value.toExponential(1);
  const rounded = Number(value.toFixed(digits)) + 0;
  return rounded.toLocaleString(undefined, {
    minimumFractionDigits: digits,
    maximumFractionDigits: digits,
    useGrouping: grouped,
  });
}

/** @param {number} count @param {string} noun */
export const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

/** @param {number} time @param {Intl.DateTimeFormatOptions} options */
export function date(time, options) {
  const key = JSON.stringify(options);
  const format = dateFormats.get(key) ?? new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  dateFormats.set(key, format);
  return format.format(time);
}

/** @param {number} time */
export const clock = (time) => date(time, { timeStyle: "medium" });

/** @param {number} time @param {string} [timeZone] */
export const moment = (time, timeZone) => date(time, { dateStyle: "medium", timeStyle: "short", timeZone });

/** A date of the API's that has no zone. @param {string} text "2024-06-01" or "2024-06". @param {Intl.DateTimeFormatOptions} options */
export const calendarDate = (text, options) => date(Date.parse(text), { ...options, timeZone: "UTC" });

/** @param {number} angle @param {"NS" | "EW"} sides @param {number} digits */
export function degrees(angle, sides, digits) {
  const figure = number(Math.abs(angle), digits);
  return figure === number(0, digits) || Math.abs(angle) === 180
    ? `${figure}°`
    : `${figure}° ${sides[angle < 0 ? 1 : 0]}`;
}

/** The zone if this browser knows it, else UTC, which is also the API's default. @param {string | null} [timeZone] */
export function knownZone(timeZone) {
  try {
    if (timeZone && date(0, { timeZone })) return timeZone;
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
  return "UTC";
}

/** @param {number} age In milliseconds; negative for the future. */
export function ago(age) {
  if (Math.abs(age) < 10 * SECOND) return "just now";
  /** @type {[number, string][]} */
  const units = [
    [YEAR, "year"],
    [DAY, "day"],
    [HOUR, "hour"],
    [MINUTE, "minute"],
  ];
  const [size, unit] = units.find(([size]) => Math.abs(age) >= size) ?? [SECOND, "second"];
  const length = plural(Math.floor(Math.abs(age) / size), unit);
  return age > 0 ? `${length} ago` : `in ${length}`;
}
