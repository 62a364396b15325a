//! How many lookups may run at once. Each holds a thread and a socket.

use nix::sys::resource::{Resource, getrlimit};

/// This is more than the attempts that a worker has in flight on default settings. Twice as many
/// threads would use up the memory mappings that Linux allows a process by default.
const MAX_RUNNING: usize = 8192;
const MAX_HANGING: usize = 1024;
const MAX_RESERVE: usize = 512;
/// The limit on open files to assume if it cannot be read.
const USUAL_FILE_LIMIT: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    /// Once this many lookups are running, only the reserve is left.
    pub(crate) running: usize,
    /// The same goes once this many are running that no request waits for any more. A lookup with
    /// a request uses the file that is budgeted for that request, but these use the spare files.
    pub(crate) abandoned: usize,
    /// The most lookups of names that hung last time.
    pub(crate) hanging: usize,
    /// Names that answer may always have this many lookups, whatever else is running.
    pub(crate) reserve: usize,
}

impl Limits {
    /// The limits that suit this process's limit on open files.
    pub(crate) fn of_process() -> Self {
        let files = match getrlimit(Resource::RLIMIT_NOFILE) {
            Ok((soft, _hard)) => usize::try_from(soft).unwrap_or(usize::MAX),
            Err(_) => USUAL_FILE_LIMIT,
        };
        Self::for_files(files)
    }

    pub(crate) fn for_files(files: usize) -> Self {
        Self {
            running: MAX_RUNNING,
            abandoned: files.div_ceil(3),
            hanging: files.div_ceil(8).min(MAX_HANGING),
            reserve: files.div_ceil(16).min(MAX_RESERVE),
        }
    }
}
