// Columns, with the input row that each row came from and the input rows rejected so far.

import { type Indices, isEveryRow, take } from "./take.ts";
import { indexOfName } from "./types.ts";
import type { Column, Table, Vector } from "./vector.ts";

export interface Frame extends Table {
  /** Absent while row n is input row n. */
  origin?: Uint32Array;
  /** Reasons by input row. Rows that stem from these may remain; the host drops them. */
  rejected: ReadonlyMap<number, string>;
}

export function withColumn(frame: Frame, name: string, vector: Vector): Frame {
  const index = indexOfName(frame.columns, name);
  const columns =
    index < 0
      ? [...frame.columns, { name, vector }]
      : frame.columns.with(index, { name: frame.columns[index].name, vector });
  return { ...frame, columns };
}

export function withRows(frame: Frame, rows: Indices): Frame {
  if (isEveryRow(rows, frame.length)) return frame;
  const before = frame.origin;
  const origin = new Uint32Array(rows);
  if (before) for (let i = 0; i < origin.length; i++) origin[i] = before[origin[i]];
  const columns = frame.columns.map(({ name, vector }): Column => ({ name, vector: take(vector, rows) }));
  return { length: rows.length, columns, origin, rejected: frame.rejected };
}

/** Takes reasons by the frame's own rows, and leaves the rows in. An input row keeps its first reason. */
export function withRejections(frame: Frame, reasons: ReadonlyMap<number, string>): Frame {
  if (reasons.size === 0) return frame;
  const rejected = new Map(frame.rejected);
  for (const [row, reason] of reasons) {
    const input = frame.origin?.[row] ?? row;
    if (!rejected.has(input)) rejected.set(input, reason);
  }
  return { ...frame, rejected };
}

export function withoutRejectedRows(frame: Frame): Frame {
  const { length, origin, rejected } = frame;
  if (rejected.size === 0) return frame;
  const kept = [];
  for (let row = 0; row < length; row++) if (!rejected.has(origin?.[row] ?? row)) kept.push(row);
  return withRows(frame, kept);
}
