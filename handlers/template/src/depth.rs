//! A limit on how deep a template's syntax goes.
//!
//! The engine compiles by recursion, with a level for each operator of a chain such as `1+1+1`, and
//! for each `elif`. It sets no limit on those, and a stack that overflows ends the process. So the
//! text is measured before the engine sees it.

use crate::error::Error;
use crate::namespaces::{self, Tag};
use crate::syntax::split_name;

/// The most operators, filters and brackets that one expression may chain or nest.
const MAX_OPERATORS: usize = 1000;
const MAX_ELIFS: usize = 1000;
/// A template that may go deeper than this is compiled on a thread with a large stack.
const SHALLOW: usize = 32;
/// The system gives a stack memory only as it is used.
const LARGE_STACK_BYTES: usize = 256 << 20;
const WORD_OPERATORS: [&str; 7] = ["and", "or", "not", "in", "is", "if", "else"];

/// An upper bound on the depth of a template that is within the limits.
#[derive(Clone, Copy, Default)]
pub(crate) struct Depth(usize);

impl Depth {
    /// It also makes the check of [`namespaces`], which needs the same tags.
    pub(crate) fn of_template(source: &str) -> Result<Self, Error> {
        let has_namespace = source.contains("namespace");
        let mut tags = Vec::new();
        let mut deepest = 0;
        let mut blocks = 0;
        let mut elifs = 0;
        let mut rest = source;
        while let Some((_, after)) = rest.split_once('{') {
            rest = after;
            let inside = after.get(1..).unwrap_or_default();
            let closing = match after.as_bytes().first() {
                Some(b'{') => "}}",
                Some(b'%') => "%}",
                Some(b'#') => {
                    rest = inside.split_once("#}").map_or("", |(_, after)| after);
                    continue;
                }
                _ => continue,
            };
            if closing == "%}" {
                if let Some(raw) = after_bare_tag(inside, "raw") {
                    rest = after_endraw(raw);
                    continue;
                }
                blocks += 1;
                elifs += usize::from(tag_text(inside).starts_with("elif"));
            }
            let (depth, after) = measure(inside, Some(closing))?;
            deepest = deepest.max(depth);
            if has_namespace {
                let code = &inside[..inside.len() - after.len()];
                tags.push(Tag {
                    is_statement: closing == "%}",
                    code: code.strip_suffix(closing).unwrap_or(code),
                });
            }
            rest = after;
        }
        if elifs > MAX_ELIFS {
            return Err(Error(format!(
                "the template has more than {MAX_ELIFS} `elif`"
            )));
        }
        namespaces::check(&tags)?;
        Ok(Self(deepest + blocks))
    }

    pub(crate) fn of_expression(source: &str) -> Result<Self, Error> {
        Ok(Self(measure(source, None)?.0))
    }

    /// Runs `work`, which parses the template, on a stack that is large enough.
    pub(crate) fn with_room<T: Send>(self, work: impl FnOnce() -> T + Send) -> Result<T, Error> {
        if self.0 <= SHALLOW {
            return Ok(work());
        }
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().stack_size(LARGE_STACK_BYTES);
            let started = thread.spawn_scoped(scope, work);
            let started =
                started.map_err(|error| Error(format!("no thread to compile on: {error}")))?;
            Ok(started
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

/// What is inside one pair of brackets.
#[derive(Default)]
struct Level {
    /// These two are of the item since the last comma.
    operators: usize,
    deepest_inside: usize,
    deepest_item: usize,
}

impl Level {
    fn depth(&self) -> usize {
        self.deepest_item.max(self.operators + self.deepest_inside)
    }
}

/// The depth of the code up to `closing`, and the text after that.
fn measure<'a>(code: &'a str, closing: Option<&str>) -> Result<(usize, &'a str), Error> {
    let mut outer: Vec<Level> = Vec::new();
    let mut level = Level::default();
    let mut rest = code;
    while let Some(character) = rest.chars().next() {
        if let Some(after) = closing.and_then(|closing| rest.strip_prefix(closing))
            && outer.is_empty()
        {
            return Ok((level.depth(), after));
        }
        if let Some((word, after)) = split_name(rest) {
            // A number may run into a word, as in `1and`.
            let starts_as_number = character.is_ascii_digit();
            let is_operator =
                |operator: &&str| word == *operator || starts_as_number && word.contains(operator);
            level.operators += usize::from(WORD_OPERATORS.iter().any(is_operator));
            rest = after;
        } else {
            rest = &rest[character.len_utf8()..];
            match character {
                '"' | '\'' => rest = after_string(rest, character),
                '(' | '[' | '{' => {
                    level.operators += 1;
                    outer.push(std::mem::take(&mut level));
                }
                ')' | ']' | '}' => {
                    let inside = std::mem::replace(&mut level, outer.pop().unwrap_or_default());
                    level.deepest_inside = level.deepest_inside.max(inside.depth());
                }
                ',' => {
                    level = Level {
                        deepest_item: level.depth(),
                        ..Level::default()
                    };
                }
                // The rest of an operator such as `==` or `<=` has been counted, or will be.
                '=' if !rest.starts_with('=') => {}
                _ => level.operators += usize::from(character.is_ascii_punctuation()),
            }
        }
        if outer.len() + level.depth() > MAX_OPERATORS {
            let limit =
                format!("an expression chains or nests more than {MAX_OPERATORS} operators");
            return Err(Error(limit));
        }
    }
    // A bracket is left open. The engine parses all of this before it finds that out.
    let open: usize = outer.iter().map(Level::depth).sum();
    Ok((open + level.depth(), ""))
}

/// `text` follows the opening quote.
pub(crate) fn after_string(text: &str, quote: char) -> &str {
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        if character == '\\' {
            characters.next();
        } else if character == quote {
            break;
        }
    }
    characters.as_str()
}

/// What follows `{%`, without the mark and the spaces that may come first.
fn tag_text(inside: &str) -> &str {
    inside
        .strip_prefix(['-', '+'])
        .unwrap_or(inside)
        .trim_ascii_start()
}

/// The text after a tag that holds only this name, if `inside` starts such a tag.
fn after_bare_tag<'a>(inside: &'a str, name: &str) -> Option<&'a str> {
    let end = tag_text(inside).strip_prefix(name)?.trim_ascii_start();
    end.strip_prefix(['-', '+'])
        .unwrap_or(end)
        .strip_prefix("%}")
}

fn after_endraw(raw: &str) -> &str {
    let mut tags = raw.match_indices("{%");
    tags.find_map(|(index, _)| after_bare_tag(&raw[index + 2..], "endraw"))
        .unwrap_or_default()
}
