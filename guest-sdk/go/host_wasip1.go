package alluvium

import (
	"bytes"
	"errors"
	"unsafe"
)

//go:wasmimport alluvium:plugin/host@1.0.0 log
func hostLog(level uint32, message string)

//go:wasmimport alluvium:plugin/host@1.0.0 read-file
func hostReadFile(name string, result unsafe.Pointer)

// Not on the stack, which may move while the host calls cabi_realloc.
var readFileResult struct {
	failed  uint8
	content span
}

func writeLog(level Level, message string) { hostLog(uint32(level), validUTF8(message)) }

func readGrantedFile(name string) ([]byte, error) {
	hostReadFile(validUTF8(name), unsafe.Pointer(&readFileResult))
	content := received(readFileResult.content.length)
	if readFileResult.failed != 0 {
		return nil, errors.New(string(content))
	}
	return bytes.Clone(content), nil
}
