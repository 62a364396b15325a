//! A module for TypeScript. It imports nothing.

use outboxd_client::internal::{Argument, SqlType};

use super::model::{Declared, Model};
use super::names::is_identifier;
use super::text::{join, quoted};
use super::types::{Body, Definition, Field, Type};
use super::{HEADING, options};

pub(crate) fn write(model: &Model) -> String {
    format!(
        include_str!("typescript.txt"),
        HEADING = HEADING,
        definitions = join(&model.definitions, "\n", definition),
        payloads = join(model.newest(), "", payload_entry),
        union = join(&model.events, "\n", union_member),
        registry = join(model.newest(), "", registry_entry),
        options = join(options(), "", option_field),
        casts = join(options(), "", option_cast),
    )
}

fn payload_entry(event: &Declared) -> String {
    format!("  {}: {};\n", quoted(&event.event_type), event.name)
}

fn union_member(event: &Declared) -> String {
    format!(
        "  | {{ event_type: {}; event_version: {}; payload: {} }}",
        quoted(&event.event_type),
        event.version,
        event.name
    )
}

fn option_field(option: &Argument) -> String {
    let kind = match option.sql_type {
        SqlType::Text => "string",
        SqlType::Integer => "number",
        SqlType::Bigint => "string | number | bigint",
        SqlType::Timestamptz => "Date | string",
        SqlType::Jsonb => "Record<string, unknown>",
    };
    format!("  {}?: {kind} | undefined;\n", option.name)
}

fn option_cast(option: &Argument) -> String {
    format!("  [\"{}\", \"{}\"],\n", option.name, option.sql_type.name())
}

fn definition(definition: &Definition) -> String {
    let name = &definition.name;
    let body = match &definition.body {
        Body::Open => format!("type {name} = Record<string, unknown>;"),
        Body::Record(fields) => {
            let fields = join(fields, "", record_field);
            format!("interface {name} {{\n{fields}}}")
        }
        Body::Choice(values) => {
            let values = join(values, " | ", |value| quoted(value));
            format!("type {name} = {values};")
        }
    };
    let comment = comment(definition.description.as_deref(), "");
    format!("{comment}export {body}\n")
}

fn record_field(field: &Field) -> String {
    let mut key = if is_identifier(&field.key) {
        field.key.clone()
    } else {
        quoted(&field.key)
    };
    if !field.is_required {
        key.push('?');
    }
    let comment = comment(field.description.as_deref(), "  ");
    format!("{comment}  {key}: {};\n", type_text(&field.kind))
}

fn type_text(kind: &Type) -> String {
    match kind {
        Type::Any => "unknown".to_owned(),
        Type::Null => "null".to_owned(),
        Type::Boolean => "boolean".to_owned(),
        Type::Integer | Type::Number => "number".to_owned(),
        Type::Text => "string".to_owned(),
        Type::List(item) => format!("Array<{}>", type_text(item)),
        Type::Map(value) => format!("Record<string, {}>", type_text(value)),
        Type::Named(name) | Type::Recursive(name) => name.clone(),
        Type::Union(members) => join(members, " | ", type_text),
    }
}

fn registry_entry(event: &Declared) -> String {
    format!(
        "  {}: {{
    version: {},
    aggregate_type: {},
    tier: {},
    direction: {},
    description: {},
  }},
",
        quoted(&event.event_type),
        event.version,
        quoted(&event.aggregate_type),
        quoted(event.tier),
        quoted_or_null(event.direction),
        quoted_or_null(event.description.as_deref()),
    )
}

fn quoted_or_null(text: Option<&str>) -> String {
    text.map_or("null".to_owned(), quoted)
}

fn comment(text: Option<&str>, indent: &str) -> String {
    match text {
        Some(text) => format!("{indent}/** {} */\n", text.replace("*/", "* /")),
        None => String::new(),
    }
}
