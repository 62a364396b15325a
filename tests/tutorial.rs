//! The tutorial works as it is written.
