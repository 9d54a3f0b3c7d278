package alluvium

import (
	"fmt"
	"path"
	"runtime"
	"strings"
)

// A mistake is raised by the methods of Row, whose callers should not have to check each use.
type mistake struct{ error }

// recoverInto is deferred. It makes an error of a panic, with the place in the plugin's own code.
func recoverInto(err *error) {
	switch cause := recover().(type) {
	case nil:
	case mistake:
		*err = fmt.Errorf("%w%s", cause.error, placeOfPanic())
	default:
		*err = fmt.Errorf("panic: %v%s", cause, placeOfPanic())
	}
}

func placeOfPanic() string {
	var callers [64]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers[:])])
	for {
		frame, more := frames.Next()
		if strings.HasPrefix(frame.Function, "main.") {
			return fmt.Sprintf(" (at %s:%d)", path.Base(frame.File), frame.Line)
		}
		if !more {
			return ""
		}
	}
}
