package cell

import (
	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
)

// Take picks rows by index. arrow-go's compute package could too, but would double a plugin's size.
func Take(column arrow.Array, rows []int) arrow.Array {
	builder := NewBuilder(column.DataType(), len(rows))
	for _, row := range rows {
		Copy(builder, column, row)
	}
	return builder.NewArray()
}

// Copy adds one value of a column of the builder's type, without decoding it.
func Copy(builder array.Builder, column arrow.Array, row int) {
	if IsNull(column, row) {
		builder.AppendNull()
		return
	}
	switch c := column.(type) {
	case *array.Boolean:
		builder.(*array.BooleanBuilder).Append(c.Value(row))
	case *array.Int8:
		builder.(*array.Int8Builder).Append(c.Value(row))
	case *array.Int16:
		builder.(*array.Int16Builder).Append(c.Value(row))
	case *array.Int32:
		builder.(*array.Int32Builder).Append(c.Value(row))
	case *array.Int64:
		builder.(*array.Int64Builder).Append(c.Value(row))
	case *array.Float32:
		builder.(*array.Float32Builder).Append(c.Value(row))
	case *array.Float64:
		builder.(*array.Float64Builder).Append(c.Value(row))
	case *array.String:
		builder.(*array.StringBuilder).Append(c.Value(row))
	case *array.Binary:
		builder.(*array.BinaryBuilder).Append(c.Value(row))
	case *array.Decimal128:
		builder.(*array.Decimal128Builder).Append(c.Value(row))
	case *array.Date32:
		builder.(*array.Date32Builder).Append(c.Value(row))
	case *array.Timestamp:
		builder.(*array.TimestampBuilder).Append(c.Value(row))
	case *array.List:
		b := builder.(*array.ListBuilder)
		b.Append(true)
		for at, end := c.ValueOffsets(row); at < end; at++ {
			Copy(b.ValueBuilder(), c.ListValues(), int(at))
		}
	case *array.Map:
		b := builder.(*array.MapBuilder)
		b.Append(true)
		for at, end := c.ValueOffsets(row); at < end; at++ {
			Copy(b.KeyBuilder(), c.Keys(), int(at))
			Copy(b.ItemBuilder(), c.Items(), int(at))
		}
	case *array.Struct:
		b := builder.(*array.StructBuilder)
		b.Append(true)
		for i := range c.NumField() {
			Copy(b.FieldBuilder(i), c.Field(i), row)
		}
	default:
		panic(unstorable(column.DataType()))
	}
}
