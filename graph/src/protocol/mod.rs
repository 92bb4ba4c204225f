//! The rules of the thesis's three protocols. The [writer](crate::writer) applies them.

pub(crate) mod delta;
pub(crate) mod ordered;
pub(crate) mod reciprocal;
