//! PostgreSQL, interactive or in its best form.

mod function;
mod interactive;
mod server;

pub(super) use function::Function;
pub(super) use interactive::Interactive;
