// The conformance plugin. ../README.md says what each act does.

import { type Batch, type Row, type RowResult, batches, log, readText, reject } from "alluvium";

const acts: Record<string, (batch: Batch) => Batch> = {
  pass: (batch) => batch,
  copy_columns: (batch) =>
    batch.names.reduce((copy, name) => copy.set(name, batch.get(name), batch.typeOf(name)), batch),
  copy_rows: (batch) => batch.mapRows(assignBack),
  filter: (batch) => batch.filter(batch.get("id").map((id) => id !== null && !isOdd(id))),
  slice: (batch) => batch.take([...Array(batch.length).keys()].slice(1, -1).reverse()),
  explode: (batch) => batch.explode("tags"),
  reject: (batch) => batch.reject(batch.get("id").map((id) => id !== null && isOdd(id) && `id ${id} is odd`)),
  reshape: (batch) => batch.drop("tags").rename("name", "title"),
  rows: (batch) => batch.mapRows({ types: { copy: "int" } }, byRemainder),
  compute: (batch) =>
    batch.mapRows({ types: { less: "long", price_twice: "decimal(38,2)", later: "timestamp" } }, compute),
  overflow: (batch) => batch.mapRows({ types: { small: "byte" } }, (row) => ({ ...row, small: BigInt(row.id) * 100n })),
  file(batch) {
    log.info("reading greeting.txt");
    return batch.set("greeting", Array(batch.length).fill(readText("greeting.txt")), "string");
  },
  fail: (batch) => batch.mapRows(failAtTwo),
};

export default batches({ setup: chooseAct }, (batch, act) => act(batch));

function chooseAct({ act }: { act: string }): (batch: Batch) => Batch {
  if (!Object.hasOwn(acts, act)) throw new Error(`unknown act \`${act}\``);
  return acts[act];
}

function isOdd(id: bigint | number): boolean {
  return BigInt(id) % 2n !== 0n;
}

function assignBack(row: Row): Row {
  for (const [name, value] of Object.entries(row)) row[name] = value;
  return row;
}

function byRemainder(row: Row): RowResult {
  switch (BigInt.asUintN(2, BigInt(row.id))) {
    case 0n:
      return null;
    case 1n:
      return reject(`id ${row.id} is refused`);
    case 2n:
      return [0, 1].map((copy) => ({ ...row, copy }));
    default:
      row.name = row.name?.toUpperCase();
      return row;
  }
}

function compute(row: Row): Row {
  row.less = row.big === null ? null : row.big - 1n;
  row.price_twice = row.price?.times(2);
  row.later = row.at?.plusMicros(1);
  return row;
}

function failAtTwo(row: Row): Row {
  if (Number(row.id) === 2) throw new Error(`boom at id ${row.id}`);
  return row;
}
