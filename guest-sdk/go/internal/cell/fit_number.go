package cell

import (
	"math/big"
	"reflect"

	"github.com/apache/arrow-go/v18/arrow"
)

func exactInteger(v reflect.Value) (int64, bool) {
	if v.CanInt() {
		return v.Int(), true
	}
	number := rational(v)
	if number == nil || !number.IsInt() {
		return 0, false
	}
	return number.Num().Int64(), number.Num().IsInt64()
}

func exactFloat(v reflect.Value) (float64, bool) {
	if v.CanFloat() {
		return v.Float(), true
	}
	if number := rational(v); number != nil {
		return number.Float64()
	}
	return 0, false
}

func exactDecimal(v reflect.Value, decimal *arrow.Decimal128Type) (*big.Rat, bool) {
	number := rational(v)
	if number == nil {
		return nil, false
	}
	digits, exact := unscaled(number, decimal.Scale)
	return number, exact && digits.CmpAbs(powersOfTen[decimal.Precision]) < 0
}

// rational is a copy of any finite number, or nil.
func rational(v reflect.Value) *big.Rat {
	switch {
	case v.CanInt():
		return new(big.Rat).SetInt64(v.Int())
	case v.CanUint():
		return new(big.Rat).SetUint64(v.Uint())
	case v.CanFloat():
		return new(big.Rat).SetFloat64(v.Float())
	}
	switch number := v.Interface().(type) {
	case *big.Rat:
		return new(big.Rat).Set(number)
	case *big.Int:
		return new(big.Rat).SetInt(number)
	}
	return nil
}

func unscaled(number *big.Rat, scale int32) (digits *big.Int, exact bool) {
	digits = new(big.Int).Mul(number.Num(), powersOfTen[scale])
	_, remainder := digits.QuoRem(digits, number.Denom(), new(big.Int))
	return digits, remainder.Sign() == 0
}
