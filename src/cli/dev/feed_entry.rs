//! What the example's receiver and the mailbox print between the lines of the live feed.

use crate::cli::output;

/// The column at which the feed's lines have their subject.
const INDENT: usize = 20;

/// Prints the time, `verb` and `subject`, and then each of `details` on a line under the subject.
pub(super) fn print(verb: &str, subject: &str, details: &[String]) {
    let time = chrono::Utc::now().format("%H:%M:%SZ");
    let mut text = format!("{time} {verb:<10}{subject}");
    for detail in details {
        text += &format!("\n{:INDENT$}{detail}", "");
    }
    // If standard output is closed, the feed notices that too, and ends the command.
    let _ = output::line(text);
}
