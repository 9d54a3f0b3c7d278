use alluvium_table::allocator::{self, RECYCLER, Recycler};

/// Buffers are allocated on one thread and freed on another, which is slow in the system allocator.
#[global_allocator]
static ALLOCATOR: &Recycler = &RECYCLER;

fn main() -> std::process::ExitCode {
    allocator::keep_freed_memory_briefly();
    allocator::forgo_huge_pages();
    alluvium::main()
}
