// Picks rows by copying their bytes, without decoding them.

import { type Vector, type ViewConstructor, bareVector, bytesOf, isValid, viewOf } from "./vector.ts";

export type Indices = ArrayLike<number>;

export function take(source: Vector, rows: Indices): Vector {
  const vector = bareVector(source.type, rows.length);
  if (source.type.kind === "void") return vector;
  if (source.nullCount > 0) {
    [vector.validity, vector.nullCount] = takeBits(source.validity, rows);
  }
  switch (source.type.kind) {
    case "boolean":
      [vector.data] = takeBits(source.data, rows);
      break;
    case "byte":
      vector.data = takeWords(Int8Array, 1, source.data, rows);
      break;
    case "short":
      vector.data = takeWords(Int16Array, 1, source.data, rows);
      break;
    case "int":
    case "date":
    case "float":
      vector.data = takeWords(Int32Array, 1, source.data, rows);
      break;
    case "long":
    case "double":
    case "timestamp":
    case "timestamp_ntz":
      vector.data = takeWords(Int32Array, 2, source.data, rows);
      break;
    case "decimal":
      vector.data = takeWords(Int32Array, 4, source.data, rows);
      break;
    case "string":
    case "binary":
      vector.offsets = takeOffsets(source.offsets, rows);
      vector.data = takeBytes(source, rows, vector.offsets);
      break;
    case "array":
    case "map":
      vector.offsets = takeOffsets(source.offsets, rows);
      vector.children = [take(source.children[0], elementsOf(source.offsets, rows))];
      break;
    case "struct":
      vector.children = source.children.map((child) => take(child, rows));
  }
  return vector;
}

/** The elements of a list column, and for each the row that holds it. */
export function flatten(list: Vector): { elements: Vector; parents: number[] } {
  const [parents, elements]: number[][] = [[], []];
  for (let row = 0; row < list.length; row++) {
    if (!isValid(list, row)) continue;
    for (let at = list.offsets[row]; at < list.offsets[row + 1]; at++) {
      parents.push(row);
      elements.push(at);
    }
  }
  return { elements: take(list.children[0], elements), parents };
}

export function isEveryRow(rows: Indices, length: number): boolean {
  if (rows.length !== length) return false;
  for (let i = 0; i < length; i++) if (rows[i] !== i) return false;
  return true;
}

function takeBits(source: Uint8Array, rows: Indices): [bits: Uint8Array, zeros: number] {
  const { length } = rows;
  const bits = new Uint8Array((length + 7) >> 3);
  let zeros = 0;
  for (let i = 0; i < length; i++) {
    const row = rows[i];
    if (source[row >> 3] & (1 << (row & 7))) bits[i >> 3] |= 1 << (i & 7);
    else zeros++;
  }
  return [bits, zeros];
}

function takeWords(
  View: ViewConstructor<Int8Array | Int16Array | Int32Array>,
  wordsPerRow: number,
  data: Uint8Array,
  rows: Indices,
): Uint8Array {
  const { length } = rows;
  const source = viewOf(View, data);
  const words = viewOf(View, new Uint8Array(length * wordsPerRow * View.BYTES_PER_ELEMENT));
  for (let word = 0; word < wordsPerRow; word++) {
    for (let i = 0; i < length; i++) words[i * wordsPerRow + word] = source[rows[i] * wordsPerRow + word];
  }
  return bytesOf(words);
}

function takeOffsets(source: Int32Array, rows: Indices): Int32Array {
  const { length } = rows;
  const offsets = new Int32Array(length + 1);
  for (let i = 0, end = 0; i < length; i++) offsets[i + 1] = end += source[rows[i] + 1] - source[rows[i]];
  return offsets;
}

function takeBytes(source: Vector, rows: Indices, offsets: Int32Array): Uint8Array {
  const { length } = rows;
  const data = new Uint8Array(offsets[length]);
  // Neighbouring rows are copied in one go.
  for (let first = 0, last = 0; first < length; first = ++last) {
    while (last + 1 < length && rows[last + 1] === rows[last] + 1) last++;
    data.set(source.data.subarray(source.offsets[rows[first]], source.offsets[rows[last] + 1]), offsets[first]);
  }
  return data;
}

function elementsOf(offsets: Int32Array, rows: Indices): number[] {
  const elements = [];
  for (let i = 0; i < rows.length; i++) {
    for (let at = offsets[rows[i]], end = offsets[rows[i] + 1]; at < end; at++) elements.push(at);
  }
  return elements;
}
