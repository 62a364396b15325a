//! Loads a configuration: the defaults, then the file over them, and the folders beside the file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::folder::{self, Document, MAX_FILE_BYTES};
use super::model::{Config, EventType};
use super::problem::{ConfigError, Problem};
use super::reader::{Field, Origin, Reader};
use super::templates::{self, Users};
use super::variables::{Environment, process_environment};
use super::{encoding, event_types, flows, settings, yaml};
use crate::policy::sealing::Keys;

pub(super) const DEFAULTS: &str = include_str!("../../config/defaults.yaml");
const DEFAULT_FILE: &str = "outboxd.yaml";

/// The file that was named, or else `./outboxd.yaml` if it exists.
pub(crate) fn locate(named: Option<&Path>) -> Option<PathBuf> {
    if let Some(file) = named {
        return Some(file.to_owned());
    }
    let default = PathBuf::from(DEFAULT_FILE);
    default.exists().then_some(default)
}

/// Loads the whole configuration. Without a file, that is the defaults.
pub(crate) fn load(file: Option<&Path>) -> Result<Config, ConfigError> {
    Draft::of_file(file)?.finish()
}

/// Loads the configuration for a command that only talks to the database, and should not need every
/// endpoint's secret at hand. Whatever needs a variable or a file that this machine lacks is left
/// out. The list says what is lacking.
pub(crate) fn load_without_secrets(
    file: Option<&Path>,
) -> Result<(Config, Vec<Problem>), ConfigError> {
    Draft::of_file(file)?.finish_without_secrets()
}

/// Loads the event types alone. The configuration file beside their folder need not exist.
pub(crate) fn load_event_types(
    file: Option<&Path>,
) -> Result<BTreeMap<String, EventType>, ConfigError> {
    let file = file.unwrap_or(Path::new(DEFAULT_FILE));
    let mut problems = Vec::new();
    let types = event_types::read(&file.with_file_name("events"), &mut problems);
    problems.retain(|problem| !problem.is_about_environment);
    ConfigError::check(problems)?;
    Ok(types)
}

/// Reads a configuration that is already in memory, and so has no folders beside it.
pub(crate) fn parse(
    name: &str,
    text: &str,
    environment: Environment<'_>,
) -> Result<Config, ConfigError> {
    let mut draft = Draft::default();
    draft.read(Path::new(name), text, environment);
    draft.finish()
}

/// As `load_without_secrets`, for a configuration in memory.
pub(crate) fn parse_without_secrets(text: &str) -> Result<(Config, Vec<Problem>), ConfigError> {
    let mut draft = Draft::default();
    draft.read(Path::new("the configuration"), text, &process_environment);
    draft.finish_without_secrets()
}

/// As `parse`, with the text of a file of `flows/`.
pub(crate) fn parse_with_flow(
    name: &str,
    text: &str,
    flow: &str,
    environment: Environment<'_>,
) -> Result<Config, ConfigError> {
    let flows = [folder::parse(name.into(), flow)?];
    let mut draft = Draft::default();
    draft.read_with_flows(Path::new(name), text, environment, &flows);
    draft.finish()
}

/// A configuration that is being read, with the mistakes found so far.
#[derive(Default)]
struct Draft {
    config: Config,
    problems: Vec<Problem>,
}

impl Draft {
    fn of_file(file: Option<&Path>) -> Result<Self, ConfigError> {
        let mut draft = Self::default();
        let Some(file) = file else {
            draft.read_with_flows(Path::new(DEFAULT_FILE), "", &process_environment, &[]);
            return Ok(draft);
        };
        let text = encoding::read_to_string(file, MAX_FILE_BYTES)?;
        let beside = |folder| file.with_file_name(folder);
        let flows = folder::documents(&beside("flows"), &mut draft.problems);
        let users = if flows.is_empty() {
            Users::Subscriptions
        } else {
            Users::SubscriptionsAndFlows
        };
        let problems = &mut draft.problems;
        draft.config.email.templates = templates::read(&beside("templates"), users, problems);
        draft.config.event_types = event_types::read(&beside("events"), problems);
        draft.read_with_flows(file, &text, &process_environment, &flows);
        Ok(draft)
    }

    /// Subscriptions name flows, and flows name the file's destinations. So the names of the flows
    /// are read first, then the file, and then the steps of the flows.
    fn read_with_flows(
        &mut self,
        file: &Path,
        text: &str,
        environment: Environment<'_>,
        flows: &[Document],
    ) {
        self.config.names.flows = Some(flows::names(flows));
        self.read(file, text, environment);
        self.config.flows = flows::read(&self.config, flows, &mut self.problems);
    }

    fn read(&mut self, file: &Path, text: &str, environment: Environment<'_>) {
        self.overlay(Origin::Defaults, DEFAULTS, environment);
        self.overlay(Origin::File(file), text, environment);
        let keys = environment(Keys::VARIABLE).unwrap_or_default();
        if !keys.is_empty() {
            match Keys::parse(&keys) {
                Ok(keys) => self.config.keys = Some(keys),
                Err(cause) => self.problems.push(Problem::general(cause)),
            }
        }
    }

    fn overlay(&mut self, origin: Origin<'_>, text: &str, environment: Environment<'_>) {
        let reader = Reader::new(origin, environment);
        match yaml::parse(text) {
            Ok(root) => settings::overlay(&mut self.config, &Field::root(&reader, &root)),
            Err(error) => reader.report(error.at, error.message),
        }
        self.problems.extend(reader.into_problems());
    }

    fn finish(self) -> Result<Config, ConfigError> {
        ConfigError::check(self.problems)?;
        Ok(self.config)
    }

    /// Fails only for mistakes in the configuration, and lists what this machine lacks.
    fn finish_without_secrets(self) -> Result<(Config, Vec<Problem>), ConfigError> {
        let problems = self.problems.into_iter();
        let (lacking, mistakes) = problems.partition(|problem| problem.is_about_environment);
        ConfigError::check(mistakes)?;
        Ok((self.config, lacking))
    }
}
