//! The end of a session that the workers see.

use crate::api::{Account, Reply};
use crate::base::sync::Arc;

/// Where the replies of a session go.
#[derive(Clone)]
pub(crate) struct Outlet {
    pub session: u64,
    pub account: Account,
    /// Its transactions only read, and may do so on a follower.
    pub is_stale: bool,
    pub sink: Arc<dyn Fn(Vec<Reply>) + Send + Sync>,
}

impl Outlet {
    pub(crate) fn deliver(&self, replies: Vec<Reply>) {
        (self.sink)(replies);
    }
}
