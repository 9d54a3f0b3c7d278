// The types that Delta stores, and their Spark SQL names.

export type SimpleKind =
  | "void" | "boolean" | "byte" | "short" | "int" | "long" | "float" | "double"
  | "string" | "binary" | "date" | "timestamp" | "timestamp_ntz";

export type DataType =
  | { kind: SimpleKind }
  | { kind: "decimal"; precision: number; scale: number }
  | { kind: "array"; element: DataType }
  | { kind: "map"; key: DataType; value: DataType }
  | { kind: "struct"; fields: Field[] };

export interface Field {
  name: string;
  type: DataType;
}

/** A cell. Its type is known only when a batch arrives. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type Value = any;

export function typeName(type: DataType): string {
  switch (type.kind) {
    case "decimal":
      return `decimal(${type.precision},${type.scale})`;
    case "array":
      return `array<${typeName(type.element)}>`;
    case "map":
      return `map<${typeName(type.key)},${typeName(type.value)}>`;
    case "struct":
      return `struct<${type.fields.map((f) => `${quoted(f.name)}:${typeName(f.type)}`).join(",")}>`;
    default:
      return type.kind;
  }
}

/** The children as Arrow lays them out: a map is a list of structs. */
export function childFields(type: DataType): Field[] {
  switch (type.kind) {
    case "array":
      return [{ name: "element", type: type.element }];
    case "map": {
      const fields = [{ name: "key", type: type.key }, { name: "value", type: type.value }];
      return [{ name: "key_value", type: { kind: "struct", fields } }];
    }
    case "struct":
      return type.fields;
    default:
      return [];
  }
}

/** Whether a plugin can change such a value without assigning to its row. */
export function isMutable({ kind }: DataType): boolean {
  return kind === "binary" || kind === "array" || kind === "map" || kind === "struct";
}

/** Names match without regard to case, as they do in Delta. Gives -1 if none does. */
export function indexOfName(fields: readonly { name: string }[], name: string): number {
  const wanted = name.toLowerCase();
  return fields.findIndex((field) => field.name.toLowerCase() === wanted);
}

function quoted(name: string): string {
  return /^\w+$/.test(name) ? name : `\`${name.replaceAll("`", "``")}\``;
}
