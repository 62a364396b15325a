//! Keeps a `namespace()` from coming to hold itself.
//!
//! A namespace is the only value that a template can change, and so the only one that can be made
//! into a cycle. The engine never frees a cycle, and overflows its stack when it prints one. It cannot
//! be asked to check an assignment. So a template that assigns to an attribute may not put a namespace
//! anywhere that an assignment could take it from.

use crate::depth::after_string;
use crate::error::Error;
use crate::syntax::split_name;

/// The code of one `{{ }}` or `{% %}`, without its delimiters.
pub(crate) struct Tag<'a> {
    pub(crate) is_statement: bool,
    pub(crate) code: &'a str,
}

/// A tag as words and signs. A string is one `"`.
struct Words<'a> {
    is_statement: bool,
    words: Vec<&'a str>,
}

pub(crate) fn check(tags: &[Tag<'_>]) -> Result<(), Error> {
    let tags: Vec<Words<'_>> = tags.iter().map(Words::of).collect();
    if !tags.iter().any(Words::assigns_to_attribute) {
        return Ok(());
    }
    let mut names: Vec<&str> = tags.iter().filter_map(Words::new_namespace).collect();
    names.sort_unstable();
    let has_calls = tags.iter().any(Words::makes_callable);
    let lets_one_out = |tag: &Words<'_>| {
        // What is only printed or tested is kept nowhere, unless it is passed to the template's code.
        let can_keep = has_calls || !matches!(tag.keyword(), None | Some("if" | "elif"));
        matches!(tag.keyword(), Some("import" | "from")) || can_keep && tag.uses_whole(&names)
    };
    if tags.iter().any(lets_one_out) {
        return Err(Error(
            "a namespace could come to hold itself; make it with `{% set ns = namespace(…) %}`, \
             and store or pass on only its attributes, such as `ns.total`"
                .to_owned(),
        ));
    }
    Ok(())
}

impl<'a> Words<'a> {
    fn of(tag: &Tag<'a>) -> Self {
        let mut words = Vec::new();
        let mut rest = tag.code.trim_matches(['-', '+']);
        while let Some(character) = rest.chars().next() {
            let (word, after) = split_name(rest).unwrap_or(rest.split_at(character.len_utf8()));
            rest = after;
            if matches!(character, '"' | '\'') {
                rest = after_string(rest, character);
                words.push("\"");
            } else if !character.is_whitespace() {
                words.push(word);
            }
        }
        let is_statement = tag.is_statement;
        Self {
            is_statement,
            words,
        }
    }

    fn keyword(&self) -> Option<&'a str> {
        self.words.first().copied().filter(|_| self.is_statement)
    }

    fn assigns_to_attribute(&self) -> bool {
        let mut target = self.words.iter().take_while(|word| **word != "=");
        self.keyword() == Some("set") && target.any(|word| *word == ".")
    }

    fn makes_callable(&self) -> bool {
        match self.keyword() {
            Some("macro" | "call") => true,
            Some("for") => self.words.contains(&"recursive"),
            _ => false,
        }
    }

    /// The name in `set name = namespace(…)`, if that is all of the tag.
    fn new_namespace(&self) -> Option<&'a str> {
        let ["set", name, "=", "namespace", "(", arguments @ .., ")"] = self.words.as_slice()
        else {
            return None;
        };
        let mut open: usize = 0;
        for word in arguments {
            match *word {
                "(" => open += 1,
                ")" => open = open.checked_sub(1)?,
                _ => {}
            }
        }
        self.is_statement.then_some(*name)
    }

    /// Whether it uses a namespace as a value, other than to give a new one its name. `names` are
    /// those of the namespaces, in order.
    fn uses_whole(&self, names: &[&str]) -> bool {
        let start = if self.new_namespace().is_some() { 4 } else { 0 };
        self.words.iter().enumerate().skip(start).any(|(at, word)| {
            let is_attribute = at > 0 && self.words[at - 1] == ".";
            let is_read_into = matches!(self.words.get(at + 1), Some(&("." | "[")));
            let is_namespace = *word == "namespace" || names.binary_search(word).is_ok();
            is_namespace && !is_attribute && !is_read_into
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::{Escape, Text};

    fn compile(rest: &str) -> Result<Text, crate::Error> {
        let source = format!("{{%- set ns = namespace(a=(1), b=')') -%}}{rest}");
        Text::compile(&source, Escape::None)
    }

    #[test]
    fn every_way_to_put_a_namespace_into_itself_is_refused() {
        for rest in [
            "{% set ns.a = ns %}",
            "{%- set ns . a = [{'k': ns}] -%}",
            "{% set other = ns %}{% set ns.a = other %}",
            "{% set b, ns.a = 1, ns %}",
            "{% set ns.a | default(ns, true) %}{% endset %}",
            "{% for one in [ns] %}{% set one.a = one %}{% endfor %}",
            "{% macro m(n) %}{% set n.a = n %}{% endmacro %}{{ m(ns) }}",
            "{% set two = namespace(), (1) %}{% set one = two[0] %}{% set one.a = two[0] %}",
            "{% set make = namespace %}{% set one = make() %}{% set one.a = one %}",
            "{% set outer = namespace(inner=ns) %}{% set ns.a = outer.inner %}",
        ] {
            let refusal = compile(rest).err().map(|error| error.to_string());
            assert!(
                refusal.is_some_and(|text| text.contains("hold itself")),
                "{rest}"
            );
        }
    }

    #[test]
    fn the_usual_ways_to_use_a_namespace_are_taken() {
        for rest in [
            "{% for n in payload.ns %}{% set ns.a = ns.a + n %}{% endfor %}{{ ns.a }}",
            "{% set ns.a = ns['a'] ~ 'ns' ~ payload.namespace %}{% if ns %}{{ ns|tojson }}{% endif %}",
            "{% macro m(n) %}{% set ns.a = ns.a + n %}{% endmacro %}{{ m(ns.a) }}",
            "{% macro m(n) %}{{ n.a }}{% endmacro %}{{ m(ns) }}",
        ] {
            assert!(compile(rest).is_ok(), "{rest}");
        }
    }
}
