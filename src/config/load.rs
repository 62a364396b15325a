//! Loads a configuration: the defaults, then the file over them, and the folders beside the file.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::folder::{self, MAX_FILE_BYTES};
use super::model::{Config, EventType};
use super::problem::{ConfigError, Problem};
use super::reader::{Field, Origin, Reader};
use super::variables::{Environment, process_environment};
use super::{encoding, event_types, flows, settings, templates, yaml};
use crate::policy::sealing::Keys;

pub(super) const DEFAULTS: &str = include_str!("../../config/defaults.yaml");
const DEFAULT_FILE: &str = "outboxd.yaml";

/// The file that was named, else `./outboxd.yaml` if it exists.
pub(crate) fn locate(named: Option<&Path>) -> Option<PathBuf> {
    named
        .or_else(|| Some(Path::new(DEFAULT_FILE)).filter(|path| path.exists()))
        .map(Path::to_owned)
}

/// The whole configuration; the defaults if there is no file.
pub(crate) fn load(file: Option<&Path>) -> Result<Config, ConfigError> {
    let (config, problems) = read_file(file)?;
    ConfigError::check(problems).map(|()| config)
}

/// For commands that only talk to the database, and should not need every endpoint's secret at hand.
/// What needs a variable or a file that this machine lacks is left out, and listed.
pub(crate) fn load_without_secrets(
    file: Option<&Path>,
) -> Result<(Config, Vec<Problem>), ConfigError> {
    without_secrets(read_file(file)?)
}

/// The same, for a configuration in memory.
pub(crate) fn parse_without_secrets(text: &str) -> Result<(Config, Vec<Problem>), ConfigError> {
    without_secrets(read(
        Path::new("the configuration"),
        text,
        &process_environment,
        Config::default(),
    ))
}

fn without_secrets(
    (config, problems): (Config, Vec<Problem>),
) -> Result<(Config, Vec<Problem>), ConfigError> {
    let (lacking, mistakes) = problems
        .into_iter()
        .partition(|problem| problem.is_about_environment);
    ConfigError::check(mistakes).map(|()| (config, lacking))
}

/// The event types alone, which need no configuration file beside them.
pub(crate) fn load_event_types(
    file: Option<&Path>,
) -> Result<BTreeMap<String, EventType>, ConfigError> {
    let mut problems = Vec::new();
    let types = event_types::read(
        &file
            .unwrap_or(Path::new(DEFAULT_FILE))
            .with_file_name("events"),
        &mut problems,
    );
    problems.retain(|problem| !problem.is_about_environment);
    ConfigError::check(problems).map(|()| types)
}

/// A configuration that is already in memory, and so has no folders beside it.
pub(crate) fn parse(
    name: &str,
    text: &str,
    environment: Environment<'_>,
) -> Result<Config, ConfigError> {
    let (config, problems) = read(Path::new(name), text, environment, Config::default());
    ConfigError::check(problems).map(|()| config)
}

fn read_file(file: Option<&Path>) -> Result<(Config, Vec<Problem>), ConfigError> {
    let text = match file {
        Some(file) => encoding::read_to_string(file, MAX_FILE_BYTES)?,
        None => String::new(),
    };
    let (mut config, mut in_folders, mut flows) = (Config::default(), Vec::new(), Vec::new());
    if let Some(file) = file {
        flows = folder::documents(&file.with_file_name("flows"), &mut in_folders);
        config.email.templates = templates::read(
            &file.with_file_name("templates"),
            !flows.is_empty(),
            &mut in_folders,
        );
        config.event_types = event_types::read(&file.with_file_name("events"), &mut in_folders);
    }
    let (config, problems) = read_with_flows(
        file.unwrap_or(Path::new(DEFAULT_FILE)),
        &text,
        &process_environment,
        config,
        &flows,
    );
    Ok((config, [problems, in_folders].concat()))
}

/// As `parse`, with a flow.
pub(crate) fn parse_with_flow(
    name: &str,
    text: &str,
    flow: &str,
    environment: Environment<'_>,
) -> Result<Config, ConfigError> {
    let flows = [folder::parse(name.into(), flow)?];
    let (config, problems) = read_with_flows(
        Path::new(name),
        text,
        environment,
        Config::default(),
        &flows,
    );
    ConfigError::check(problems).map(|()| config)
}

/// Subscriptions name flows, and flows name destinations, so the flows' names are read first and their steps last.
fn read_with_flows(
    file: &Path,
    text: &str,
    environment: Environment<'_>,
    mut config: Config,
    documents: &[folder::Document],
) -> (Config, Vec<Problem>) {
    config.names.flows = Some(flows::names(documents));
    let (mut config, mut problems) = read(file, text, environment, config);
    config.flows = flows::read(&config, documents, &mut problems);
    (config, problems)
}

fn read(
    file: &Path,
    text: &str,
    environment: Environment<'_>,
    mut config: Config,
) -> (Config, Vec<Problem>) {
    let mut problems = Vec::new();
    for (origin, text) in [(Origin::Defaults, DEFAULTS), (Origin::File(file), text)] {
        let reader = Reader::new(origin, environment);
        match yaml::parse(text) {
            Ok(root) => settings::overlay(&mut config, &Field::root(&reader, &root)),
            Err(error) => reader.report(error.at, error.message),
        }
        problems.extend(reader.into_problems());
    }
    if let Some(text) = environment(Keys::VARIABLE).filter(|text| !text.is_empty()) {
        config.keys = Keys::parse(&text)
            .map_err(|cause| problems.push(Problem::general(cause)))
            .ok();
    }
    (config, problems)
}
