//! The `outboxd` command.

/// A dispatch is allocated on one thread and freed on another, which costs glibc's allocator dearly.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    outboxd::main()
}
