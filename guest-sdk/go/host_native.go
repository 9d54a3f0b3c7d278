//go:build !wasip1

package alluvium

import (
	"fmt"
	"os"
	"path/filepath"
)

func writeLog(level Level, message string) {
	fmt.Fprintf(os.Stderr, "%s: %s\n", [...]string{"debug", "info", "warn", "error"}[level], message)
}

func readGrantedFile(name string) ([]byte, error) {
	return os.ReadFile(filepath.Join("testdata", name))
}
