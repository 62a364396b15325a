//! `outboxd codegen`.

use std::path::PathBuf;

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
        return Err(Usage(
            "no event type is declared; write events/NAME.yaml beside the configuration file"
                .to_owned(),
        )
        .into());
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
    if !args.check {
        let folder = file.parent().map_or(Ok(()), std::fs::create_dir_all);
        folder
            .and_then(|()| std::fs::write(&file, code))
            .with_context(|| format!("cannot write {}", file.display()))?;
    } else if std::fs::read_to_string(&file)
        .ok()
        .map(|text| text.replace("\r\n", "\n"))
        != Some(code)
    {
        bail!(
            "{} is out of date; run this without --check",
            file.display()
        );
    }
    Ok(())
}
