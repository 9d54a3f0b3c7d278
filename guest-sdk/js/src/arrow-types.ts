// Between our types and those of an Arrow schema.

import type { ArrowField, ArrowType } from "@uwdata/flechette/src/decode/decode-ipc.js";
import { type DataType, type Field, type SimpleKind, childFields } from "./types.ts";

// The members of `Type` in Arrow's Schema.fbs.
const ID = {
  null: 1, int: 2, float: 3, binary: 4, utf8: 5, bool: 6, decimal: 7, date: 8, timestamp: 10,
  array: 12, struct: 13, map: 17,
};
const DAYS = 0;
const MICROSECONDS = 2;
const SIMPLE: Record<SimpleKind, ArrowType> = {
  void: { typeId: ID.null },
  boolean: { typeId: ID.bool },
  byte: { typeId: ID.int, bitWidth: 8, signed: true },
  short: { typeId: ID.int, bitWidth: 16, signed: true },
  int: { typeId: ID.int, bitWidth: 32, signed: true },
  long: { typeId: ID.int, bitWidth: 64, signed: true },
  float: { typeId: ID.float, precision: 1 },
  double: { typeId: ID.float, precision: 2 },
  string: { typeId: ID.utf8 },
  binary: { typeId: ID.binary },
  date: { typeId: ID.date, unit: DAYS },
  timestamp: { typeId: ID.timestamp, unit: MICROSECONDS, timezone: "UTC" },
  timestamp_ntz: { typeId: ID.timestamp, unit: MICROSECONDS, timezone: null },
};

export function fromArrow({ name, type }: ArrowField): Field {
  const children = (type.children ?? []).map(fromArrow);
  switch (type.typeId) {
    case ID.decimal:
      return { name, type: { kind: "decimal", precision: type.precision!, scale: type.scale! } };
    case ID.array:
      return { name, type: { kind: "array", element: children[0].type } };
    case ID.struct:
      return { name, type: { kind: "struct", fields: children } };
    case ID.map: {
      const [key, value] = childFields(children[0].type);
      return { name, type: { kind: "map", key: key.type, value: value.type } };
    }
  }
  const kind = (Object.keys(SIMPLE) as SimpleKind[]).find((kind) => isSame(SIMPLE[kind], type));
  if (kind === undefined) throw new Error(`\`${name}\` has an Arrow type that Delta does not store`);
  return { name, type: { kind } };
}

export function toArrow({ name, type }: Field): ArrowField {
  return { name, nullable: true, type: arrowType(type) };
}

function arrowType(type: DataType): ArrowType {
  const children = childFields(type).map(toArrow);
  switch (type.kind) {
    case "decimal":
      return { typeId: ID.decimal, precision: type.precision, scale: type.scale, bitWidth: 128 };
    case "array":
    case "struct":
      return { typeId: ID[type.kind], children };
    case "map":
      // Arrow forbids nullable entries and keys.
      children[0].nullable = children[0].type.children![0].nullable = false;
      return { typeId: ID.map, keysSorted: false, children };
    default:
      return SIMPLE[type.kind];
  }
}

function isSame(a: ArrowType, b: ArrowType): boolean {
  const traits = ["typeId", "bitWidth", "signed", "precision", "unit"] as const;
  return traits.every((trait) => a[trait] === b[trait]) && !a.timezone === !b.timezone;
}
