//! `tasks`: the limits and the timeout of a program's own handlers.

use super::limits::{self, KEYS, timeout};
use super::model::Config;
use super::reader::Field;
use super::values::task_name;
use crate::policy::names::{Destination, Kind};

pub(super) fn read(config: &mut Config, field: &Field<'_>) {
    for (name, task) in field.entries() {
        if let Err(cause) = task_name(name) {
            task.report_key(cause);
        }
        let (destination, section) = (
            Destination::new(Kind::Task, name),
            task.section(&[KEYS, &["timeout"]].concat()),
        );
        config
            .limits
            .insert(destination.clone(), limits::read(&section, None));
        config
            .task_timeouts
            .extend(timeout(&section).map(|timeout| (destination, timeout)));
    }
}
