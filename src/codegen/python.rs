//! A module for Python 3.11 and later. It imports only the standard library.

use super::{
    Body, Declared, Definition, Field, HEADING, Model, OPTIONS, Type, each, is_identifier, quoted,
};

/// With the built-in types that a field of the same name would hide from the fields after it.
const KEYWORDS: &str = "False None True and as assert async await bool break class continue def del dict elif else except \
    finally float for from global if import in int is lambda list nonlocal not or pass raise return str try while with yield";

pub(crate) fn write(model: &Model) -> String {
    let rows = each(
        &model.events,
        "\n\n",
        |Declared {
             event_type,
             version,
             name,
             ..
         }| {
            let event_type = quoted(event_type);
            format!(
                "class _{name}Row(TypedDict):\n    event_type: Literal[{event_type}]\n    event_version: Literal[{version}]\n    payload: {name}\n"
            )
        },
    );
    let options = each(OPTIONS, "", |(name, sql)| {
        let kind = match sql {
            "jsonb" => "dict[str, Any]",
            "bigint" => "int",
            "timestamptz" => "datetime",
            _ => "str",
        };
        format!("    {name}: {kind} | None\n")
    });
    format!(
        include_str!("python.txt"),
        HEADING = HEADING,
        overload = if model.newest().count() > 1 {
            ", overload"
        } else {
            ""
        },
        definitions = each(&model.definitions, "\n\n", definition),
        rows = rows,
        union = each(&model.events, "\n    | ", |event| format!(
            "_{}Row",
            event.name
        )),
        registry = each(model.newest(), "", entry),
        options = options,
        casts = each(OPTIONS, "", |(name, sql)| format!(
            "    \"{name}\": \"{sql}\",\n"
        )),
        publish = signatures(model, "def publish", "Cursor"),
        publish_async = signatures(model, "async def publish_async", "AsyncCursor"),
    )
}

/// An overload for each type, and then the head of the function itself.
fn signatures(model: &Model, function: &str, cursor: &str) -> String {
    let signature = |event_type: &str, payload: &str| {
        format!(
            "{function}(\n    cursor: {cursor},\n    event_type: {event_type},\n    aggregate_id: str | int | UUID,\n    \
             payload: {payload},\n    **options: Unpack[Options],\n) -> int:"
        )
    };
    let typed = |event: &Declared| {
        signature(
            &format!("Literal[{}]", quoted(&event.event_type)),
            &event.name,
        )
    };
    match model.newest().collect::<Vec<_>>().as_slice() {
        [only] => typed(only),
        all => {
            each(all, "", |event| {
                format!("@overload\n{} ...\n", typed(event))
            }) + &signature("str", "Any")
        }
    }
}

fn definition(
    Definition {
        name,
        description,
        body,
    }: &Definition,
) -> String {
    let is_plain = |field: &Field| {
        is_identifier(&field.key)
            && field.key.starts_with(char::is_lowercase)
            && !KEYWORDS.split_whitespace().any(|word| word == field.key)
    };
    let body = match body {
        Body::Open => format!("{name} = dict[str, Any]\n"),
        Body::Choice(values) => format!(
            "{name} = Literal[{}]\n",
            each(values, ", ", |value| quoted(value))
        ),
        Body::Record(fields) if fields.iter().all(is_plain) => {
            let line = |field: &Field| {
                format!(
                    "{}    {}: {}\n",
                    comment(&field.description, "    "),
                    field.key,
                    annotation(field)
                )
            };
            format!("class {name}(TypedDict):\n{}", each(fields, "", line))
        }
        Body::Record(fields) => {
            let line = |field: &Field| {
                format!(
                    "{}        {}: {},\n",
                    comment(&field.description, "        "),
                    quoted(&field.key),
                    annotation(field)
                )
            };
            format!(
                "{name} = TypedDict(\n    \"{name}\",\n    {{\n{}    }},\n)\n",
                each(fields, "", line)
            )
        }
    };
    comment(description, "") + &body
}

fn annotation(field: &Field) -> String {
    let mut is_recursive = false;
    let kind = spell(&field.kind, &mut is_recursive);
    let kind = if is_recursive { quoted(&kind) } else { kind };
    if field.is_required {
        kind
    } else {
        format!("NotRequired[{kind}]")
    }
}

fn spell(kind: &Type, is_recursive: &mut bool) -> String {
    *is_recursive |= matches!(kind, Type::Recursive(_));
    match kind {
        Type::Any => "Any".to_owned(),
        Type::Null => "None".to_owned(),
        Type::Boolean => "bool".to_owned(),
        Type::Integer => "int".to_owned(),
        Type::Number => "float".to_owned(),
        Type::Text => "str".to_owned(),
        Type::List(item) => format!("list[{}]", spell(item, is_recursive)),
        Type::Map(value) => format!("dict[str, {}]", spell(value, is_recursive)),
        Type::Named(name) | Type::Recursive(name) => name.clone(),
        Type::Union(members) => each(members, " | ", |member| spell(member, is_recursive)),
    }
}

fn entry(
    Declared {
        event_type,
        version,
        aggregate_type,
        tier,
        direction,
        description,
        ..
    }: &Declared,
) -> String {
    let [event_type, aggregate_type, tier, direction, description] = [
        Some(&**event_type),
        Some(aggregate_type),
        Some(tier),
        *direction,
        description.as_deref(),
    ]
    .map(|text| text.map_or("None".to_owned(), quoted));
    format!(
        "    {event_type}: EventType({version}, {aggregate_type}, {tier}, {direction}, {description}),\n"
    )
}

/// `#:` keeps a text such as `type: ignore` from being read as a directive.
fn comment(text: &Option<String>, indent: &str) -> String {
    text.as_ref()
        .map(|text| format!("{indent}#: {text}\n"))
        .unwrap_or_default()
}
