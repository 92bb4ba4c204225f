//! Waiting for `q` at a terminal.

use std::io::{self, IsTerminal, Read};

use nix::sys::termios::SpecialCharacterIndices::VMIN;
use nix::sys::termios::{LocalFlags, SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{getpgrp, tcgetpgrp};
use tokio::signal::unix::{SignalKind, signal};

/// The terminal's settings as they were. Dropping it puts them back.
struct Saved(Termios);

impl Drop for Saved {
    fn drop(&mut self) {
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.0);
    }
}

/// Ends at `q`, or at a signal that would otherwise leave the terminal without its echo. It never
/// ends if there is no keyboard.
pub(crate) async fn quit() -> io::Result<()> {
    // A job in the background would be stopped for touching the terminal.
    if !io::stdout().is_terminal() || tcgetpgrp(io::stdin()) != Ok(getpgrp()) {
        return std::future::pending().await;
    }
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let saved = Saved(tcgetattr(io::stdin())?);
    let mut key_by_key = saved.0.clone();
    key_by_key.local_flags.remove(LocalFlags::ICANON | LocalFlags::ECHO);
    key_by_key.control_chars[VMIN as usize] = 1;
    tcsetattr(io::stdin(), SetArg::TCSANOW, &key_by_key)?;

    let (press, pressed) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        let mut keys = io::stdin().lock().bytes().map_while(Result::ok);
        keys.any(|key| key.eq_ignore_ascii_case(&b'q')).then(|| press.send(()))
    });
    tokio::select! {
        Ok(()) = pressed => {}
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
    }
    Ok(())
}
