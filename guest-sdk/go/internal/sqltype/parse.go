// Package sqltype translates between Spark SQL type names and Arrow types.
package sqltype

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/apache/arrow-go/v18/arrow"
)

// Parse reads one type, such as "array<decimal(10,2)>".
func Parse(text string) (arrow.DataType, error) {
	p := parser{rest: text}
	dataType := p.dataType()
	if p.expect(end); p.err != nil {
		return nil, fmt.Errorf("cannot read the type %q: %w", text, p.err)
	}
	return dataType, nil
}

// ParseColumns reads a list of columns, such as "id long, tags array<string>". It may be empty.
func ParseColumns(text string) ([]arrow.Field, error) {
	p := parser{rest: text}
	fields := p.fields(end)
	if p.err != nil {
		return nil, fmt.Errorf(`cannot read the columns %q: %w. Write them like "id long, name string"`, text, p.err)
	}
	return fields, nil
}

const (
	end          = ""
	punctuation  = "<>(),:` \t\r\n"
	maxPrecision = 38
)

// A parser keeps its first error, so that the grammar reads without checks.
type parser struct {
	rest string
	err  error
}

func (p *parser) dataType() arrow.DataType {
	word := strings.ToLower(p.word("a type"))
	switch word {
	case "decimal", "numeric", "dec":
		return p.decimal()
	case "array":
		p.expect("<")
		element := p.dataType()
		p.expect(">")
		return arrow.ListOf(element)
	case "map":
		p.expect("<")
		key := p.dataType()
		p.expect(",")
		value := p.dataType()
		p.expect(">")
		return arrow.MapOf(key, value)
	case "struct":
		p.expect("<")
		return arrow.StructOf(p.fields(">")...)
	}
	for _, scalar := range scalars {
		if word == scalar.name || word == scalar.alias {
			return scalar.dataType
		}
	}
	p.fail("`%s` is no Spark SQL type that Delta stores", word)
	return arrow.Null
}

func (p *parser) decimal() arrow.DataType {
	precision, scale := 10, 0
	if p.accept("(") {
		precision = p.number()
		if p.accept(",") {
			scale = p.number()
		}
		p.expect(")")
	}
	if precision < 1 || precision > maxPrecision || scale < 0 || scale > precision {
		p.fail("a decimal has 1 to %d digits, and a scale from 0 up to that number", maxPrecision)
	}
	return &arrow.Decimal128Type{Precision: int32(precision), Scale: int32(scale)}
}

func (p *parser) fields(closing string) (fields []arrow.Field) {
	for p.err == nil && !p.accept(closing) {
		if len(fields) > 0 {
			p.expect(",")
		}
		name := p.name()
		if Find(fields, name) >= 0 {
			p.fail("`%s` is there twice", name)
		}
		p.accept(":")
		fields = append(fields, arrow.Field{Name: name, Type: p.dataType(), Nullable: true})
	}
	return fields
}

func (p *parser) name() string {
	if !p.accept("`") {
		return p.word("a name")
	}
	name := ""
	for {
		part, rest, closed := strings.Cut(p.rest, "`")
		if !closed {
			p.fail("a backtick is not closed")
		}
		var doubled bool
		if p.rest, doubled = strings.CutPrefix(rest, "`"); !doubled {
			return name + part
		}
		name += part + "`"
	}
}

func (p *parser) number() int {
	word := p.word("a number")
	number, err := strconv.Atoi(word)
	if err != nil {
		p.fail("`%s` is no number", word)
	}
	return number
}

func (p *parser) word(wanted string) string {
	p.rest = strings.TrimSpace(p.rest)
	length := strings.IndexAny(p.rest+" ", punctuation)
	if length == 0 {
		p.fail("expected %s at %q", wanted, p.rest)
	}
	word := p.rest[:length]
	p.rest = p.rest[length:]
	return word
}

func (p *parser) accept(token string) (found bool) {
	p.rest = strings.TrimLeft(p.rest, " \t\r\n")
	if token == end {
		return p.rest == ""
	}
	p.rest, found = strings.CutPrefix(p.rest, token)
	return found
}

func (p *parser) expect(token string) {
	switch {
	case p.accept(token):
	case token == end:
		p.fail("%q is left over", p.rest)
	default:
		p.fail("expected `%s` at %q", token, p.rest)
	}
}

func (p *parser) fail(format string, args ...any) {
	if p.err == nil {
		p.err = fmt.Errorf(format, args...)
	}
}
