//! The settings of minijinja that every kind of template shares.

use std::sync::{Arc, LazyLock};

use minijinja::{AutoEscape, Environment, ErrorKind, State, UndefinedBehavior, Value};
use outboxd_cpu::{TooHeavy, give_up, is_trial, spend};

use crate::digits::Digits;
use crate::error::Error;

/// How many instructions one template may run.
const FUEL: u64 = 1_000_000;
/// The amounts of fuel with which a template is run in a trial, until one is enough.
const TRIAL_FUELS: [u16; 3] = [64, 512, 4096];
/// The cost of one instruction.
const FUEL_COST: usize = 60;
/// The cost of compiling one byte of a template.
const COMPILE_BYTE: usize = 50;

/// Asks to compile `source`. Compiling never asks by itself, because its result is often kept, and
/// a refusal must not be.
pub fn spend_on_compiling(source: &str) -> Result<(), Error> {
    Ok(spend(source.len() * COMPILE_BYTE)?)
}

/// Runs a template of `environment`. The engine cannot pause, so in a trial the template is run
/// with little fuel, which is paid for in advance.
pub(crate) fn run<'source, T>(
    environment: &Environment<'source>,
    template: impl Fn(&Environment<'source>) -> Result<T, minijinja::Error>,
) -> Result<T, minijinja::Error> {
    if !is_trial() {
        return template(environment);
    }
    let mut limited = environment.clone();
    for fuel in TRIAL_FUELS {
        spend(usize::from(fuel) * FUEL_COST).map_err(out_of_fuel)?;
        limited.set_fuel(Some(fuel.into()));
        match template(&limited) {
            Ok(result) => return Ok(result),
            Err(error) if error.kind() == ErrorKind::OutOfFuel => {}
            // The lack of fuel may be behind another error too, so only a full run can tell.
            Err(_) => break,
        }
    }
    Err(out_of_fuel(give_up()))
}

/// The error by which the engine is stopped when a trial has failed.
pub(crate) fn out_of_fuel(_: TooHeavy) -> minijinja::Error {
    ErrorKind::OutOfFuel.into()
}

/// A new environment, with no templates in it.
pub(crate) fn environment() -> Environment<'static> {
    static BASE: LazyLock<Environment<'static>> = LazyLock::new(base_environment);
    BASE.clone()
}

fn base_environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::SemiStrict);
    environment.set_fuel(Some(FUEL));
    environment.set_debug(false);
    // By default the engine chooses an escaping by the template's name, and a shape names each
    // template by its source. A shape needs no escaping here, because it writes its result as JSON.
    environment.set_auto_escape_callback(|_| AutoEscape::None);
    environment.set_formatter(|output, state, value| {
        match value.as_str() {
            Some(text) => output.write_str(text)?,
            None => output.write_str(&to_json(state, value)?)?,
        }
        Ok(())
    });
    environment.add_filter("tojson", to_json);
    environment
}

/// A value as JSON text, with its numbers spelt as the event spelt them.
pub(crate) fn to_json(state: &State<'_, '_>, value: &Value) -> Result<String, minijinja::Error> {
    let digits: Arc<Digits> = state
        .lookup(Digits::VARIABLE)
        .and_then(|digits| digits.downcast_object())
        .unwrap_or_default();
    let mut json = String::new();
    digits.write_json(value, &mut json, 0)?;
    Ok(json)
}
