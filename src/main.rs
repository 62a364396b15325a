//! The `outboxd` command.

/// A dispatch is allocated on one thread and freed on another, which is slow with glibc's
/// allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    // The HTTP client can choose aws-lc by itself, but it must be given ring.
    #[cfg(outboxd_quick)]
    #[allow(deprecated, reason = "a first run can do without post-quantum keys")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
    outboxd::main()
}
