//! Operations on subscriptions.
