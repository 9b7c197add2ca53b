// Numbers and times as text. A number that is missing is a dash.

const formats = new Map();
const UNITS = { v: "V", v_angle: "°", i: "A", i_angle: "°", p: "kW", q: "kvar" };

function cached(key, make) {
  if (!formats.has(key)) formats.set(key, make());
  return formats.get(key);
}

export function fixed(value, digits = 0, unit = "") {
  if (!Number.isFinite(value)) return "–";
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  const text = cached(digits, () => new Intl.NumberFormat("en-US", options))
    .format(value)
    .replace("-", "−");
  return unit ? `${text}\u00a0${unit}` : text;
}

export function signed(value, digits = 0, unit = "") {
  return (value >= 0.5 * 10 ** -digits ? "+" : "") + fixed(value, digits, unit);
}

/** How many decimals a value with this sigma deserves. */
export function decimals(sigma) {
  return sigma > 0 ? Math.min(Math.max(-Math.floor(Math.log10(sigma / 3)), 0), 4) : 1;
}

export function plusMinus(value, sigma, unit = "") {
  const digits = decimals(sigma);
  return sigma > 2e-4 ? `${fixed(value, digits)} ± ${fixed(sigma, digits, unit)}` : fixed(value, 1, unit);
}

export function power(kw) {
  return fixed(kw, Math.abs(kw) < 100 ? 1 : 0, "kW");
}

export function percent(share, digits = 0) {
  return fixed(share == null ? null : 100 * share, digits, "%");
}

export function unitOf(kind) {
  return UNITS[kind] ?? "";
}

export function count(n, noun) {
  return `${fixed(n)} ${noun}${n === 1 ? "" : "s"}`;
}

export function duration(seconds) {
  if (seconds < 120) return fixed(seconds, 0, "s");
  if (seconds < 7200) return fixed(seconds / 60, 0, "min");
  return seconds < 172800 ? fixed(seconds / 3600, 0, "h") : fixed(seconds / 86400, 0, "d");
}

const STYLES = {
  minute: { hour: "2-digit", minute: "2-digit" },
  second: { hour: "2-digit", minute: "2-digit", second: "2-digit" },
  day: { day: "numeric", month: "short" },
  full: { day: "numeric", month: "short", year: "numeric", hour: "2-digit", minute: "2-digit", second: "2-digit" },
};

/** In the named zone, or else in the browser's. */
export function clock(seconds, style = "second", timeZone = undefined) {
  const make = () => {
    try {
      return new Intl.DateTimeFormat("en-GB", { ...STYLES[style], timeZone: timeZone ?? undefined });
    } catch {
      return new Intl.DateTimeFormat("en-GB", { ...STYLES[style], timeZone: "UTC", timeZoneName: "short" });
    }
  };
  return cached(`${style} ${timeZone}`, make).format(1000 * seconds);
}

export function sentence(text = "") {
  return /[.?!]$/.test(text) ? text : `${text}.`;
}
