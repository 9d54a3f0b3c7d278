import assert from "node:assert/strict";
import { test } from "node:test";
import { Decimal, Timestamp, batches, rows } from "alluvium";
import { run } from "alluvium/testing";

const NINES = "9".repeat(38);
const EXTREMES = {
  "void": [],
  "boolean": [true, false],
  "byte": [-128, 127],
  "short": [-32768, 32767],
  "int": [-(2 ** 31), 2 ** 31 - 1],
  "long": [-(2n ** 63n), 2n ** 63n - 1n],
  "float": [NaN, -0, Infinity, Math.fround(0.1)],
  "double": [NaN, -0, Number.MIN_VALUE, Number.MAX_VALUE],
  "decimal(38,0)": [Decimal.from(NINES), Decimal.from(`-${NINES}`)],
  "decimal(4,2)": [Decimal.from("-0.01")],
  "string": ["\ufeffbom", "", "ascii", "é😀\0"],
  "binary": [new Uint8Array(), Uint8Array.of(0, 255)],
  "date": ["0001-01-01", "1969-12-31", "2024-02-29", "-5877641-06-23", "+5881580-07-11"],
  "timestamp": [new Timestamp(-(2n ** 63n)), new Timestamp(2n ** 63n - 1n)],
  "timestamp_ntz": [new Timestamp(-1n)],
  "array<void>": [[], [null]],
  "array<array<string>>": [[["a", null], null, []], [["b"]]],
  "map<string,struct<n:long>>": [new Map(), new Map([["a", { n: 1n }], ["b", null]])],
  "struct<`a b`:array<int>,__proto__:string>": [{ "a b": [1], ["__proto__"]: "x" }],
};

for (const [type, values] of Object.entries(EXTREMES)) {
  test(`${type} stays exact when it is passed, rebuilt, spread or reordered`, () => {
    const input = { types: { v: type }, rows: [...values, null, ...values].map((v) => ({ v })) };
    const rebuild = batches((batch) => batch.set("v", batch.get("v")));
    for (const plugin of [batches((batch) => batch), rebuild, rows((row) => ({ ...row }))]) {
      const output = run(plugin, input);
      assert.deepEqual({ types: output.types, rows: output.rows }, input);
      assert.deepEqual(run(plugin, { ...input, rows: [] }).types, input.types);
    }
    const reverse = batches((batch) => batch.take([...input.rows.keys()].reverse()));
    assert.deepEqual(run(reverse, input).rows, input.rows.toReversed());
  });
}

function store(type, value) {
  return run(rows({ types: { v: type } }, () => ({ v: value })), { types: {}, rows: [{}] });
}

for (const [type, value, reason] of [
  ["byte", 128, "`v`: 128 does not fit byte"],
  ["int", 1.5, "`v`: 1.5 does not fit int"],
  ["int", "1", '`v`: "1" does not fit int'],
  ["long", 2n ** 63n, "`v`: 9223372036854775808 does not fit long"],
  ["long", 2 ** 53, "`v`: 9007199254740992 does not fit long"],
  ["float", 16777217, "`v`: 16777217 does not fit float"],
  ["double", 2n ** 53n + 1n, "`v`: 9007199254740993 does not fit double"],
  ["decimal(4,2)", 1.005, "`v`: 1.005 does not fit decimal(4,2)"],
  ["decimal(4,2)", -100, "`v`: -100 does not fit decimal(4,2)"],
  ["string", "\ud800", '`v`: "\\ud800" does not fit string'],
  ["date", "2023-02-29", '`v`: "2023-02-29" does not fit date'],
  ["date", "2023-02-01T00:00:01Z", '`v`: "2023-02-01T00:00:01Z" does not fit date'],
  ["timestamp", 5, "`v`: 5 does not fit timestamp"],
  ["timestamp", "2024-01-01T00:00:00.0000001", '`v`: "2024-01-01T00:00:00.0000001" does not fit timestamp'],
  ["timestamp_ntz", "2024-01-01T00:00Z", '`v`: "2024-01-01T00:00Z" does not fit timestamp_ntz'],
  ["struct<a:array<byte>>", { a: [300] }, "`v.a`: 300 does not fit byte"],
  ["struct<a:int>", { b: 1 }, "`v`: its type has no field `b`"],
  ["map<int,int>", new Map([[null, 1]]), "`v`: a map's key cannot be null"],
  ["map<long,int>", new Map([[1, 1], [1n, 2]]), "`v`: the key 1 stands twice"],
]) {
  test(`a row is rejected: ${reason}`, () => {
    const output = store(type, value);
    assert.deepEqual([output.rows, output.rejected], [[], [{ row: 0, reason }]]);
  });
}

for (const [type, value, stored] of [
  ["long", 7, 7n],
  ["int", 7n, 7],
  ["float", 0.1, Math.fround(0.1)],
  ["double", 2n ** 60n, 2 ** 60],
  ["decimal(4,2)", "1.500", Decimal.from("1.50")],
  ["date", new Date(0), "1970-01-01"],
  ["timestamp", "1970-01-01 01:00:00.5+01:00", new Timestamp(500_000n)],
  ["map<string,int>", { a: 1 }, new Map([["a", 1]])],
  ["struct<a:int,b:int>", { A: 1 }, { a: 1, b: null }],
]) {
  test(`${type} takes another form of the same value`, () => {
    assert.deepEqual(store(type, value).rows, [{ v: stored }]);
  });
}

test("decimal arithmetic is exact, and rounds only when asked", () => {
  assert.equal(`${Decimal.from(0.1).plus(0.2).minus("1e1").times(2n)}`, "-19.4");
  assert.equal(`${Decimal.from("-1.005").round(2)}`, "-1.01");
  assert.equal(`${Decimal.from(2).dividedBy("0.3", 3)}`, "6.667");
  assert.throws(() => Decimal.from(1) * 2, /operators do not work on a Decimal/);
});

test("a time before 1970 keeps its microseconds as text", () => {
  assert.equal(`${new Timestamp(-1n)}`, "1969-12-31T23:59:59.999999Z");
});

test("a wrong type name fails before the first batch", () => {
  for (const type of ["text", "array<int", "int x", "decimal(39,0)", "struct<a:int,A:int>"]) {
    assert.throws(() => rows({ types: { v: type } }, (row) => row).configure({}), /is not a type/);
  }
});
