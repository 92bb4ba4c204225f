//! The allocator, and giving freed memory back to the system.
//!
//! `mimalloc` returns a page only when the thread that allocated it next does some allocating,
//! which on an idle server is never. So each thread is asked to, once the engine has freed much.

use std::time::Duration;

use tokio::sync::Notify;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

static FREED: Notify = Notify::const_new();

/// For [`sennitdb_engine::Config::release_memory`].
pub(crate) fn release() {
    collect();
    FREED.notify_one();
}

/// Passes each [`release`] on to the network threads, which allocate the values.
pub(crate) async fn release_on_network_threads() {
    loop {
        FREED.notified().await;
        for _ in 0..tokio::runtime::Handle::current().metrics().num_workers() {
            tokio::spawn(async {
                collect();
                // No task can choose its thread. Keeping this one busy sends the next to another.
                std::thread::sleep(Duration::from_millis(2));
            });
        }
    }
}

#[allow(unsafe_code)]
fn collect() {
    // SAFETY: it may be called on any thread at any time, and frees nothing that is in use.
    unsafe { libmimalloc_sys::mi_collect(true) }
}
