//! Every argument of `publish` is stored, by `publish` and by `publish_many`.
