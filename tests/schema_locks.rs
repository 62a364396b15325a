//! `migrate` gets in nobody's way, and can be interrupted.
