//! Which thread runs a worker.
//!
//! Waking a thread on another core takes longer than a few short calls do. So while a worker's own
//! thread sleeps, the thread that has calls for it may take its seat as a *guest*, and run them at
//! once. Long work, deadlines and anything that arrives meanwhile are left to the worker's thread.

use parking_lot::Mutex;

use super::inbox::{Inbox, Message};
use super::stepper::{Next, Stepper, abort_on_panic};

#[derive(Default)]
pub(crate) struct Seat(Mutex<Option<Box<dyn Stepper>>>);

impl Seat {
    /// The body of the worker's own thread.
    pub(crate) fn run(&self, worker: Box<dyn Stepper>, inbox: &Inbox) {
        *self.0.lock() = Some(worker);
        loop {
            let mut seat = self.0.lock();
            let Some(worker) = seat.as_mut() else { return };
            match worker.step() {
                Next::Now => continue,
                Next::Never => return *seat = None,
                // Set before the seat is free, so that a guest can only bring it forward.
                pause => inbox.set_alarm(pause),
            }
            drop(seat);
            inbox.wait();
        }
    }

    /// Handles what has been put into the inbox, on this thread if the worker's is asleep.
    pub(crate) fn attend(&self, inbox: &Inbox) {
        let mut seat = self.0.try_lock().filter(|_| inbox.is_sleeping());
        match seat.as_mut().and_then(|seat| seat.as_mut()) {
            Some(worker) => inbox.advance_alarm(abort_on_panic(|| worker.host_guest())),
            None => inbox.ring(),
        }
    }

    /// Sends `message`, and handles it on this thread if the worker's is asleep.
    pub(crate) fn visit(&self, message: Message, inbox: &Inbox) -> Result<(), Message> {
        let Some(mut seat) = self.0.try_lock() else { return inbox.send(message) };
        let Some(worker) = seat.as_mut().filter(|_| inbox.is_asleep()) else {
            drop(seat);
            return inbox.send(message);
        };
        inbox.put(message)?;
        inbox.advance_alarm(abort_on_panic(|| worker.host_guest()));
        Ok(())
    }
}
