package alluvium

import (
	"fmt"

	"alluvium/internal/cell"
	"alluvium/internal/sqltype"

	"github.com/apache/arrow-go/v18/arrow/array"
)

// Filter keeps the rows for which keep is true. The others count as filtered out.
func (b *Batch) Filter(keep func(row int) bool) {
	var kept []int
	for row := range b.length {
		if keep(row) {
			kept = append(kept, row)
		}
	}
	b.take(kept)
}

// Take picks rows by index, in any order and any number of times.
func (b *Batch) Take(rows []int) error {
	for _, row := range rows {
		if err := b.checkRow(row); err != nil {
			return err
		}
	}
	b.take(rows)
	return nil
}

// Explode makes a row of each element of an array column. A null or empty array makes none.
func (b *Batch) Explode(name string) error {
	column, err := b.Column(name)
	if err != nil {
		return err
	}
	if _, onlyNulls := column.(*array.Null); onlyNulls {
		return b.Take(nil)
	}
	list, ok := column.(*array.List)
	if !ok {
		return fmt.Errorf("column `%s` is %s, not an array", name, sqltype.Name(column.DataType()))
	}
	var parents, elements []int
	for row := range b.length {
		for at, end := list.ValueOffsets(row); at < end && list.IsValid(row); at++ {
			parents, elements = append(parents, row), append(elements, int(at))
		}
	}
	// Blanked first, or each array would be copied once for each of its elements.
	if err := b.SetColumn(name, array.NewNull(b.length)); err != nil {
		return err
	}
	b.take(parents)
	return b.SetColumn(name, cell.Take(list.ListValues(), elements))
}

// Reject sends the input row that this row came from to the rejects table; its first reason counts.
// The row stays in the batch until the plugin returns, so that row numbers do not shift in a loop.
func (b *Batch) Reject(row int, reason string) {
	if err := b.checkRow(row); err != nil {
		panic(mistake{err})
	}
	if b.rejected == nil {
		b.rejected = map[int]string{}
	}
	if !b.isRejected(row) {
		b.rejected[b.origin(row)] = reason
	}
}

func (b *Batch) isRejected(row int) bool {
	_, rejected := b.rejected[b.origin(row)]
	return rejected
}

func (b *Batch) origin(row int) int {
	if b.origins == nil {
		return row
	}
	return b.origins[row]
}

func (b *Batch) checkRow(row int) error {
	if row < 0 || row >= b.length {
		return fmt.Errorf("there is no row %d in a batch of %d rows", row, b.length)
	}
	return nil
}

func (b *Batch) take(rows []int) {
	unchanged := len(rows) == b.length
	origins := make([]int, len(rows))
	for i, row := range rows {
		origins[i] = b.origin(row)
		unchanged = unchanged && row == i
	}
	if unchanged {
		return
	}
	for i, column := range b.columns {
		b.columns[i] = cell.Take(column, rows)
	}
	b.origins, b.length = origins, len(rows)
}
