//! Redis, interactive or in its best form.

mod interactive;
mod script;
mod server;

pub(super) use interactive::Interactive;
pub(super) use script::Script;
