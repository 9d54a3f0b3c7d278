package alluvium

import "testing"

func TestOriginsFollowAFilterAnExplodeAndARejection(t *testing.T) {
	batch := NewBatch("n array<long>", []any{[]int{1}}, []any{[]int{2, 3}}, []any{nil}, []any{[]int{4, 5}})
	batch.Filter(func(row int) bool { return row > 0 })
	must(t, batch.Explode("N"))
	batch.Reject(2, "first")
	batch.Reject(3, "second")
	expect(t, batch.origins, []int{1, 1, 3, 3})
	expect(t, batch.Records(), [][]any{{2}, {3}})
	expect(t, batch.Rejected(), map[int]string{3: "first"})
}

func TestABatchWithoutColumnsKeepsItsRows(t *testing.T) {
	batch := NewBatch("id long", []any{1}, []any{2})
	must(t, batch.Drop("ID"))
	expect(t, throughIPC(t, batch).Len(), 2)
	expect(t, throughIPC(t, NewBatch("")).Len(), 0)
}

func TestMistakesWithColumnsSayWhatIsWrong(t *testing.T) {
	batch := NewBatch("id long, name string", []any{1, "a"})
	expect(t, batch.Drop("di"), "there is no column `di` (the batch has: [id, name]). Check the name and the grant, "+
		"or declare the column in `source.types` if it comes later")
	expect(t, batch.Rename("id", "NAME"), "cannot rename `id`: there is a column `NAME` already. Drop it first")
	expect(t, batch.Explode("id"), "column `id` is long, not an array")
	expect(t, batch.Take([]int{1}), "there is no row 1 in a batch of 1 rows")
	expect(t, batch.Set("x", "int", []int{1, 2}), "column `x`: it has 2 values, but the batch has 1 rows")
	expect(t, batch.Set("x", "int", 1), "column `x`: the values must be a slice, not int")
	for sqlType, problem := range map[string]string{
		"text":                "`text` is no Spark SQL type that Delta stores",
		"array<int":           "expected `>` at \"\"",
		"int,":                `"," is left over`,
		"decimal(39)":         "a decimal has 1 to 38 digits, and a scale from 0 up to that number",
		"struct<a:int,A:int>": "`A` is there twice",
		"struct<`a:int>":      "a backtick is not closed",
	} {
		expect(t, batch.Set("x", sqlType, []int{1}), "column `x`: cannot read the type \""+sqlType+"\": "+problem)
	}
}
