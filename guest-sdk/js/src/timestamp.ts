import { formatDate, parseDate } from "./calendar.ts";

export const DAY_MICROS = 86_400_000_000n;
const DATE = /([+-]?\d+-\d\d-\d\d)/;
const TIME = /([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d)(?:\.(\d{1,6})0*)?)?/;
const ZONE = /Z|([+-])([01]\d|2[0-3])(?::?([0-5]\d))?/;
const ISO_8601 = new RegExp(`^${DATE.source}(?:[T ]${TIME.source}(?:${ZONE.source})?)?$`);

/** An immutable time, in microseconds since 1970. A `timestamp_ntz` reads as if it were in UTC. */
export class Timestamp {
  constructor(readonly micros: bigint) {}

  /** Text is ISO 8601, and in UTC if it has no zone. */
  static from(value: Timestamp | Date | string): Timestamp {
    const timestamp = Timestamp.tryFrom(value);
    if (timestamp === undefined) throw new TypeError(`\`${value}\` is not an ISO 8601 time`);
    return timestamp;
  }

  static tryFrom(value: unknown): Timestamp | undefined {
    if (value instanceof Timestamp) return value;
    if (typeof value === "string") return parse(value);
    if (!(value instanceof Date) || Number.isNaN(value.getTime())) return undefined;
    return new Timestamp(BigInt(value.getTime()) * 1000n);
  }

  plusMicros(micros: bigint | number): Timestamp {
    return new Timestamp(this.micros + BigInt(micros));
  }

  /** The day in UTC, as a `date` column holds it. */
  get day(): string {
    return formatDate(Number(floorDivide(this.micros, DAY_MICROS)));
  }

  /** Rounds down to the millisecond. */
  toDate(): Date {
    return new Date(Number(floorDivide(this.micros, 1000n)));
  }

  toString(): string {
    const micros = Number(this.micros - floorDivide(this.micros, DAY_MICROS) * DAY_MICROS);
    const time = new Date(Math.floor(micros / 1000)).toISOString().slice(10, 23);
    return `${this.day}${time}${String(micros % 1000).padStart(3, "0")}Z`;
  }

  toJSON(): string {
    return this.toString();
  }

  /** Operators would mix up microseconds and the milliseconds of a `Date`, so they fail. */
  valueOf(): never {
    throw new TypeError("operators do not work on a Timestamp. Use micros, plusMicros or toDate");
  }
}

function parse(text: string): Timestamp | undefined {
  const match = ISO_8601.exec(text);
  if (match === null) return undefined;
  const [, date, hour = 0, minute = 0, second = 0, fraction = "", sign, zoneHour = 0, zoneMinute = 0] =
    match;
  const days = parseDate(date);
  if (days === undefined) return undefined;
  const zone = (sign === "-" ? -1 : 1) * (+zoneHour * 60 + +zoneMinute);
  const seconds = (+hour * 60 + +minute - zone) * 60 + +second;
  return new Timestamp(BigInt(days) * DAY_MICROS + BigInt(seconds * 1e6 + +fraction.padEnd(6, "0")));
}

function floorDivide(dividend: bigint, divisor: bigint): bigint {
  return dividend / divisor - (dividend % divisor < 0n ? 1n : 0n);
}
