// Package alluvium is the SDK for writing Alluvium plugins in Go. A plugin is a main package that
// passes a [Plugin] to [Export] in its init function.
package alluvium

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"alluvium/internal/sqltype"
)

// Plugin is a transform with a Row or a Batch function. Its JSON config is decoded into a Config.
type Plugin[Config any] struct {
	Name, Version string

	// Configure may check the config, fill in defaults and load files. It runs once per instance.
	Configure func(*Config) error

	// Columns asks for only these columns and those in Declare. Nil asks for all.
	Columns []string
	// ColumnsFor takes the place of Columns where they depend on the config.
	ColumnsFor func(Config) []string

	// Declare gives the types of the columns that Row adds or retypes: "due date, fee decimal(10,2)".
	Declare string
	// Row returns what becomes of a row: none, one or many rows, or an error from [Reject].
	// Any other error fails the whole batch.
	Row func(Config, *Row) (Rows, error)

	// Batch changes a batch in place. An error fails the whole batch.
	Batch func(Config, *Batch) error
}

// NoConfig is the Config of a plugin that takes none.
type NoConfig struct{}

// Export makes this the plugin that the host runs. Call it from init: main never runs.
func Export[Config any](plugin Plugin[Config]) {
	exported = &instance[Config]{plugin: plugin}
}

// Run configures the plugin and applies it to the batch, in place, as the host would. It is for tests.
func (p Plugin[Config]) Run(configJSON string, batch *Batch) error {
	running := instance[Config]{plugin: p}
	if err := running.configure(configJSON); err != nil {
		return err
	}
	return running.apply(batch)
}

// transform is the contract, for a plugin with any type of config.
type transform interface {
	describe() info
	configure(configJSON string) error
	apply(*Batch) error
}

type info struct {
	name, version string
	columns       []string
}

var exported transform = notExported{}

type instance[Config any] struct {
	plugin  Plugin[Config]
	config  Config
	columns []string
}

func (i *instance[Config]) describe() info {
	described := info{name: cmp.Or(i.plugin.Name, "unnamed"), version: cmp.Or(i.plugin.Version, "0.0.0")}
	described.columns = slices.Clone(i.plugin.Columns)
	if i.plugin.ColumnsFor != nil {
		described.columns = slices.Clone(i.columns)
	}
	// A declared column replaces one of its name, which the plugin may do only if it was sent it.
	// configure reports a Declare that cannot be read.
	declared, _ := sqltype.ParseColumns(i.plugin.Declare)
	for _, field := range declared {
		same := func(name string) bool { return strings.EqualFold(name, field.Name) }
		if described.columns != nil && !slices.ContainsFunc(described.columns, same) {
			described.columns = append(described.columns, field.Name)
		}
	}
	return described
}

func (i *instance[Config]) configure(configJSON string) (err error) {
	defer recoverInto(&err)
	if err := i.plugin.check(); err != nil {
		return err
	}
	decoder := json.NewDecoder(strings.NewReader(configJSON))
	decoder.DisallowUnknownFields()
	decoder.UseNumber()
	if err := decoder.Decode(&i.config); err != nil {
		return fmt.Errorf("the config does not fit %T: %w", i.config, err)
	}
	if i.plugin.Configure != nil {
		if err := i.plugin.Configure(&i.config); err != nil {
			return err
		}
	}
	if i.plugin.ColumnsFor != nil {
		i.columns = i.plugin.ColumnsFor(i.config)
	}
	return nil
}

func (i *instance[Config]) apply(batch *Batch) (err error) {
	defer recoverInto(&err)
	if i.plugin.Batch != nil {
		return i.plugin.Batch(i.config, batch)
	}
	return batch.MapRows(i.plugin.Declare, func(row *Row) (Rows, error) { return i.plugin.Row(i.config, row) })
}

func (p Plugin[Config]) check() error {
	switch {
	case (p.Row == nil) == (p.Batch == nil):
		return errors.New("an alluvium.Plugin needs either a Row or a Batch function. For both, call MapRows from Batch")
	case p.Batch != nil && p.Declare != "":
		return errors.New("`Declare` is for a Row function. In a Batch function, give the types to Set or MapRows")
	case p.Columns != nil && p.ColumnsFor != nil:
		return errors.New("an alluvium.Plugin takes `Columns` or `ColumnsFor`, not both")
	}
	_, err := sqltype.ParseColumns(p.Declare)
	return err
}

type notExported struct{}

var errNotExported = errors.New("no plugin is exported. Call alluvium.Export from func init, since main never runs")

func (notExported) describe() info         { return info{name: "unnamed", version: "0.0.0"} }
func (notExported) configure(string) error { return errNotExported }
func (notExported) apply(*Batch) error     { return errNotExported }
