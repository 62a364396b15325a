//! `migrate` keeps the functions, views, triggers and privileges of `schema/` current.
