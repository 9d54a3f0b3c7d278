// Splits a column of URLs into host, path and query parameters, and rejects rows with a broken one.
package main

import (
	"cmp"
	"net/url"
	"strings"

	"alluvium"
)

type config struct {
	Column string `json:"column"`
}

var plugin = alluvium.Plugin[config]{
	Name:    "split-url",
	Version: "0.1.0",
	Configure: func(c *config) error {
		c.Column = cmp.Or(c.Column, "url")
		return nil
	},
	ColumnsFor: func(c config) []string { return []string{c.Column} },
	Declare:    "host string, path string, query map<string,array<string>>",
	Row:        splitURL,
}

func splitURL(c config, row *alluvium.Row) (alluvium.Rows, error) {
	text, ok := row.String(c.Column)
	if !ok {
		return alluvium.Rows{row}, nil
	}
	link, err := url.Parse(text)
	if err != nil || link.Host == "" {
		return nil, alluvium.Reject("%q is not an absolute URL", text)
	}
	query, err := url.ParseQuery(link.RawQuery)
	if err != nil {
		return nil, alluvium.Reject("%q has a broken query", text)
	}
	row.Set("host", strings.ToLower(link.Hostname()))
	row.Set("path", link.Path)
	row.Set("query", query)
	return alluvium.Rows{row}, nil
}

func init() { alluvium.Export(plugin) }

func main() {}
