package cell

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"alluvium/internal/sqltype"

	"github.com/apache/arrow-go/v18/arrow"
)

func fitList(list *arrow.ListType, v reflect.Value) (any, error) {
	elements := make([]any, v.Len())
	for i := range elements {
		var err error
		if elements[i], err = Fit(list.Elem(), v.Index(i).Interface()); err != nil {
			return nil, fmt.Errorf("element %d: %w", i, err)
		}
	}
	return elements, nil
}

func fitMap(mapType *arrow.MapType, entries []Entry) (any, error) {
	fitted := make([]Entry, len(entries))
	for i, entry := range entries {
		key, err := Fit(mapType.KeyType(), entry.Key)
		if err != nil {
			return nil, fmt.Errorf("a key: %w", err)
		}
		if key == nil {
			return nil, errors.New("a map's key cannot be null")
		}
		value, err := Fit(mapType.ItemType(), entry.Value)
		if err != nil {
			return nil, fmt.Errorf("key %v: %w", key, err)
		}
		fitted[i] = Entry{key, value}
	}
	return fitted, nil
}

func fitStruct(structType *arrow.StructType, v reflect.Value) (any, error) {
	fields := structType.Fields()
	fitted := make(map[string]any, len(fields))
	for _, key := range sortedKeys(v) {
		index := sqltype.Find(fields, key.String())
		if index < 0 {
			return nil, fmt.Errorf("%s has no field `%s`", sqltype.Name(structType), key.String())
		}
		field := fields[index]
		if _, twice := fitted[field.Name]; twice {
			return nil, fmt.Errorf("field `%s` is there twice, in different case", field.Name)
		}
		value, err := Fit(field.Type, v.MapIndex(key).Interface())
		if err != nil {
			return nil, fmt.Errorf("field `%s`: %w", field.Name, err)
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
