//! Publishes events to an outboxd ledger, in the caller's transaction.
