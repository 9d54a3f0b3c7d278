package main

import (
	"reflect"
	"testing"

	"alluvium"
)

func TestNameIsUpperCasedAndNullStaysNull(t *testing.T) {
	batch := alluvium.NewBatch("name string", []any{"ada"}, []any{nil})
	if err := plugin.Run("{}", batch); err != nil {
		t.Fatal(err)
	}
	if got, want := batch.Records(), [][]any{{"ADA"}, {nil}}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
