//! The `outboxd` command.

/// A dispatch is allocated on one thread and freed on another, which is slow with glibc's
/// allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    outboxd::main()
}
