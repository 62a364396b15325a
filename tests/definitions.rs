//! The configuration file and the API accept and refuse the same endpoints and subscriptions.
