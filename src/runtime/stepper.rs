//! A worker as the threads that run it see it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

/// A worker with its protocol's type erased.
pub(crate) trait Stepper: Send {
    /// Does the work that can be done now.
    fn step(&mut self) -> Next;

    /// A bounded amount of work, on a thread that is not the worker's own.
    fn host_guest(&mut self) -> Next;

    /// Collects some garbage. `step` does this too, unless a test has turned that off.
    fn collect(&mut self) -> Next;

    #[cfg(test)]
    fn collect_only_when_told(&mut self);
}

/// When a worker wants its next step, unless a message comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Next {
    Now,
    After(Duration),
    OnMessage,
    Never,
}

/// A panic means that an invariant is broken. Going on could acknowledge wrong results or leave
/// clients waiting for ever, so the process ends and recovers from its log at the next start.
pub(crate) fn abort_on_panic<T>(body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|_| std::process::abort())
}
