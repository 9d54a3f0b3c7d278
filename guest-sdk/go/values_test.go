package alluvium

import (
	"fmt"
	"math"
	"math/big"
	"strings"
	"testing"
	"time"
)

func decimal(text string) *big.Rat {
	number, _ := new(big.Rat).SetString(text)
	return number
}

// Values are compared as text, since NaN is not equal to itself and a big.Rat has many forms.
func expect(t *testing.T, got, want any) {
	t.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		t.Errorf("\n got %v\nwant %v", got, want)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func throughIPC(t *testing.T, batch *Batch) *Batch {
	t.Helper()
	stream, err := encodeBatch(batch, 0)
	must(t, err)
	decoded, err := decodeBatch(stream)
	must(t, err)
	return decoded
}

func TestExtremeValuesSurviveTakeRowsAndIPC(t *testing.T) {
	nines := strings.Repeat("9", 36) + ".99"
	for sqlType, values := range map[string][2]any{
		"boolean":            {true, false},
		"byte":               {math.MinInt8, math.MaxInt8},
		"short":              {math.MinInt16, math.MaxInt16},
		"int":                {math.MinInt32, math.MaxInt32},
		"long":               {math.MinInt64, math.MaxInt64},
		"float":              {math.NaN(), math.MaxFloat32},
		"double":             {math.Copysign(0, -1), math.Inf(1)},
		"decimal(38,2)":      {decimal(nines), decimal("-" + nines)},
		"string":             {"", "é\x00😀"},
		"binary":             {[]byte{}, []byte{0, 255}},
		"date":               {time.Unix(math.MinInt32*86400, 0).UTC(), time.Unix(math.MaxInt32*86400, 0).UTC()},
		"timestamp":          {time.UnixMicro(math.MinInt64).UTC(), time.UnixMicro(math.MaxInt64).UTC()},
		"timestamp_ntz":      {time.UnixMicro(-1).UTC(), time.UnixMicro(1).UTC()},
		"void":               {nil, nil},
		"array<void>":        {[]any{}, []any{nil, nil}},
		"array<array<long>>": {[]any{nil, []any{}}, []any{[]any{1, nil}}},
		"map<binary,void>":   {[]MapEntry{}, []MapEntry{{Key: []byte{2}}, {Key: []byte{1}}}},
		"struct<`a ``b`:void,m:map<int,struct<x:int>>>": {
			map[string]any{"a `b": nil, "m": nil},
			map[string]any{"a `b": nil, "m": []MapEntry{{Key: 1, Value: map[string]any{"x": 2}}, {Key: 0}}},
		},
	} {
		t.Run(sqlType, func(t *testing.T) {
			batch := throughIPC(t, NewBatch("v "+sqlType, []any{values[0]}, []any{nil}, []any{values[1]}))
			must(t, batch.Take([]int{2, 1, 0}))
			must(t, batch.MapRows("", func(row *Row) (Rows, error) {
				row.Set("V", row.Get("v"))
				return Rows{row}, nil
			}))
			batch = throughIPC(t, batch)
			expect(t, batch.Records(), [][]any{{values[1]}, {nil}, {values[0]}})

			must(t, batch.Take(nil))
			name, err := throughIPC(t, batch).Type("v")
			must(t, err)
			expect(t, name, sqlType)
		})
	}
}

func TestAValueThatWouldChangeRejectsItsRow(t *testing.T) {
	noon := time.Date(2024, 1, 2, 12, 0, 0, 1, time.UTC)
	for _, misfit := range []struct {
		sqlType string
		value   any
		shown   string
	}{
		{"byte", 128, "the long 128"},
		{"long", uint64(1 << 63), "the number 9223372036854775808"},
		{"long", 1.5, "the double 1.5"},
		{"long", "1", `the string "1"`},
		{"float", 0.1, "the double 0.1"},
		{"double", 1<<53 + 1, "the long 9007199254740993"},
		{"decimal(4,2)", decimal("1.005"), "the decimal 1.005"},
		{"decimal(4,2)", decimal("1/3"), "the fraction 1/3"},
		{"decimal(4,2)", 100, "the long 100"},
		{"decimal(4,2)", math.NaN(), "the double NaN"},
		{"string", "\xff", `the string "\xff"`},
		{"date", noon, "the timestamp 2024-01-02T12:00:00.000000001Z"},
		{"timestamp", noon, "the timestamp 2024-01-02T12:00:00.000000001Z"},
		{"timestamp", time.Date(300000, 1, 1, 0, 0, 0, 0, time.UTC), "the timestamp 300000-01-01T00:00:00Z"},
	} {
		expect(t, reasonFor(t, misfit.sqlType, misfit.value), "column `v` is "+misfit.sqlType+", which cannot hold "+misfit.shown)
	}
}

func TestANestedMisfitNamesItsPlace(t *testing.T) {
	expect(t, reasonFor(t, "array<struct<a:byte>>", []map[string]int{{"A": 300}}),
		"column `v[0].a` is byte, which cannot hold the long 300")
	expect(t, reasonFor(t, "struct<a:int>", map[string]int{"b": 1}), "column `v` is struct<a:int>, which has no field `b`")
	expect(t, reasonFor(t, "map<int,int>", []MapEntry{{Value: 1}}), "column `v` is a map, which cannot hold a null key")
}

func reasonFor(t *testing.T, sqlType string, value any) string {
	t.Helper()
	batch := NewBatch("", []any{})
	must(t, batch.Set("v", sqlType, []any{value}))
	return batch.Rejected()[0]
}

func TestOtherGoTypesAreStoredWhenExact(t *testing.T) {
	midnight := time.Date(2024, 1, 2, 0, 0, 0, 0, time.FixedZone("", 3600))
	batch := NewBatch(
		"a int, b string, c date, d timestamp_ntz, e timestamp, f map<int,string>, g decimal(3,2)",
		[]any{new(2.0), (*string)(nil), midnight, midnight, midnight, map[int]string{10: "x", 9: "y"}, Round(decimal("1.005"), 2)},
	)
	wall := time.Date(2024, 1, 2, 0, 0, 0, 0, time.UTC)
	expect(t, batch.Records(), [][]any{{2, nil, wall, wall, midnight.UTC(), "[{9 y} {10 x}]", decimal("1.01")}})
}
