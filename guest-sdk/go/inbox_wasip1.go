package alluvium

import "unsafe"

// The host may not be called from within cabi_realloc, yet any Go allocation may run the garbage
// collector, which reads the clock. So what the host sends lands outside Go's heap. Each call of the
// contract brings one string or list, which is copied at once, so one buffer serves them all.
var inbox struct {
	start    unsafe.Pointer
	capacity uintptr
}

// Before this is set, it is the WASI adapter that allocates: its stack and state, for good, while
// Go's runtime starts.
var runtimeStarted bool

func init() { runtimeStarted = true }

// sbrk returns whole pages, which meet any alignment.
//
//go:linkname sbrk runtime.sbrk
func sbrk(size uintptr) unsafe.Pointer

//go:wasmexport cabi_realloc
//go:nosplit
func cabiRealloc(_, _, _, size uint32) uint32 {
	if !runtimeStarted {
		return uint32(uintptr(sbrk(uintptr(size))))
	}
	if uintptr(size) > inbox.capacity {
		// Pages cannot be given back. Growing by half keeps all outgrown ones below twice the last.
		capacity := uintptr(size) + uintptr(size)/2
		start := uintptr(sbrk(capacity))
		if start == 0 {
			panic("the plugin is out of memory")
		}
		// Stored as a number, since a pointer's write barrier would enter the garbage collector.
		*(*uintptr)(unsafe.Pointer(&inbox.start)) = start
		inbox.capacity = capacity
	}
	return uint32(uintptr(inbox.start))
}

// received is what the host sent last. The next thing that it sends overwrites it.
func received(length uint32) []byte { return unsafe.Slice((*byte)(inbox.start), length) }
