// A row as the plugin sees it: an object that decodes a column when it is first read.

import { decode } from "./decode.ts";
import { type DataType, type Value, indexOfName, isMutable } from "./types.ts";
import type { Vector } from "./vector.ts";

export type Row = Record<string, Value>;

/** Holds a column's place in a row, so that spreading and `Object.keys` need no traps. */
export const UNREAD = Symbol("not read yet");

/** One column during a pass over the rows. */
export class Slot {
  /** The input, once a row has read it. */
  values: Value[] | undefined;
  /** By output row, the values that differ from the input. */
  readonly changes: Value[] = [];
  /** The last output row that had this column. */
  seenIn = -1;

  constructor(readonly name: string, readonly type: DataType, readonly input?: Vector) {}

  read(): Value[] | undefined {
    return (this.values ??= this.input && decode(this.input));
  }

  forgetFrom(output: number): void {
    this.changes.length = Math.min(this.changes.length, output);
    this.seenIn = -1;
  }

  get mayHaveChanged(): boolean {
    if (this.changes.length > 0 || this.type !== this.input?.type) return true;
    return this.values !== undefined && isMutable(this.type);
  }
}

export class Slots {
  /** Each spelling that has been asked for; null if it names no column. */
  readonly bySpelling: Record<string | symbol, Slot | null | undefined> = Object.create(null);

  constructor(readonly all: Slot[]) {}

  find(key: string | symbol): Slot | null {
    const known = this.bySpelling[key];
    if (known !== undefined) return known;
    const index = typeof key === "string" ? indexOfName(this.all, key) : -1;
    return (this.bySpelling[key] = this.all[index] ?? null);
  }
}

/** The traps of one row's Proxy. They also make names match without regard to case. */
export class RowTraps implements ProxyHandler<Row> {
  /** The keys that were assigned, unless `reshaped`. */
  readonly assigned: string[] = [];
  /** Whether keys came or went in other ways, so that all must be looked at. */
  reshaped = false;

  constructor(private readonly slots: Slots, private readonly index: number) {}

  get(cells: Row, key: string): Value {
    const slot = this.slots.bySpelling[key] ?? this.slots.find(key);
    if (slot === null) return cells[key];
    const value = cells[slot.name];
    return value === UNREAD ? (slot.values ?? slot.read()!)[this.index] : value;
  }

  set(cells: Row, key: string, value: Value): boolean {
    const name = (this.slots.bySpelling[key] ?? this.slots.find(key))?.name ?? key;
    cells[name] = value;
    if (typeof name === "string") this.assigned.push(name);
    return true;
  }

  has(cells: Row, key: string): boolean {
    return (this.slots.find(key)?.name ?? key) in cells;
  }

  deleteProperty(cells: Row, key: string): boolean {
    this.reshaped = true;
    return Reflect.deleteProperty(cells, this.slots.find(key)?.name ?? key);
  }

  defineProperty(cells: Row, key: string, descriptor: PropertyDescriptor): boolean {
    this.reshaped = true;
    return Reflect.defineProperty(cells, this.slots.find(key)?.name ?? key, descriptor);
  }
}
