package cell

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"

	"alluvium/internal/sqltype"

	"github.com/apache/arrow-go/v18/arrow"
)

func fitList(list *arrow.ListType, v reflect.Value) (any, *Misfit) {
	elements := make([]any, v.Len())
	for i := range elements {
		var misfit *Misfit
		if elements[i], misfit = fit(list.Elem(), v.Index(i).Interface()); misfit != nil {
			return nil, misfit.within(fmt.Sprintf("[%d]", i))
		}
	}
	return elements, nil
}

func fitMap(mapType *arrow.MapType, entries []Entry) (any, *Misfit) {
	fitted := make([]Entry, len(entries))
	for i, entry := range entries {
		key, misfit := fit(mapType.KeyType(), entry.Key)
		if misfit != nil {
			return nil, misfit.within(".key")
		}
		if key == nil {
			return nil, &Misfit{problem: "is a map, which cannot hold a null key"}
		}
		value, misfit := fit(mapType.ItemType(), entry.Value)
		if misfit != nil {
			return nil, misfit.within(fmt.Sprintf("[%v]", key))
		}
		fitted[i] = Entry{key, value}
	}
	return fitted, nil
}

func fitStruct(structType *arrow.StructType, v reflect.Value) (any, *Misfit) {
	fitted := make(map[string]any, structType.NumFields())
	for _, key := range sortedKeys(v) {
		// Tried first, since Fields makes a copy.
		index, sameCase := structType.FieldIdx(key.String())
		if !sameCase {
			index = sqltype.Find(structType.Fields(), key.String())
		}
		if index < 0 {
			return nil, &Misfit{problem: fmt.Sprintf("is %s, which has no field `%s`", sqltype.Name(structType), key)}
		}
		field := structType.Field(index)
		if _, twice := fitted[field.Name]; twice {
			return nil, &Misfit{path: "." + field.Name, problem: "is given twice, in different case"}
		}
		value, misfit := fit(field.Type, v.MapIndex(key).Interface())
		if misfit != nil {
			return nil, misfit.within("." + field.Name)
		}
		fitted[field.Name] = value
	}
	return fitted, nil
}

func entriesOf(v reflect.Value) (entries []Entry, ok bool) {
	if v.Kind() != reflect.Map {
		entries, ok = v.Interface().([]Entry)
		return entries, ok
	}
	for _, key := range sortedKeys(v) {
		entries = append(entries, Entry{key.Interface(), v.MapIndex(key).Interface()})
	}
	return entries, true
}

// Go's own order is random, and the same rows must give the same result.
func sortedKeys(v reflect.Value) []reflect.Value {
	keys := v.MapKeys()
	slices.SortFunc(keys, func(a, b reflect.Value) int {
		switch {
		case a.Kind() == reflect.String:
			return cmp.Compare(a.String(), b.String())
		case a.CanInt():
			return cmp.Compare(a.Int(), b.Int())
		}
		return cmp.Compare(fmt.Sprint(a.Interface()), fmt.Sprint(b.Interface()))
	})
	return keys
}
