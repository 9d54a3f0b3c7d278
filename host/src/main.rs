/// Buffers are allocated on one thread and freed on another, which is slow in the system allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    alluvium_table::allocator::keep_freed_memory_briefly();
    alluvium_table::allocator::forgo_huge_pages();
    alluvium::main()
}
