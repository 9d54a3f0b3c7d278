// Package cell moves single values between Arrow arrays and Go, exactly.
package cell

import (
	"bytes"
	"fmt"
	"math/big"
	"time"

	"github.com/apache/arrow-go/v18/arrow"
	"github.com/apache/arrow-go/v18/arrow/array"
)

// Entry is one pair of a map. A Go map would lose the order, and cannot have binary keys.
type Entry struct {
	Key, Value any
}

// Read decodes one value. The caller may change the result.
func Read(column arrow.Array, row int) any {
	if IsNull(column, row) {
		return nil
	}
	switch c := column.(type) {
	case *array.Boolean:
		return c.Value(row)
	case *array.Int8:
		return int64(c.Value(row))
	case *array.Int16:
		return int64(c.Value(row))
	case *array.Int32:
		return int64(c.Value(row))
	case *array.Int64:
		return c.Value(row)
	case *array.Float32:
		return float64(c.Value(row))
	case *array.Float64:
		return c.Value(row)
	case *array.String:
		return c.Value(row)
	case *array.Binary:
		return bytes.Clone(c.Value(row))
	case *array.Decimal128:
		scale := c.DataType().(*arrow.Decimal128Type).Scale
		return new(big.Rat).SetFrac(c.Value(row).BigInt(), powersOfTen[scale])
	case *array.Date32:
		return time.Unix(int64(c.Value(row))*secondsPerDay, 0).UTC()
	case *array.Timestamp:
		return time.UnixMicro(int64(c.Value(row))).UTC()
	case *array.List:
		start, end := c.ValueOffsets(row)
		elements := make([]any, end-start)
		for i := range elements {
			elements[i] = Read(c.ListValues(), int(start)+i)
		}
		return elements
	case *array.Map:
		start, end := c.ValueOffsets(row)
		entries := make([]Entry, end-start)
		for i := range entries {
			entries[i] = Entry{Read(c.Keys(), int(start)+i), Read(c.Items(), int(start)+i)}
		}
		return entries
	case *array.Struct:
		structType := c.DataType().(*arrow.StructType)
		fields := make(map[string]any, c.NumField())
		for i := range c.NumField() {
			fields[structType.Field(i).Name] = Read(c.Field(i), row)
		}
		return fields
	}
	panic(unstorable(column.DataType()))
}

// IsNull also knows the null type, whose arrays have no bitmap for arrow-go to ask.
func IsNull(column arrow.Array, row int) bool {
	_, onlyNulls := column.(*array.Null)
	return onlyNulls || column.IsNull(row)
}

const secondsPerDay = 24 * 60 * 60

var powersOfTen = func() (powers [39]*big.Int) {
	powers[0] = big.NewInt(1)
	for i := 1; i < len(powers); i++ {
		powers[i] = new(big.Int).Mul(powers[i-1], big.NewInt(10))
	}
	return powers
}()

func unstorable(dataType arrow.DataType) error {
	return fmt.Errorf("the Arrow type %s is not one that Delta stores", dataType)
}
