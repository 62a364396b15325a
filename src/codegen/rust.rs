//! A module for Rust. It needs the crates `outboxd`, `serde` and `serde_json`.

use std::collections::BTreeSet;

use heck::{ToSnakeCase, ToUpperCamelCase};

use super::{Body, Declared, Definition, Field, HEADING, Model, Type, each, identifier, unique};

const KEYWORDS: &str = "abstract as async await become box break const continue crate do dyn else enum extern false final \
    fn for gen if impl in let loop macro match mod move mut override priv pub ref return self static struct super trait \
    true try type typeof unsafe unsized use virtual where while yield";
const DERIVE: &str = "#[derive(Debug, Clone, PartialEq, serde::Serialize, serde::Deserialize)]";

pub(crate) fn write(model: &Model) -> String {
    let (definitions, payloads) = (
        each(&model.definitions, "\n", definition),
        each(&model.events, "\n", payload),
    );
    let registry = each(&model.events, "", |event| {
        format!("    <{} as Payload>::TYPE,\n", event.name)
    });
    let variants = each(&model.events, "", |event| {
        format!("    {0}({0}),\n", event.name)
    });
    let arms = each(
        &model.events,
        "",
        |Declared {
             event_type,
             version,
             name,
             ..
         }| {
            format!(
                "            ({event_type:?}, {version}) => Self::{name}(event.payload_as()?),\n"
            )
        },
    );
    format!(
        include_str!("rust.txt"),
        HEADING = HEADING,
        definitions = definitions,
        payloads = payloads,
        registry = registry,
        variants = variants,
        arms = arms
    )
}

fn definition(
    Definition {
        name,
        description,
        body,
    }: &Definition,
) -> String {
    let mut taken = BTreeSet::new();
    let body = match body {
        Body::Open => format!("pub struct {name}(pub serde_json::Map<String, serde_json::Value>);"),
        Body::Record(fields) => format!(
            "pub struct {name} {{\n{}}}",
            each(fields, "", |one| field(one, &mut taken))
        ),
        Body::Choice(values) => {
            taken.extend(["Self", "Unlisted"].map(str::to_owned));
            let variants = each(values, "", |value| {
                let variant = unique(identifier(value.to_upper_camel_case(), "Value"), &mut taken);
                format!("    #[serde(rename = {value:?})]\n    {variant},\n")
            });
            format!(
                "pub enum {name} {{\n{variants}    /// One that was added later.\n    #[serde(untagged)]\n    Unlisted(String),\n}}"
            )
        }
    };
    format!("{}{DERIVE}\n{body}\n", comment(description, ""))
}

fn field(
    Field {
        key,
        description,
        is_required,
        kind,
    }: &Field,
    taken: &mut BTreeSet<String>,
) -> String {
    let name = identifier(key.to_snake_case(), "field_");
    let is_keyword = KEYWORDS.split_whitespace().any(|keyword| keyword == name);
    let (name, mut kind) = (
        unique(if is_keyword { name + "_" } else { name }, taken),
        spell(kind),
    );
    let mut attributes = Vec::from_iter((name != *key).then(|| format!("rename = {key:?}")));
    if !is_required {
        attributes.push(r#"default, skip_serializing_if = "Option::is_none""#.to_owned());
        if !kind.starts_with("Option<") {
            kind = format!("Option<{kind}>");
        }
    }
    let attributes = if attributes.is_empty() {
        String::new()
    } else {
        format!("    #[serde({})]\n", attributes.join(", "))
    };
    format!(
        "{}{attributes}    pub {name}: {kind},\n",
        comment(description, "    ")
    )
}

fn spell(kind: &Type) -> String {
    match kind {
        Type::Null => "()".to_owned(),
        Type::Boolean => "bool".to_owned(),
        Type::Integer => "i64".to_owned(),
        Type::Number => "f64".to_owned(),
        Type::Text => "String".to_owned(),
        Type::List(item) => format!("Vec<{}>", spell_unboxed(item)),
        Type::Map(value) => format!(
            "std::collections::BTreeMap<String, {}>",
            spell_unboxed(value)
        ),
        Type::Named(name) => name.clone(),
        Type::Recursive(name) => format!("Box<{name}>"),
        Type::Union(members) if members.len() == 2 && members[1] == Type::Null => {
            format!("Option<{}>", spell(&members[0]))
        }
        Type::Any | Type::Union(_) => "serde_json::Value".to_owned(),
    }
}

fn spell_unboxed(kind: &Type) -> String {
    if let Type::Recursive(name) = kind {
        name.clone()
    } else {
        spell(kind)
    }
}

fn payload(
    Declared {
        event_type,
        version,
        name,
        aggregate_type,
        tier,
        direction,
        description,
        ..
    }: &Declared,
) -> String {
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

fn comment(text: &Option<String>, indent: &str) -> String {
    // A fence would start a doctest.
    text.as_ref()
        .map(|text| {
            format!(
                "{indent}/// {}\n",
                text.replace("```", "`").replace("~~~", "~")
            )
        })
        .unwrap_or_default()
}
