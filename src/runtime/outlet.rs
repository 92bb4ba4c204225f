//! The end of a session that the workers see.

use crate::api::{Account, Reply};
use crate::base::sync::Arc;

/// Where the replies of a session go.
pub(crate) struct Outlet {
    pub session: u64,
    pub account: Account,
    pub sink: Arc<dyn Fn(Vec<Reply>) + Send + Sync>,
}

impl Outlet {
    pub(crate) fn deliver(&self, replies: Vec<Reply>) {
        (self.sink)(replies);
    }
}
