// Numbers and times as people read them.

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** @param {number} number */
export const whole = (number) => Math.round(number).toLocaleString("en");

/** @param {number} number 12345 gives `12.3K` */
export const short = (number) => compact.format(Math.round(number * 10) / 10);

/** @param {number} number */
export const rate = (number) => `${short(number)}/s`;

/** @param {number} share from 0 to 1 */
export const percent = (share) => `${Math.round(share * 1000) / 10}%`;

/**
 * @param {number} number
 * @param {string} noun
 */
export const count = (number, noun, nouns = `${noun}s`) => `${whole(number)} ${number === 1 ? noun : nouns}`;

/** @param {number} number */
export function bytes(number) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB"];
  let unit = 0;
  for (; number >= 1000 && unit < units.length - 1; unit++) number /= 1024;
  return `${threeDigits.format(number)} ${units[unit]}`;
}

/** @param {number} number */
export function micros(number) {
  if (number < 1000) return `${Math.round(number)} µs`;
  return number < 1e6 ? `${threeDigits.format(number / 1000)} ms` : `${threeDigits.format(number / 1e6)} s`;
}

/** @param {number} seconds 3700 gives `1 h 1 min` */
export function duration(seconds) {
  const all = Math.max(0, Math.round(seconds));
  const parts = [all / 86400, (all / 3600) % 24, (all / 60) % 60, all % 60].map(Math.floor);
  const first = parts.findIndex(Boolean);
  const words = parts.map((part, at) => part > 0 && `${part} ${["d", "h", "min", "s"][at]}`);
  return first < 0
    ? "0 s"
    : words
        .slice(first, first + 2)
        .filter(Boolean)
        .join(" ");
}

/** @param {number} unixMs */
export function ago(unixMs) {
  const seconds = (Date.now() - unixMs) / 1000;
  return seconds < 5 ? "just now" : `${duration(seconds).split(" ", 2).join(" ")} ago`;
}

/** @param {number} unixMs */
export const clock = (unixMs) => new Date(unixMs).toLocaleTimeString("en-GB");

/** @param {number} unixMs */
export function moment(unixMs) {
  return `${new Date(unixMs).toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock(unixMs)}`;
}

/** @param {string} text */
export const capitalized = (text) => text.charAt(0).toUpperCase() + text.slice(1);
