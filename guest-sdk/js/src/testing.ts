// The module `alluvium/testing`: runs a plugin natively, through the same IPC as the host does.

import { Batch } from "./batch.ts";
import { encode } from "./encode.ts";
import { type Frame, withoutRejectedRows } from "./frame.ts";
import { connect } from "./host.ts";
import { readIpc, writeIpc } from "./ipc.ts";
import { parseType } from "./parse-type.ts";
import type { Plugin } from "./plugin.ts";
import type { Row } from "./row.ts";
import { indexOfName } from "./types.ts";
import type { Column } from "./vector.ts";

export interface Input {
  /** The Spark SQL type of each input column. */
  types: Record<string, string>;
  rows: Row[];
  config?: unknown;
  files?: Record<string, string | Uint8Array>;
}

export interface Output {
  types: Record<string, string>;
  rows: Row[];
  /** For each row, the index of its input row. */
  origin: number[];
  rejected: { row: number; reason: string }[];
  /** What went to `log`. */
  log: string[];
}

/** Like the host, it sends only the columns that the plugin asks for. It does not join the others back on. */
export function run(plugin: Plugin, { types, rows, config = {}, files = {} }: Input): Output {
  const log: string[] = [];
  connect({ log: (_, message) => log.push(message), readFile: (name) => bytesOf(files, name) });
  const configured = plugin.configure(config);
  const asked = configured.columns?.map((name) => ({ name }));
  const columns = columnsOf(types, rows).filter(({ name }) => !asked || indexOfName(asked, name) >= 0);
  const frame = configured.apply(writeIpc({ length: rows.length, columns }));
  return { ...outputOf(withoutRejectedRows({ ...frame, ...readIpc(writeIpc(frame)) })), log };
}

function columnsOf(types: Input["types"], rows: Row[]): Column[] {
  const untyped = rows.flatMap(Object.keys).find((name) => !Object.hasOwn(types, name));
  if (untyped) throw new Error(`the input column \`${untyped}\` is missing from \`types\``);
  return Object.entries(types).map(([name, type]) => {
    const vector = encode({ name, type: parseType(type) }, rows.map((row) => row[name]), (row, reason) => {
      throw new Error(`input row ${row}: ${reason}`);
    });
    return { name, vector };
  });
}

function outputOf(frame: Frame): Omit<Output, "log"> {
  const batch = new Batch(frame);
  const { names, length } = batch;
  const columns = names.map((name) => batch.get(name));
  return {
    types: Object.fromEntries(names.map((name) => [name, batch.typeOf(name)])),
    rows: Array.from({ length }, (_, row) => Object.fromEntries(names.map((name, at) => [name, columns[at][row]]))),
    origin: Array.from({ length }, (_, row) => frame.origin?.[row] ?? row),
    rejected: Array.from(frame.rejected, ([row, reason]) => ({ row, reason })).sort((a, b) => a.row - b.row),
  };
}

function bytesOf(files: NonNullable<Input["files"]>, name: string): Uint8Array {
  if (!Object.hasOwn(files, name)) throw new Error(`no file \`${name}\` is granted. Add it to \`files\``);
  const content = files[name];
  return typeof content === "string" ? new TextEncoder().encode(content) : content;
}
