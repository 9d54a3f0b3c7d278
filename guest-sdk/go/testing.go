package alluvium

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"alluvium/internal/cell"
	"alluvium/internal/sqltype"
)

// NewBatch makes the input of a test from columns such as "id long, name string", and rows of
// values in that order. It panics if they do not fit.
func NewBatch(columns string, rows ...[]any) *Batch {
	fields, err := sqltype.ParseColumns(columns)
	if err != nil {
		panic(err)
	}
	if slices.ContainsFunc(rows, func(row []any) bool { return len(row) != len(fields) }) {
		panic(errors.New("each row needs one value for each of the columns " + columns))
	}
	batch := &Batch{fields: fields, length: len(rows)}
	for column, field := range fields {
		builder := cell.NewBuilder(field.Type, len(rows))
		for index, row := range rows {
			value, misfit := cell.Fit(field, row[column])
			if misfit != nil {
				panic(fmt.Errorf("row %d: %w", index, misfit))
			}
			cell.Append(builder, field.Type, value)
		}
		batch.columns = append(batch.columns, builder.NewArray())
	}
	return batch
}

// Records decodes the rows that are not rejected, with their values in the order of [Batch.Names].
func (b *Batch) Records() [][]any {
	var records [][]any
	for row := range b.length {
		if b.isRejected(row) {
			continue
		}
		record := make([]any, len(b.columns))
		for i, column := range b.columns {
			record[i] = cell.Read(column, row)
		}
		records = append(records, record)
	}
	return records
}

// Rejected holds the reason for each rejected input row.
func (b *Batch) Rejected() map[int]string { return maps.Clone(b.rejected) }
