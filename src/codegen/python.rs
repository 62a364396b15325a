//! A module for Python 3.11 and later. It imports only the standard library.

use outboxd_client::internal::{Argument, SqlType};

use super::model::{Declared, Model};
use super::names::{is_identifier, is_keyword};
use super::text::{join, quoted};
use super::types::{Body, Definition, Field, Type};
use super::{HEADING, options};

/// The keywords, and also the built-in types. A field with the name of such a type would hide that
/// type from the fields after it.
const KEYWORDS: &str = "False None True and as assert async await bool break class continue def \
    del dict elif else except finally float for from global if import in int is lambda list \
    nonlocal not or pass raise return str try while with yield";

pub(crate) fn write(model: &Model) -> String {
    let has_overloads = model.newest().count() > 1;
    let overload_import = if has_overloads { ", overload" } else { "" };
    format!(
        include_str!("python.txt"),
        HEADING = HEADING,
        overload = overload_import,
        definitions = join(&model.definitions, "\n\n", definition),
        rows = join(&model.events, "\n\n", row_class),
        union = join(&model.events, "\n    | ", row_name),
        registry = join(model.newest(), "", registry_entry),
        options = join(options(), "", option_field),
        casts = join(options(), "", option_cast),
        publish = signatures(model, "def publish", "Cursor"),
        publish_async = signatures(model, "async def publish_async", "AsyncCursor"),
    )
}

fn row_name(event: &Declared) -> String {
    format!("_{}Row", event.name)
}

fn row_class(event: &Declared) -> String {
    format!(
        "class {}(TypedDict):
    event_type: Literal[{}]
    event_version: Literal[{}]
    payload: {}
",
        row_name(event),
        quoted(&event.event_type),
        event.version,
        event.name
    )
}

fn option_field(option: &Argument) -> String {
    let kind = match option.sql_type {
        SqlType::Text => "str",
        SqlType::Integer | SqlType::Bigint => "int",
        SqlType::Timestamptz => "datetime",
        SqlType::Jsonb => "dict[str, Any]",
    };
    format!("    {}: {kind} | None\n", option.name)
}

fn option_cast(option: &Argument) -> String {
    format!("    \"{}\": \"{}\",\n", option.name, option.sql_type.name())
}

/// An overload for each event type, and then the signature of the function itself. With one event
/// type there are no overloads, and the function itself is typed.
fn signatures(model: &Model, function: &str, cursor: &str) -> String {
    let signature = |event_type: &str, payload: &str| {
        format!(
            "{function}(
    cursor: {cursor},
    event_type: {event_type},
    aggregate_id: str | int | UUID,
    payload: {payload},
    **options: Unpack[Options],
) -> int:"
        )
    };
    let mut typed = Vec::new();
    for event in model.newest() {
        let event_type = format!("Literal[{}]", quoted(&event.event_type));
        typed.push(signature(&event_type, &event.name));
    }
    if typed.len() == 1 {
        return typed.remove(0);
    }
    let overloads = join(typed, "", |typed| format!("@overload\n{typed} ...\n"));
    overloads + &signature("str", "Any")
}

fn definition(definition: &Definition) -> String {
    let name = &definition.name;
    let body = match &definition.body {
        Body::Open => format!("{name} = dict[str, Any]\n"),
        Body::Choice(values) => {
            let values = join(values, ", ", |value| quoted(value));
            format!("{name} = Literal[{values}]\n")
        }
        Body::Record(fields) if fields.iter().all(can_be_attribute) => {
            let fields = join(fields, "", class_field);
            format!("class {name}(TypedDict):\n{fields}")
        }
        // The call form of TypedDict takes any key.
        Body::Record(fields) => {
            let fields = join(fields, "", dict_field);
            format!("{name} = TypedDict(\n    \"{name}\",\n    {{\n{fields}    }},\n)\n")
        }
    };
    comment(definition.description.as_deref(), "") + &body
}

/// A key in upper case could hide a generated type from the fields after it.
fn can_be_attribute(field: &Field) -> bool {
    let key = &field.key;
    is_identifier(key) && key.starts_with(char::is_lowercase) && !is_keyword(key, KEYWORDS)
}

fn class_field(field: &Field) -> String {
    let comment = comment(field.description.as_deref(), "    ");
    format!("{comment}    {}: {}\n", field.key, annotation(field))
}

fn dict_field(field: &Field) -> String {
    let comment = comment(field.description.as_deref(), "        ");
    let key = quoted(&field.key);
    format!("{comment}        {key}: {},\n", annotation(field))
}

fn annotation(field: &Field) -> String {
    let mut kind = type_text(&field.kind);
    // A type that is not defined yet can be named only in a string.
    if field.kind.is_recursive() {
        kind = quoted(&kind);
    }
    if field.is_required {
        kind
    } else {
        format!("NotRequired[{kind}]")
    }
}

fn type_text(kind: &Type) -> String {
    match kind {
        Type::Any => "Any".to_owned(),
        Type::Null => "None".to_owned(),
        Type::Boolean => "bool".to_owned(),
        Type::Integer => "int".to_owned(),
        Type::Number => "float".to_owned(),
        Type::Text => "str".to_owned(),
        Type::List(item) => format!("list[{}]", type_text(item)),
        Type::Map(value) => format!("dict[str, {}]", type_text(value)),
        Type::Named(name) | Type::Recursive(name) => name.clone(),
        Type::Union(members) => join(members, " | ", type_text),
    }
}

fn registry_entry(event: &Declared) -> String {
    format!(
        "    {}: EventType({}, {}, {}, {}, {}),\n",
        quoted(&event.event_type),
        event.version,
        quoted(&event.aggregate_type),
        quoted(event.tier),
        quoted_or_none(event.direction),
        quoted_or_none(event.description.as_deref()),
    )
}

fn quoted_or_none(text: Option<&str>) -> String {
    text.map_or("None".to_owned(), quoted)
}

/// `#:` keeps a text such as `type: ignore` from being read as a directive.
fn comment(text: Option<&str>, indent: &str) -> String {
    match text {
        Some(text) => format!("{indent}#: {text}\n"),
        None => String::new(),
    }
}
