//! `tasks`: the limits and the timeout of a program's own handlers.

use super::model::Config;
use super::reader::Field;
use super::{limits, values};
use crate::policy::names::{Destination, Kind};

pub(super) fn read(config: &mut Config, field: &Field<'_>) {
    for (name, task) in field.entries() {
        if let Err(cause) = values::task_name(name) {
            task.report_key(cause);
        }
        let destination = Destination::new(Kind::Task, name);
        let section = task.section(&[limits::KEYS, &["timeout"]].concat());
        let limits = limits::read(&section, None);
        config.limits.insert(destination.clone(), limits);
        if let Some(timeout) = limits::timeout(&section) {
            config.task_timeouts.insert(destination, timeout);
        }
    }
}
