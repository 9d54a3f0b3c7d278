// Days since 1970 and their ISO 8601 text.

// Delta's dates reach further than `Date` does, but the calendar repeats every 400 years.
const CYCLE_YEARS = 400;
const CYCLE_DAYS = 146_097;
const DAY_MILLIS = 86_400_000;
const DATE = /^([+-]\d{4,7}|\d{4})-(\d\d)-(\d\d)$/;

export function formatDate(days: number): string {
  const cycles = Math.floor(days / CYCLE_DAYS);
  const text = new Date((days - cycles * CYCLE_DAYS) * DAY_MILLIS).toISOString();
  const year = Number(text.slice(0, 4)) + cycles * CYCLE_YEARS;
  const sign = year < 0 ? "-" : year > 9999 ? "+" : "";
  return sign + String(Math.abs(year)).padStart(4, "0") + text.slice(4, 10);
}

export function parseDate(text: string): number | undefined {
  const match = DATE.exec(text);
  if (match === null) return undefined;
  const year = Number(match[1]);
  const month = Number(match[2]) - 1;
  const cycles = Math.floor((year - 1970) / CYCLE_YEARS);
  const date = new Date(Date.UTC(year - cycles * CYCLE_YEARS, month, Number(match[3])));
  // A day that does not exist rolls over into another month.
  if (date.getUTCMonth() !== month) return undefined;
  return date.getTime() / DAY_MILLIS + cycles * CYCLE_DAYS;
}
