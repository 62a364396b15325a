//! A command and its route apply the same rules.
