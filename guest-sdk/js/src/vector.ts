// A column as Arrow's buffers, before any value is decoded.

import type { DataType } from "./types.ts";

/** Never changed once it is built. A buffer that the type does not use is empty. */
export interface Vector {
  type: DataType;
  length: number;
  nullCount: number;
  /** Means nothing if `nullCount` is 0. */
  validity: Uint8Array;
  offsets: Int32Array;
  data: Uint8Array;
  children: Vector[];
}

export interface Column {
  name: string;
  vector: Vector;
}

export interface Table {
  length: number;
  columns: readonly Column[];
}

export const NUMBER_ARRAYS = {
  byte: Int8Array,
  short: Int16Array,
  int: Int32Array,
  date: Int32Array,
  float: Float32Array,
  double: Float64Array,
};

/** A vector without buffers, to be filled in. Only a `void` one is whole as it is. */
export function bareVector(type: DataType, length: number): Vector {
  const nullCount = type.kind === "void" ? length : 0;
  const none = new Uint8Array();
  return { type, length, nullCount, validity: none, offsets: new Int32Array(), data: none, children: [] };
}

export function hasOffsets({ kind }: DataType): boolean {
  return kind === "string" || kind === "binary" || kind === "array" || kind === "map";
}

export function hasData({ kind }: DataType): boolean {
  return kind !== "void" && kind !== "array" && kind !== "map" && kind !== "struct";
}

export function isValid({ nullCount, validity }: Vector, row: number): boolean {
  return nullCount === 0 || (validity[row >> 3] & (1 << (row & 7))) !== 0;
}

export function bytesOf({ buffer, byteOffset, byteLength }: ArrayBufferView): Uint8Array {
  return new Uint8Array(buffer, byteOffset, byteLength);
}

export interface ViewConstructor<View> {
  new (buffer: ArrayBufferLike, byteOffset: number, length: number): View;
  BYTES_PER_ELEMENT: number;
}

export function viewOf<View>(View: ViewConstructor<View>, bytes: Uint8Array): View {
  return new View(bytes.buffer, bytes.byteOffset, Math.floor(bytes.length / View.BYTES_PER_ELEMENT));
}
