//! `outboxd codegen`.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::{Source, Usage, output};
use crate::codegen;
use crate::config;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The language to write
    #[arg(ignore_case = true)]
    language: Language,
    /// Write this file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Write nothing, and fail if that file is out of date
    #[arg(long, requires = "out")]
    check: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    #[value(alias = "rs")]
    Rust,
    #[value(alias = "ts")]
    Typescript,
    #[value(alias = "py")]
    Python,
}

pub(super) fn run(source: &Source, args: Args) -> anyhow::Result<()> {
    let types = config::load_event_types(source.0.as_deref())?;
    if types.is_empty() {
        let message =
            "no event type is declared; write events/NAME.yaml beside the configuration file";
        return Err(Usage(message.to_owned()).into());
    }
    let model = codegen::Model::new(&types);
    let code = match args.language {
        Language::Rust => codegen::rust::write(&model),
        Language::Typescript => codegen::typescript::write(&model),
        Language::Python => codegen::python::write(&model),
    };
    let Some(file) = args.out else {
        return output::line(code.trim_end());
    };
    if args.check {
        check(&file, &code)
    } else {
        write(&file, &code).with_context(|| format!("cannot write {}", file.display()))
    }
}

fn write(file: &Path, code: &str) -> std::io::Result<()> {
    if let Some(folder) = file.parent() {
        std::fs::create_dir_all(folder)?;
    }
    std::fs::write(file, code)
}

/// Fails unless the file holds this code. A checkout may have given the file CRLF line ends.
fn check(file: &Path, code: &str) -> anyhow::Result<()> {
    let written = std::fs::read_to_string(file);
    let is_current = written.is_ok_and(|text| text.replace("\r\n", "\n") == code);
    if !is_current {
        bail!(
            "{} is out of date; run this without --check",
            file.display()
        );
    }
    Ok(())
}
