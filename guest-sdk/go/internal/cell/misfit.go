package cell

import (
	"fmt"
	"math/big"
	"reflect"
	"time"

	"alluvium/internal/sqltype"

	"github.com/apache/arrow-go/v18/arrow"
)

// Misfit says why a value cannot be stored, in the words that the host uses for the same fault.
type Misfit struct {
	// NoType marks the plugin's mistake, where any other misfit is the row's.
	NoType        bool
	path, problem string
}

func (m *Misfit) Error() string { return "column `" + m.path + "` " + m.problem }

func (m *Misfit) within(parent string) *Misfit {
	m.path = parent + m.path
	return m
}

func cannotHold(dataType arrow.DataType, v reflect.Value) *Misfit {
	return &Misfit{problem: "is " + sqltype.Name(dataType) + ", which cannot hold " + show(v)}
}

func show(v reflect.Value) string {
	switch value := v.Interface().(type) {
	case *big.Int:
		return "the decimal " + value.String()
	case *big.Rat:
		if places, exact := value.FloatPrec(); exact {
			return "the decimal " + value.FloatString(places)
		}
		return "the fraction " + value.String()
	case time.Time:
		return "the timestamp " + value.Format(time.RFC3339Nano)
	}
	switch {
	case v.Kind() == reflect.String:
		return fmt.Sprintf("the string %.60q", v.String())
	case v.Kind() == reflect.Bool:
		return fmt.Sprint("the boolean ", v.Bool())
	case v.CanInt():
		return fmt.Sprint("the long ", v.Int())
	case v.CanUint():
		return fmt.Sprint("the number ", v.Uint())
	case v.CanFloat():
		return fmt.Sprint("the double ", v.Float())
	}
	return "a value of the Go type " + v.Type().String()
}
