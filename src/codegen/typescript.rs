//! A module for TypeScript. It imports nothing.

use super::{
    Body, Declared, Definition, Field, HEADING, Model, OPTIONS, Type, each, is_identifier, quoted,
};

pub(crate) fn write(model: &Model) -> String {
    let payloads = each(model.newest(), "", |event| {
        format!("  {}: {};\n", quoted(&event.event_type), event.name)
    });
    let union = each(
        &model.events,
        "\n",
        |Declared {
             event_type,
             version,
             name,
             ..
         }| {
            format!(
                "  | {{ event_type: {}; event_version: {version}; payload: {name} }}",
                quoted(event_type)
            )
        },
    );
    let options = each(OPTIONS, "", |(name, sql)| {
        let kind = match sql {
            "jsonb" => "Record<string, unknown>",
            "bigint" => "string | number | bigint",
            "timestamptz" => "Date | string",
            _ => "string",
        };
        format!("  {name}?: {kind} | undefined;\n")
    });
    format!(
        include_str!("typescript.txt"),
        HEADING = HEADING,
        definitions = each(&model.definitions, "\n", definition),
        payloads = payloads,
        union = union,
        registry = each(model.newest(), "", entry),
        options = options,
        casts = each(OPTIONS, "", |(name, sql)| format!(
            "  [\"{name}\", \"{sql}\"],\n"
        )),
    )
}

fn definition(
    Definition {
        name,
        description,
        body,
    }: &Definition,
) -> String {
    let body = match body {
        Body::Open => format!("type {name} = Record<string, unknown>;"),
        Body::Record(fields) => format!("interface {name} {{\n{}}}", each(fields, "", field)),
        Body::Choice(values) => format!(
            "type {name} = {};",
            each(values, " | ", |value| quoted(value))
        ),
    };
    format!("{}export {body}\n", comment(description, ""))
}

fn field(
    Field {
        key,
        description,
        is_required,
        kind,
    }: &Field,
) -> String {
    let key = if is_identifier(key) {
        key.clone()
    } else {
        quoted(key)
    };
    format!(
        "{}  {key}{}: {};\n",
        comment(description, "  "),
        if *is_required { "" } else { "?" },
        spell(kind)
    )
}

fn spell(kind: &Type) -> String {
    match kind {
        Type::Any => "unknown".to_owned(),
        Type::Null => "null".to_owned(),
        Type::Boolean => "boolean".to_owned(),
        Type::Integer | Type::Number => "number".to_owned(),
        Type::Text => "string".to_owned(),
        Type::List(item) => format!("Array<{}>", spell(item)),
        Type::Map(value) => format!("Record<string, {}>", spell(value)),
        Type::Named(name) | Type::Recursive(name) => name.clone(),
        Type::Union(members) => each(members, " | ", spell),
    }
}

fn entry(event: &Declared) -> String {
    let text = |text: Option<&str>| text.map_or("null".to_owned(), quoted);
    format!(
        "  {}: {{\n    version: {},\n    aggregate_type: {},\n    tier: {},\n    direction: {},\n    description: {},\n  }},\n",
        quoted(&event.event_type),
        event.version,
        quoted(&event.aggregate_type),
        quoted(event.tier),
        text(event.direction),
        text(event.description.as_deref()),
    )
}

fn comment(text: &Option<String>, indent: &str) -> String {
    text.as_ref()
        .map(|text| format!("{indent}/** {} */\n", text.replace("*/", "* /")))
        .unwrap_or_default()
}
