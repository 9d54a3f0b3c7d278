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

// Append adds a value that Fit has returned for the builder's type.
func Append(builder array.Builder, value any) {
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
		digits, _ := unscaled(value.(*big.Rat), b.Type().(*arrow.Decimal128Type).Scale)
		b.Append(decimal128.FromBigInt(digits))
	case *array.Date32Builder:
		b.Append(arrow.Date32(value.(time.Time).Unix() / secondsPerDay))
	case *array.TimestampBuilder:
		b.Append(arrow.Timestamp(value.(time.Time).UnixMicro()))
	case *array.ListBuilder:
		b.Append(true)
		for _, element := range value.([]any) {
			Append(b.ValueBuilder(), element)
		}
	case *array.MapBuilder:
		b.Append(true)
		for _, entry := range value.([]Entry) {
			Append(b.KeyBuilder(), entry.Key)
			Append(b.ItemBuilder(), entry.Value)
		}
	case *array.StructBuilder:
		b.Append(true)
		structType, fields := b.Type().(*arrow.StructType), value.(map[string]any)
		for i := range b.NumField() {
			Append(b.FieldBuilder(i), fields[structType.Field(i).Name])
		}
	default:
		panic(unstorable(builder.Type()))
	}
}
