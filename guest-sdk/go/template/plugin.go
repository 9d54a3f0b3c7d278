package main

import (
	"strings"

	"alluvium"
)

var plugin = alluvium.Plugin[alluvium.NoConfig]{Name: "PLUGIN_NAME", Version: "0.1.0", Row: upperCaseName}

func upperCaseName(_ alluvium.NoConfig, row *alluvium.Row) (alluvium.Rows, error) {
	if name, ok := row.String("name"); ok {
		row.Set("name", strings.ToUpper(name))
	}
	return alluvium.Rows{row}, nil
}

func init() { alluvium.Export(plugin) }

// Go requires a main, but the host never runs it.
func main() {}
