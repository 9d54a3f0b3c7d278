export type DecimalLike = Decimal | bigint | number | string;

// Three digits of exponent cover every double, and keep a hostile text from filling the memory.
const NUMBER = /^([+-]?)(?=\.?\d)(\d*)(?:\.(\d*))?(?:e([+-]?\d{1,3}))?$/i;

/** An exact, immutable decimal number: `unscaled` divided by ten to the power of `scale`. */
export class Decimal {
  constructor(readonly unscaled: bigint, readonly scale: number) {}

  /** A number counts as the digits that it prints as, so `0.1` is one tenth. */
  static from(value: DecimalLike): Decimal {
    const decimal = Decimal.tryFrom(value);
    if (decimal === undefined) throw new TypeError(`\`${value}\` is not a decimal number`);
    return decimal;
  }

  static tryFrom(value: unknown): Decimal | undefined {
    if (value instanceof Decimal) return value;
    if (typeof value === "bigint") return new Decimal(value, 0);
    if (typeof value !== "number" && typeof value !== "string") return undefined;
    const match = NUMBER.exec(String(value));
    if (match === null) return undefined;
    const [, sign, whole, fraction = "", exponent = "0"] = match;
    const unscaled = BigInt(sign + whole + fraction);
    const scale = fraction.length - Number(exponent);
    return scale < 0 ? new Decimal(unscaled * tenTo(-scale), 0) : new Decimal(unscaled, scale);
  }

  plus(other: DecimalLike): Decimal {
    const that = Decimal.from(other);
    const scale = Math.max(this.scale, that.scale);
    return new Decimal(this.round(scale).unscaled + that.round(scale).unscaled, scale);
  }

  minus(other: DecimalLike): Decimal {
    const { unscaled, scale } = Decimal.from(other);
    return this.plus(new Decimal(-unscaled, scale));
  }

  times(other: DecimalLike): Decimal {
    const { unscaled, scale } = Decimal.from(other);
    return new Decimal(this.unscaled * unscaled, this.scale + scale);
  }

  /** The quotient with `scale` digits after the point. Halves round away from zero. */
  dividedBy(other: DecimalLike, scale: number): Decimal {
    const that = Decimal.from(other);
    const dividend = this.unscaled * tenTo(that.scale + scale);
    return new Decimal(roundedQuotient(dividend, that.unscaled * tenTo(this.scale)), scale);
  }

  /** The number with `scale` digits after the point. Halves round away from zero. */
  round(scale: number): Decimal {
    if (scale === this.scale) return this;
    if (scale < this.scale) return this.dividedBy(1n, scale);
    return new Decimal(this.unscaled * tenTo(scale - this.scale), scale);
  }

  /** -1, 0 or 1, as this is less than, equal to or greater than `other`. */
  compare(other: DecimalLike): number {
    return Math.sign(Number(this.minus(other).unscaled));
  }

  /** The nearest double. */
  toNumber(): number {
    return Number(this.toString());
  }

  toString(): string {
    const digits = magnitude(this.unscaled).toString().padStart(this.scale + 1, "0");
    const point = digits.length - this.scale;
    const fraction = this.scale > 0 ? `.${digits.slice(point)}` : "";
    return (this.unscaled < 0n ? "-" : "") + digits.slice(0, point) + fraction;
  }

  toJSON(): string {
    return this.toString();
  }

  /** Operators would lose digits in silence, so they fail. */
  valueOf(): never {
    throw new TypeError(
      "operators do not work on a Decimal. Use plus, minus, times, dividedBy, compare or toNumber",
    );
  }
}

export function tenTo(exponent: number): bigint {
  return 10n ** BigInt(exponent);
}

function magnitude(value: bigint): bigint {
  return value < 0n ? -value : value;
}

function roundedQuotient(dividend: bigint, divisor: bigint): bigint {
  const rounded = (2n * magnitude(dividend) + magnitude(divisor)) / (2n * magnitude(divisor));
  return dividend < 0n === divisor < 0n ? rounded : -rounded;
}
