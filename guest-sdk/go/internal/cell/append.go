package cell

import (
	"math/big"
	"time"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
	"github.com/apache/arrow-go/v18/arrow/decimal128"
	"github.com/apache/arrow-go/v18/arrow/memory"
)

// NewBuilder makes room for that many rows. Its memory is left to the garbage collector.
func NewBuilder(dataType arrow.DataType, rows int) array.Builder {
	builder := array.NewBuilder(memory.DefaultAllocator, dataType)
	builder.Reserve(rows)
	return builder
}

// Append adds a value that Fit has returned for the builder's type. The type is passed along because
// a nested builder makes it anew each time it is asked.
func Append(builder array.Builder, dataType arrow.DataType, value any) {
	if value == nil {
		builder.AppendNull()
		return
	}
	switch b := builder.(type) {
	case *array.BooleanBuilder:
		b.Append(value.(bool))
	case *array.Int8Builder:
		b.Append(int8(value.(int64)))
	case *array.Int16Builder:
		b.Append(int16(value.(int64)))
	case *array.Int32Builder:
		b.Append(int32(value.(int64)))
	case *array.Int64Builder:
		b.Append(value.(int64))
	case *array.Float32Builder:
		b.Append(float32(value.(float64)))
	case *array.Float64Builder:
		b.Append(value.(float64))
	case *array.StringBuilder:
		b.Append(value.(string))
	case *array.BinaryBuilder:
		b.Append(value.([]byte))
	case *array.Decimal128Builder:
		digits, _ := unscaled(value.(*big.Rat), dataType.(*arrow.Decimal128Type).Scale)
		b.Append(decimal128.FromBigInt(digits))
	case *array.Date32Builder:
		b.Append(arrow.Date32(value.(time.Time).Unix() / secondsPerDay))
	case *array.TimestampBuilder:
		b.Append(arrow.Timestamp(value.(time.Time).UnixMicro()))
	case *array.ListBuilder:
		b.Append(true)
		for _, element := range value.([]any) {
			Append(b.ValueBuilder(), dataType.(*arrow.ListType).Elem(), element)
		}
	case *array.MapBuilder:
		b.Append(true)
		for _, entry := range value.([]Entry) {
			Append(b.KeyBuilder(), dataType.(*arrow.MapType).KeyType(), entry.Key)
			Append(b.ItemBuilder(), dataType.(*arrow.MapType).ItemType(), entry.Value)
		}
	case *array.StructBuilder:
		b.Append(true)
		structType, fields := dataType.(*arrow.StructType), value.(map[string]any)
		for i := range b.NumField() {
			field := structType.Field(i)
			Append(b.FieldBuilder(i), field.Type, fields[field.Name])
		}
	default:
		panic(unstorable(dataType))
	}
}
