//! Stands in for `kafka.rs` in a build without the feature `kafka`.

use crate::config::model::ConnectorSettings;
use crate::config::reader::Section;

pub(super) fn read(section: &Section<'_>) -> Option<ConnectorSettings> {
    let message = "this outboxd was built without Kafka; install it with `--features kafka`";
    section.get("kind")?.report_lack(message.to_owned());
    None
}
