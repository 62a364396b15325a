//! A module for Rust. It needs the crates `outboxd`, `serde` and `serde_json`.

use heck::{ToSnakeCase, ToUpperCamelCase};

use super::HEADING;
use super::model::{Declared, Model};
use super::names::{Scope, identifier, is_keyword};
use super::text::join;
use super::types::{Body, Definition, Field, Type};

const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else \
    enum extern false final fn for gen if impl in let loop macro match mod move mut override priv \
    pub ref return self static struct super trait true try type typeof unsafe unsized use virtual \
    where while yield";
const DERIVE: &str = "#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]";

pub(crate) fn write(model: &Model) -> String {
    format!(
        include_str!("rust.txt"),
        HEADING = HEADING,
        definitions = join(&model.definitions, "\n", definition),
        payloads = join(&model.events, "\n", payload_impl),
        registry = join(&model.events, "", registry_entry),
        variants = join(&model.events, "", event_variant),
        arms = join(&model.events, "", parse_arm),
    )
}

fn definition(definition: &Definition) -> String {
    let name = &definition.name;
    let body = match &definition.body {
        Body::Open => format!("pub struct {name}(pub serde_json::Map<String, serde_json::Value>);"),
        Body::Record(fields) => record(name, fields),
        Body::Choice(values) => choice(name, values),
    };
    let comment = comment(definition.description.as_deref(), "");
    format!("{comment}{DERIVE}\n{body}\n")
}

fn record(name: &str, fields: &[Field]) -> String {
    let mut names = Scope::default();
    let fields = join(fields, "", |field| record_field(field, &mut names));
    format!("pub struct {name} {{\n{fields}}}")
}

fn record_field(field: &Field, names: &mut Scope) -> String {
    let mut name = identifier(field.key.to_snake_case(), "field_");
    if is_keyword(&name, KEYWORDS) {
        name.push('_');
    }
    let name = names.take(&name);

    let mut kind = type_text(&field.kind);
    let mut attributes = Vec::new();
    if name != field.key {
        attributes.push(format!("rename = {:?}", field.key));
    }
    if !field.is_required {
        attributes.push(r#"default, skip_serializing_if = "Option::is_none""#.to_owned());
        if !kind.starts_with("Option<") {
            kind = format!("Option<{kind}>");
        }
    }

    let mut text = comment(field.description.as_deref(), "    ");
    if !attributes.is_empty() {
        text += &format!("    #[serde({})]\n", attributes.join(", "));
    }
    text += &format!("    pub {name}: {kind},\n");
    text
}

fn choice(name: &str, values: &[String]) -> String {
    let mut names = Scope::reserving("Self Unlisted");
    let variants = join(values, "", |value| {
        let variant = names.take(&identifier(value.to_upper_camel_case(), "Value"));
        format!("    #[serde(rename = {value:?})]\n    {variant},\n")
    });
    format!(
        "pub enum {name} {{
{variants}    /// One that was added later.
    #[serde(untagged)]
    Unlisted(String),
}}"
    )
}

fn type_text(kind: &Type) -> String {
    match kind {
        Type::Null => "()".to_owned(),
        Type::Boolean => "bool".to_owned(),
        Type::Integer => "i64".to_owned(),
        Type::Number => "f64".to_owned(),
        Type::Text => "String".to_owned(),
        Type::List(item) => format!("Vec<{}>", element_text(item)),
        Type::Map(value) => {
            let value = element_text(value);
            format!("std::collections::BTreeMap<String, {value}>")
        }
        Type::Named(name) => name.clone(),
        Type::Recursive(name) => format!("Box<{name}>"),
        Type::Union(members) if members.len() == 2 && members[1] == Type::Null => {
            format!("Option<{}>", type_text(&members[0]))
        }
        Type::Any | Type::Union(_) => "serde_json::Value".to_owned(),
    }
}

/// A collection keeps its elements on the heap, so a recursive element needs no `Box`.
fn element_text(kind: &Type) -> String {
    match kind {
        Type::Recursive(name) => name.clone(),
        other => type_text(other),
    }
}

fn payload_impl(event: &Declared) -> String {
    let Declared {
        event_type,
        version,
        name,
        aggregate_type,
        tier,
        direction,
        description,
        ..
    } = event;
    format!(
        "impl Payload for {name} {{
    const TYPE: EventType = EventType {{
        event_type: {event_type:?},
        version: {version},
        aggregate_type: {aggregate_type:?},
        tier: {tier:?},
        direction: {direction:?},
        description: {description:?},
    }};
}}
"
    )
}

fn registry_entry(event: &Declared) -> String {
    format!("    <{} as Payload>::TYPE,\n", event.name)
}

fn event_variant(event: &Declared) -> String {
    format!("    {0}({0}),\n", event.name)
}

fn parse_arm(event: &Declared) -> String {
    format!(
        "            ({:?}, {}) => Self::{}(event.payload_as()?),\n",
        event.event_type, event.version, event.name
    )
}

fn comment(text: Option<&str>, indent: &str) -> String {
    let Some(text) = text else {
        return String::new();
    };
    // A code fence would start a doctest.
    let text = text.replace("```", "`").replace("~~~", "~");
    format!("{indent}/// {text}\n")
}
