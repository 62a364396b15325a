//! The email handler of outboxd: the task `send_email`.
//!
//! An attempt first prepares the mail (`prepare.rs`): it compiles the dispatch's target
//! (`target.rs`), fills it in from the event (`draft.rs`), and encodes the result as MIME
//! (`compose.rs`). It then hands that to the relay (`session.rs`), which answers for each recipient
//! apart. `progress.rs` keeps those answers, so that a later attempt sends only to the recipients
//! who are left.

mod compose;
mod connect;
mod draft;
mod failure;
mod header;
mod mailer;
mod prepare;
mod progress;
mod redact;
mod report;
mod session;
mod target;

pub use connect::{Authorities, Relay, Tls};
pub use draft::{ATTACHMENT_FIELDS, Attachment, Template};
pub use header::{Mailbox, check_header_name};
pub use mailer::{Mailer, Settings};
pub use target::FIELDS;
