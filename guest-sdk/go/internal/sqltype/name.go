package sqltype

import (
	"fmt"
	"slices"
	"strings"

	"github.com/apache/arrow-go/v18/arrow"
)

// Name is the Spark SQL name of a type, in a form that Parse reads.
func Name(dataType arrow.DataType) string {
	switch t := dataType.(type) {
	case *arrow.Decimal128Type:
		return fmt.Sprintf("decimal(%d,%d)", t.Precision, t.Scale)
	case *arrow.TimestampType:
		if t.TimeZone == "" {
			return "timestamp_ntz"
		}
		return "timestamp"
	case *arrow.ListType:
		return "array<" + Name(t.Elem()) + ">"
	case *arrow.MapType:
		return "map<" + Name(t.KeyType()) + "," + Name(t.ItemType()) + ">"
	case *arrow.StructType:
		var fields []string
		for _, field := range t.Fields() {
			fields = append(fields, quote(field.Name)+":"+Name(field.Type))
		}
		return "struct<" + strings.Join(fields, ",") + ">"
	}
	for _, scalar := range scalars {
		if scalar.dataType.ID() == dataType.ID() {
			return scalar.name
		}
	}
	return dataType.String()
}

// Find is the index of the field of that name, without regard to case, or -1.
func Find(fields []arrow.Field, name string) int {
	return slices.IndexFunc(fields, func(field arrow.Field) bool { return strings.EqualFold(field.Name, name) })
}

var scalars = []struct {
	name, alias string
	dataType    arrow.DataType
}{
	{"boolean", "bool", arrow.FixedWidthTypes.Boolean},
	{"byte", "tinyint", arrow.PrimitiveTypes.Int8},
	{"short", "smallint", arrow.PrimitiveTypes.Int16},
	{"int", "integer", arrow.PrimitiveTypes.Int32},
	{"long", "bigint", arrow.PrimitiveTypes.Int64},
	{"float", "real", arrow.PrimitiveTypes.Float32},
	{"double", "", arrow.PrimitiveTypes.Float64},
	{"string", "", arrow.BinaryTypes.String},
	{"binary", "", arrow.BinaryTypes.Binary},
	{"date", "", arrow.FixedWidthTypes.Date32},
	{"timestamp", "timestamp_ltz", &arrow.TimestampType{Unit: arrow.Microsecond, TimeZone: "UTC"}},
	{"timestamp_ntz", "", &arrow.TimestampType{Unit: arrow.Microsecond}},
	{"void", "", arrow.Null},
}

func quote(name string) string {
	if !strings.ContainsAny(name, punctuation) {
		return name
	}
	return "`" + strings.ReplaceAll(name, "`", "``") + "`"
}
