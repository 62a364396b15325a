//! The settings of minijinja that every kind of template shares.

use std::sync::{Arc, LazyLock};

use minijinja::{AutoEscape, Environment, State, UndefinedBehavior, Value};

use crate::digits::Digits;

/// How many instructions one template may run.
const FUEL: u64 = 1_000_000;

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
