package alluvium

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"alluvium/internal/cell"
	"alluvium/internal/sqltype"

	"github.com/apache/arrow-go/v18/arrow"
)

// Batch is a set of Arrow columns that remembers which input row each of its rows came from.
// Column names match without regard to case. Its arrays need no Retain or Release.
type Batch struct {
	fields  []arrow.Field
	columns []arrow.Array
	length  int
	// origins is nil while row n is input row n.
	origins []int
	// rejected holds the reasons by input row.
	rejected map[int]string
}

// Len is the number of rows, with the rejected ones.
func (b *Batch) Len() int { return b.length }

// Names lists the columns in order.
func (b *Batch) Names() []string {
	names := make([]string, len(b.fields))
	for i, field := range b.fields {
		names[i] = field.Name
	}
	return names
}

// Has tells whether there is a column of that name.
func (b *Batch) Has(name string) bool { return sqltype.Find(b.fields, name) >= 0 }

// Column is a column as arrow-go holds it. One that has held only nulls so far is an *array.Null.
func (b *Batch) Column(name string) (arrow.Array, error) {
	index, err := b.indexOf(name)
	if err != nil {
		return nil, err
	}
	return b.columns[index], nil
}

// Type is the Spark SQL name of a column's type: "void" if it has held only nulls so far.
func (b *Batch) Type(name string) (string, error) {
	column, err := b.Column(name)
	if err != nil {
		return "", err
	}
	return sqltype.Name(column.DataType()), nil
}

// Values decodes a column into the Go values that [Row.Get] describes.
func (b *Batch) Values(name string) ([]any, error) {
	column, err := b.Column(name)
	if err != nil {
		return nil, err
	}
	values := make([]any, b.length)
	for row := range values {
		values[row] = cell.Read(column, row)
	}
	return values, nil
}

// Set replaces or appends a column of a Spark SQL type. values is a slice with an element for each
// row. A value that does not fit exactly rejects its row.
func (b *Batch) Set(name, sqlType string, values any) error {
	dataType, err := sqltype.Parse(sqlType)
	if err != nil {
		return inColumn(name, err)
	}
	slice := reflect.ValueOf(values)
	if slice.Kind() != reflect.Slice {
		return inColumn(name, fmt.Errorf("the values must be a slice, not %T", values))
	}
	if err := b.checkLength(name, slice.Len()); err != nil {
		return err
	}
	builder := cell.NewBuilder(dataType, b.length)
	for row := range b.length {
		value, misfit := cell.Fit(arrow.Field{Name: name, Type: dataType}, slice.Index(row).Interface())
		if misfit != nil {
			if misfit.NoType {
				return misfit
			}
			b.Reject(row, misfit.Error())
		}
		cell.Append(builder, dataType, value)
	}
	return b.SetColumn(name, builder.NewArray())
}

// SetColumn replaces or appends a column with an Arrow array, which the batch then owns.
func (b *Batch) SetColumn(name string, column arrow.Array) error {
	if err := b.checkLength(name, column.Len()); err != nil {
		return err
	}
	if index := sqltype.Find(b.fields, name); index >= 0 {
		b.fields[index].Type, b.fields[index].Nullable = column.DataType(), true
		b.columns[index] = column
		return nil
	}
	b.fields = append(b.fields, arrow.Field{Name: name, Type: column.DataType(), Nullable: true})
	b.columns = append(b.columns, column)
	return nil
}

// Drop removes a column.
func (b *Batch) Drop(name string) error {
	index, err := b.indexOf(name)
	if err != nil {
		return err
	}
	b.fields, b.columns = slices.Delete(b.fields, index, index+1), slices.Delete(b.columns, index, index+1)
	return nil
}

// Rename gives a column another name in its place.
func (b *Batch) Rename(from, to string) error {
	index, err := b.indexOf(from)
	if err != nil {
		return err
	}
	if other := sqltype.Find(b.fields, to); other >= 0 && other != index {
		return fmt.Errorf("cannot rename `%s`: there is a column `%s` already. Drop it first", from, to)
	}
	b.fields[index].Name = to
	return nil
}

func (b *Batch) indexOf(name string) (int, error) {
	if index := sqltype.Find(b.fields, name); index >= 0 {
		return index, nil
	}
	return 0, b.noSuchColumn(name)
}

func (b *Batch) noSuchColumn(name string) error {
	return fmt.Errorf("there is no column `%s` (the batch has: [%s]). Check the name and the grant, "+
		"or declare the column in `source.types` if it comes later", name, strings.Join(b.Names(), ", "))
}

func (b *Batch) checkLength(name string, length int) error {
	if length != b.length {
		return inColumn(name, fmt.Errorf("it has %d values, but the batch has %d rows", length, b.length))
	}
	return nil
}

func inColumn(name string, err error) error { return fmt.Errorf("column `%s`: %w", name, err) }
