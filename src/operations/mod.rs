//! What an operator can ask for. The commands and the HTTP routes both go through here.
