//! Turns a payload's JSON Schema into definitions of types.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use outboxd_contract::one_line;
use serde_json::Value;

use super::names::Scope;
use super::types::{Body, Definition, Field, Type};
use crate::policy::schema::{items, parts, referent, words};

/// `$ref`s can make a small schema stand for a vast type. Past this depth, a value is any JSON.
const MAX_DEPTH: usize = 24;
const MAX_DESCRIPTION_CHARS: usize = 1000;

/// The definition of a payload's type, after those of the types inside it. The payload's own `name`
/// must be taken already, and the inner types take theirs from `names`.
pub(super) fn define(
    schema: &Value,
    name: &str,
    description: Option<String>,
    names: &mut Scope,
) -> Vec<Definition> {
    let mut walk = Walk {
        root: schema,
        root_name: name,
        names,
        definitions: Vec::new(),
        seen: HashMap::new(),
        depth: 0,
    };
    walk.define_record(schema, name.to_owned(), description);
    walk.definitions
}

pub(super) fn one_line_description(text: &str) -> String {
    one_line(text, MAX_DESCRIPTION_CHARS)
}

/// A walk through one payload's schema. In its methods, `name` has the words from which a new type
/// gets its name.
struct Walk<'a> {
    root: &'a Value,
    root_name: &'a str,
    names: &'a mut Scope,
    definitions: Vec<Definition>,
    /// The type of each part of the schema, by its address, so that all `$ref`s to it share a type.
    seen: HashMap<*const Value, Type>,
    depth: usize,
}

impl<'a> Walk<'a> {
    fn type_of(&mut self, schema: &'a Value, name: &str) -> Type {
        if let Some(known) = self.seen.get(&std::ptr::from_ref(schema)) {
            return known.clone();
        }
        if self.depth > MAX_DEPTH {
            return Type::Any;
        }
        // A `$ref` that leads back to this schema finds this entry, and so ends the recursion.
        self.seen.insert(schema, Type::Any);
        self.depth += 1;
        let found = self.type_of_unseen(schema, name);
        self.depth -= 1;
        self.seen.insert(schema, found.clone());
        found
    }

    fn type_of_unseen(&mut self, schema: &'a Value, name: &str) -> Type {
        if let Some(target) = referent(schema, self.root)
            && schema.get("properties").is_none()
        {
            // The type is named after the last step of the reference, as its users are many.
            let reference = schema["$ref"].as_str().unwrap_or_default();
            let last_step = reference.rsplit('/').next().unwrap_or_default();
            return self.type_of(target, &format!("{} {last_step}", self.root_name));
        }
        if let Some(choice) = self.define_choice(schema, name) {
            return choice;
        }

        let mut members = Vec::new();
        for type_word in words(&schema["type"]) {
            members.push(self.type_for_word(type_word, schema, name));
        }
        if !members.is_empty() {
            return Type::union(members);
        }
        if self.has_fields(schema) {
            return self.object_type(schema, name);
        }
        for branch in branches(schema) {
            members.push(self.type_of(branch, name));
        }
        Type::union(members)
    }

    /// The type for one word of the schema's `type`.
    fn type_for_word(&mut self, type_word: &str, schema: &'a Value, name: &str) -> Type {
        match type_word {
            "null" => Type::Null,
            "boolean" => Type::Boolean,
            "integer" => Type::Integer,
            "number" => Type::Number,
            "string" => Type::Text,
            "array" => self.array_type(schema, name),
            _ => self.object_type(schema, name),
        }
    }

    fn array_type(&mut self, schema: &'a Value, name: &str) -> Type {
        if schema.get("prefixItems").is_some() {
            return Type::List(Box::new(Type::Any));
        }
        let item = self.type_of(&schema["items"], &format!("{name} item"));
        Type::List(Box::new(item))
    }

    fn object_type(&mut self, schema: &'a Value, name: &str) -> Type {
        if self.has_fields(schema) {
            let name = self.names.take_type_name(name);
            return self.define_record(schema, name, None);
        }
        if schema.get("patternProperties").is_some() {
            return Type::Map(Box::new(Type::Any));
        }
        let value = self.type_of(&schema["additionalProperties"], &format!("{name} value"));
        Type::Map(Box::new(value))
    }

    fn has_fields(&self, schema: &Value) -> bool {
        let parts = parts(schema, self.root);
        parts.iter().any(|part| part.get("properties").is_some())
    }

    /// Defines a type for a `const` or an `enum`, if its values are strings and perhaps null.
    fn define_choice(&mut self, schema: &Value, name: &str) -> Option<Type> {
        let values = match schema.get("const") {
            Some(value) => std::slice::from_ref(value),
            None => items(&schema["enum"]),
        };
        let mut choices = Vec::new();
        let mut members = Vec::new();
        for value in values {
            match value {
                Value::String(choice) => choices.push(choice.clone()),
                Value::Null => members.push(Type::Null),
                _ => return None,
            }
        }
        if choices.is_empty() {
            return None;
        }
        let name = self.names.take_type_name(name);
        self.definitions.push(Definition {
            name: name.clone(),
            description: None,
            body: Body::Choice(choices),
        });
        members.push(Type::Named(name));
        Some(Type::union(members))
    }

    /// Defines a type for an object. Here `name` is the type's final name.
    fn define_record(
        &mut self,
        schema: &'a Value,
        name: String,
        description: Option<String>,
    ) -> Type {
        self.seen.insert(schema, Type::Recursive(name.clone()));
        let parts = parts(schema, self.root);
        let required: BTreeSet<&str> = parts
            .iter()
            .flat_map(|part| words(&part["required"]))
            .collect();

        let mut fields = Vec::new();
        for (key, field_schema) in properties(&parts, &required) {
            fields.push(Field {
                key: key.to_owned(),
                description: description_of(field_schema),
                is_required: required.contains(key),
                kind: self.type_of(field_schema, &format!("{name} {key}")),
            });
        }
        let body = if fields.is_empty() {
            Body::Open
        } else {
            Body::Record(fields)
        };
        self.definitions.push(Definition {
            name: name.clone(),
            description: description.or(description_of(schema)),
            body,
        });
        Type::Named(name)
    }
}

/// The schema of each field of an object. Where several parts list a field, the first one counts.
/// A required field that no part lists has no schema, and so takes any JSON.
fn properties<'a>(
    parts: &[&'a Value],
    required: &BTreeSet<&'a str>,
) -> BTreeMap<&'a str, &'a Value> {
    let mut properties = BTreeMap::new();
    for part in parts {
        let Some(listed) = part["properties"].as_object() else {
            continue;
        };
        for (key, schema) in listed {
            properties.entry(key.as_str()).or_insert(schema);
        }
    }
    for key in required {
        properties.entry(key).or_insert(&Value::Null);
    }
    properties
}

/// The schemas of which a value fits one. An `allOf` counts only if it has a single item.
fn branches(schema: &Value) -> Vec<&Value> {
    let mut branches = Vec::new();
    branches.extend(items(&schema["anyOf"]));
    branches.extend(items(&schema["oneOf"]));
    if let [only] = items(&schema["allOf"]) {
        branches.push(only);
    }
    branches
}

fn description_of(schema: &Value) -> Option<String> {
    let description = one_line_description(schema["description"].as_str()?);
    if description.is_empty() {
        return None;
    }
    Some(description)
}
