//! The `outboxd` command.

fn main() -> std::process::ExitCode {
    outboxd::main()
}
