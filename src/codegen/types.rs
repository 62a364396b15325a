//! The types that generated code defines, in no particular language.

/// A type that gets a name of its own.
pub(super) struct Definition {
    pub(super) name: String,
    pub(super) description: Option<String>,
    pub(super) body: Body,
}

pub(super) enum Body {
    Record(Vec<Field>),
    /// An object that lists no field.
    Open,
    /// One of these strings.
    Choice(Vec<String>),
}

pub(super) struct Field {
    pub(super) key: String,
    pub(super) description: Option<String>,
    pub(super) is_required: bool,
    pub(super) kind: Type,
}

#[derive(Clone, PartialEq)]
pub(super) enum Type {
    Any,
    Null,
    Boolean,
    Integer,
    Number,
    Text,
    List(Box<Type>),
    Map(Box<Type>),
    Named(String),
    /// A named type, where it is used inside its own definition.
    Recursive(String),
    Union(Vec<Type>),
}

impl Type {
    /// The type of a value that has any one of these types. Null is the last member of a union.
    pub(super) fn union(members: Vec<Self>) -> Self {
        let mut distinct = Vec::new();
        for member in members.into_iter().flat_map(Self::into_members) {
            if !distinct.contains(&member) {
                distinct.push(member);
            }
        }
        if distinct.is_empty() || distinct.contains(&Self::Any) {
            return Self::Any;
        }
        if distinct.len() == 1 {
            return distinct.remove(0);
        }
        distinct.sort_by_key(|member| *member == Self::Null);
        Self::Union(distinct)
    }

    fn into_members(self) -> Vec<Self> {
        match self {
            Self::Union(members) => members,
            single => vec![single],
        }
    }

    /// Whether this uses a type inside that type's own definition.
    pub(super) fn is_recursive(&self) -> bool {
        match self {
            Self::Recursive(_) => true,
            Self::List(inner) | Self::Map(inner) => inner.is_recursive(),
            Self::Union(members) => members.iter().any(Self::is_recursive),
            _ => false,
        }
    }
}
