// The conformance plugin in Go. ../README.md says what each act does.
package main

import (
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"

	"alluvium"
)

type config struct {
	Act string `json:"act"`
}

var acts = map[string]func(*alluvium.Batch) error{
	"pass":         func(*alluvium.Batch) error { return nil },
	"copy_columns": copyColumns,
	"copy_rows":    byRow("", copyRow),
	"filter":       keepEven,
	"slice":        reverseInner,
	"explode":      func(batch *alluvium.Batch) error { return batch.Explode("tags") },
	"reject":       rejectOdd,
	"reshape":      reshape,
	"rows":         byRow("copy int", actByID),
	"compute":      byRow("less long, price_twice decimal(38,2), later timestamp", compute),
	"overflow":     byRow("small byte", overflow),
	"file":         greet,
	"fail":         byRow("", failAtTwo),
}

func init() {
	alluvium.Export(alluvium.Plugin[config]{
		Name:    "conformance",
		Version: "0.1.0",
		Configure: func(c *config) error {
			if acts[c.Act] == nil {
				return fmt.Errorf("unknown act `%s`", c.Act)
			}
			return nil
		},
		Batch: func(c config, batch *alluvium.Batch) error { return acts[c.Act](batch) },
	})
}

func main() {}

func byRow(declare string, function func(*alluvium.Row) (alluvium.Rows, error)) func(*alluvium.Batch) error {
	return func(batch *alluvium.Batch) error { return batch.MapRows(declare, function) }
}

func copyColumns(batch *alluvium.Batch) error {
	for _, name := range batch.Names() {
		values, err := batch.Values(name)
		if err != nil {
			return err
		}
		sqlType, err := batch.Type(name)
		if err != nil {
			return err
		}
		if err := batch.Set(name, sqlType, values); err != nil {
			return err
		}
	}
	return nil
}

func copyRow(row *alluvium.Row) (alluvium.Rows, error) {
	for _, name := range row.Names() {
		row.Set(name, row.Get(name))
	}
	return alluvium.Rows{row}, nil
}

func keepEven(batch *alluvium.Batch) error {
	ids, err := batch.Values("id")
	if err != nil {
		return err
	}
	batch.Filter(func(row int) bool {
		id, ok := ids[row].(int64)
		return ok && id%2 == 0
	})
	return nil
}

func reverseInner(batch *alluvium.Batch) error {
	var rows []int
	for row := batch.Len() - 2; row > 0; row-- {
		rows = append(rows, row)
	}
	return batch.Take(rows)
}

func rejectOdd(batch *alluvium.Batch) error {
	ids, err := batch.Values("id")
	for row, value := range ids {
		if id, _ := value.(int64); id%2 != 0 {
			batch.Reject(row, fmt.Sprintf("id %d is odd", id))
		}
	}
	return err
}

func reshape(batch *alluvium.Batch) error {
	return errors.Join(batch.Drop("tags"), batch.Rename("name", "title"))
}

func actByID(row *alluvium.Row) (alluvium.Rows, error) {
	switch id, _ := row.Int("id"); id & 3 {
	case 0:
		return nil, nil
	case 1:
		return nil, alluvium.Reject("id %d is refused", id)
	case 2:
		second := row.Copy()
		row.Set("copy", 0)
		second.Set("copy", 1)
		return alluvium.Rows{row, second}, nil
	}
	if name, ok := row.String("name"); ok {
		row.Set("name", strings.ToUpper(name))
	}
	return alluvium.Rows{row}, nil
}

func compute(row *alluvium.Row) (alluvium.Rows, error) {
	if number, ok := row.Int("big"); ok {
		// Go's own int64 would wrap before the SDK saw the value.
		row.Set("less", new(big.Int).Sub(big.NewInt(number), big.NewInt(1)))
	}
	if price, ok := row.Decimal("price"); ok {
		row.Set("price_twice", price.Add(price, price))
	}
	if at, ok := row.Time("at"); ok {
		row.Set("later", at.Add(time.Microsecond))
	}
	return alluvium.Rows{row}, nil
}

func overflow(row *alluvium.Row) (alluvium.Rows, error) {
	if id, ok := row.Int("id"); ok {
		row.Set("small", id*100)
	}
	return alluvium.Rows{row}, nil
}

func greet(batch *alluvium.Batch) error {
	alluvium.Log(alluvium.Info, "greeting %d rows", batch.Len())
	greeting, err := alluvium.ReadFile("greeting.txt")
	if err != nil {
		return err
	}
	return batch.Set("greeting", "string", slices.Repeat([]string{string(greeting)}, batch.Len()))
}

func failAtTwo(row *alluvium.Row) (alluvium.Rows, error) {
	if id, _ := row.Int("id"); id == 2 {
		panic("boom at id 2")
	}
	return alluvium.Rows{row}, nil
}
