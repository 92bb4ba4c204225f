//! Redis, interactive or in its best form.

mod interactive;
mod pipeline;
mod script;
mod server;

pub(super) use interactive::Interactive;
pub(super) use script::Script;
