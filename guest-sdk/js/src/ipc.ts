// Reads and writes an Arrow IPC stream of one record batch. No value is decoded.

// eslint-disable-next-line @typescript-eslint/triple-slash-reference -- a plugin's tsconfig lacks it
/// <reference path="./flechette.d.ts" />
import { type FieldNode, type Region, decodeIPCStream } from "@uwdata/flechette/src/decode/decode-ipc.js";
import { encodeIPC } from "@uwdata/flechette/src/encode/encode-ipc.js";
import { fromArrow, toArrow } from "./arrow-types.ts";
import { type DataType, childFields } from "./types.ts";
import { type Table, type Vector, bareVector, bytesOf, hasData, hasOffsets, viewOf } from "./vector.ts";

export function readIpc(bytes: Uint8Array): Table {
  const { schema, records } = decodeIPCStream(bytes);
  const { length, nodes, regions, body = new Uint8Array() } = records[0];
  let nextNode = 0;
  let nextRegion = 0;

  function buffer(): Uint8Array {
    const { offset, length } = regions[nextRegion++];
    // A fresh one, because an empty buffer's offset need not be aligned.
    return length === 0 ? new Uint8Array() : body.subarray(offset, offset + length);
  }

  function read(type: DataType): Vector {
    const node = nodes[nextNode++];
    const vector = bareVector(type, node.length);
    if (type.kind === "void") return vector;
    vector.nullCount = node.nullCount;
    vector.validity = buffer();
    if (hasOffsets(type)) vector.offsets = viewOf(Int32Array, buffer());
    if (hasData(type)) vector.data = buffer();
    vector.children = childFields(type).map((child) => read(child.type));
    return vector;
  }

  const columns = schema.fields.map(fromArrow).map(({ name, type }) => ({ name, vector: read(type) }));
  return { length, columns };
}

export function writeIpc({ length, columns }: Table): Uint8Array {
  const nodes: FieldNode[] = [];
  const regions: Region[] = [];
  const buffers: Uint8Array[] = [];
  let byteLength = 0;

  function add(buffer: Uint8Array): void {
    regions.push({ offset: byteLength, length: buffer.length });
    buffers.push(buffer);
    byteLength += (buffer.length + 7) & ~7;
  }

  function write(vector: Vector): void {
    nodes.push(vector);
    if (vector.type.kind === "void") return;
    add(vector.nullCount === 0 ? new Uint8Array() : vector.validity);
    if (hasOffsets(vector.type)) add(bytesOf(vector.length === 0 ? new Int32Array(1) : vector.offsets));
    if (hasData(vector.type)) add(vector.data);
    vector.children.forEach(write);
  }

  for (const { vector } of columns) write(vector);
  const fields = columns.map(({ name, vector }) => toArrow({ name, type: vector.type }));
  // flechette takes the row count from nodes[0], so an empty list must still answer for it.
  const counted = nodes.length > 0 ? nodes : { length: 0, 0: { length, nullCount: 0 } };
  return encodeIPC({ schema: { fields }, records: [{ nodes: counted, regions, buffers, byteLength }] }).finish();
}
