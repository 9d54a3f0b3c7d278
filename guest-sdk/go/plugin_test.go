package alluvium

import (
	"errors"
	"fmt"
	"testing"
)

func rowPlugin(declare string, function func(*Row) (Rows, error)) Plugin[NoConfig] {
	return Plugin[NoConfig]{Declare: declare, Row: func(_ NoConfig, row *Row) (Rows, error) { return function(row) }}
}

func TestARowBecomesNoneOneManyOrARejection(t *testing.T) {
	batch := NewBatch("id long", []any{0}, []any{1}, []any{2}, []any{3}, []any{4})
	must(t, rowPlugin("n byte", func(row *Row) (Rows, error) {
		switch id, _ := row.Int("id"); id {
		case 0:
			return nil, nil
		case 1:
			return nil, fmt.Errorf("wrapped: %w", Reject("id %d", id))
		case 2, 3:
			second := row.Copy()
			second.Set("n", id*50)
			return Rows{row, second}, nil
		}
		return Rows{row}, nil
	}).Run("{}", batch))
	expect(t, batch.Records(), [][]any{{2, nil}, {2, 100}, {4, nil}})
	expect(t, batch.Rejected(), map[int]string{1: "id 1", 3: "column `n` is byte, which cannot hold the long 150"})
}

func TestUntouchedColumnsAreNotRebuilt(t *testing.T) {
	batch := NewBatch("id long, other string", []any{1, "a"}, []any{2, "b"})
	other := batch.columns[1]
	must(t, rowPlugin("", func(row *Row) (Rows, error) {
		if id, _ := row.Int("id"); id == 1 {
			row.Set("id", 10)
		}
		return Rows{row}, nil
	}).Run("{}", batch))
	expect(t, batch.Records(), [][]any{{10, "a"}, {2, "b"}})
	expect(t, batch.columns[1] == other && batch.origins == nil, true)
}

func TestDeclaringAnExistingColumnConvertsItExactly(t *testing.T) {
	batch := NewBatch("id long, later void", []any{1, nil}, []any{300, nil})
	must(t, rowPlugin("ID byte, later date", func(row *Row) (Rows, error) { return Rows{row}, nil }).Run("{}", batch))
	expect(t, []any{batch.columns[0].DataType(), batch.columns[1].DataType()}, "[int8 date32]")
	expect(t, batch.Rejected(), map[int]string{1: "column `id` is byte, which cannot hold the long 300"})
}

func TestMistakesInARowFunctionFailTheBatch(t *testing.T) {
	for message, misuse := range map[string]func(*Row){
		"panic: boom": func(*Row) { panic("boom") },
		"column `x` is new, so its type must be declared, as in Declare: \"x string\"": func(row *Row) {
			row.Set("x", "a")
		},
		"column `none` has held only nulls so far, so it has no type to store a value with. Declare one": func(row *Row) {
			row.Set("none", 1)
		},
		"column `id` is long, so its values are int64, not string. Read it as that, or fix its type in `source.types`": func(row *Row) {
			row.String("id")
		},
	} {
		plugin := rowPlugin("", func(row *Row) (Rows, error) { misuse(row); return Rows{row}, nil })
		expect(t, plugin.Run("{}", NewBatch("id long, none void", []any{1, nil})), message)
	}
	failing := rowPlugin("", func(*Row) (Rows, error) { return nil, errors.New("no") })
	expect(t, failing.Run("{}", NewBatch("", []any{})), "no")
}

func TestColumnsFollowTheConfigAndIncludeTheDeclared(t *testing.T) {
	type config struct{ Column string }
	running := instance[config]{plugin: Plugin[config]{
		ColumnsFor: func(c config) []string { return []string{c.Column} },
		Declare:    "URL string, host string",
		Row:        func(config, *Row) (Rows, error) { return nil, nil },
	}}
	expect(t, running.describe().columns == nil, true)
	expect(t, running.configure(`{"colum": "url"}`), `the config does not fit alluvium.config: json: unknown field "colum"`)
	must(t, running.configure(`{"column": "url"}`))
	expect(t, running.describe().columns, []string{"url", "host"})
}
