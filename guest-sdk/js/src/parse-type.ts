// Reads Spark SQL type names.

import { type DataType, type Field, type SimpleKind, indexOfName } from "./types.ts";

const MAX_DEPTH = 32;
const MAX_PRECISION = 38;
const SIMPLE_KINDS: readonly SimpleKind[] = [
  "void", "boolean", "byte", "short", "int", "long", "float", "double",
  "string", "binary", "date", "timestamp", "timestamp_ntz",
];
const ALIASES = new Map([
  ["bool", "boolean"], ["tinyint", "byte"], ["smallint", "short"], ["integer", "int"],
  ["bigint", "long"], ["real", "float"], ["dec", "decimal"], ["numeric", "decimal"],
  ["timestamp_ltz", "timestamp"],
]);

export function parseType(text: string): DataType {
  const parser = new Parser(text);
  const type = parser.type(0);
  parser.end();
  return type;
}

class Parser {
  private readonly tokens: string[];

  constructor(private readonly text: string) {
    this.tokens = String(text).match(/`(?:[^`]|``)*`|[^\s<>(),:`]+|\S/g) ?? [];
  }

  type(depth: number): DataType {
    if (depth > MAX_DEPTH) this.fail(`it nests deeper than ${MAX_DEPTH} levels`);
    const word = this.next().toLowerCase();
    const name = ALIASES.get(word) ?? word;
    if (name === "decimal") return this.decimal();
    if (name === "array" || name === "map" || name === "struct") {
      this.expect("<");
      const type = this.nested(name, depth + 1);
      this.expect(">");
      return type;
    }
    return { kind: SIMPLE_KINDS.find((kind) => kind === name) ?? this.fail(`\`${word}\` is unknown`) };
  }

  end(): void {
    if (this.tokens.length > 0) this.fail(`\`${this.tokens.join("")}\` is left over`);
  }

  private nested(kind: "array" | "map" | "struct", depth: number): DataType {
    if (kind === "array") return { kind, element: this.type(depth) };
    if (kind === "map") {
      const key = this.type(depth);
      this.expect(",");
      return { kind, key, value: this.type(depth) };
    }
    const fields: Field[] = [];
    while (this.tokens[0] !== ">") {
      if (fields.length > 0) this.expect(",");
      const token = this.next();
      const name = token.startsWith("`") ? token.slice(1, -1).replaceAll("``", "`") : token;
      if (indexOfName(fields, name) >= 0) this.fail(`the field \`${name}\` stands twice`);
      this.accept(":");
      fields.push({ name, type: this.type(depth) });
    }
    return { kind, fields };
  }

  private decimal(): DataType {
    if (!this.accept("(")) return { kind: "decimal", precision: 10, scale: 0 };
    const precision = Number(this.next());
    const scale = this.accept(",") ? Number(this.next()) : 0;
    this.expect(")");
    const whole = Number.isInteger(precision) && Number.isInteger(scale);
    if (!whole || precision < 1 || precision > MAX_PRECISION || scale < 0 || scale > precision) {
      this.fail(`the precision must be 1 to ${MAX_PRECISION}, and the scale 0 to the precision`);
    }
    return { kind: "decimal", precision, scale };
  }

  private next(): string {
    return this.tokens.shift() ?? this.fail("it ends too soon");
  }

  private accept(token: string): boolean {
    return this.tokens[0] === token && this.next() === token;
  }

  private expect(token: string): void {
    if (!this.accept(token)) this.fail(`\`${token}\` is missing`);
  }

  private fail(problem: string): never {
    throw new Error(
      `\`${this.text}\` is not a type: ${problem}. Types are boolean, byte, short, int, long, float, ` +
        "double, decimal(p,s), string, binary, date, timestamp, timestamp_ntz, array<T>, map<K,V> " +
        "and struct<name:T,…>",
    );
  }
}
