package alluvium

import "fmt"

// Level is how much a line of the log matters.
type Level uint32

// The levels, in the contract's order.
const (
	Debug Level = iota
	Info
	Warn
	Error
)

// Log adds a line to the plugin's log. Under `go test` it goes to standard error.
func Log(level Level, format string, args ...any) {
	writeLog(min(level, Error), fmt.Sprintf(format, args...))
}

// ReadFile is the content of the file that `files:` grants under this name. It works from Configure
// on. Under `go test` it reads testdata/NAME.
func ReadFile(name string) ([]byte, error) { return readGrantedFile(name) }
