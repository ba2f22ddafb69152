//! Messages to systemd. Sending one waits while systemd is busy, so a thread does it and the loop never does.

use std::sync::LazyLock;
use std::sync::mpsc::{Sender, channel};

use sd_notify::NotifyState;

pub enum Notice {
    Ready,
    Reloading,
    Status(String),
    Watchdog,
    Stopping,
}

static OUTBOX: LazyLock<Option<Sender<Notice>>> = LazyLock::new(|| {
    std::env::var_os("NOTIFY_SOCKET")?;
    let (outbox, notices) = channel();
    std::thread::spawn(move || notices.iter().for_each(send));
    Some(outbox)
});

/// Outside systemd this does nothing, and a failure to reach it is no reason to stop guarding.
pub fn notify(notice: Notice) {
    if let Some(outbox) = &*OUTBOX {
        let _ = outbox.send(notice);
    }
}

fn send(notice: Notice) {
    let _ = sd_notify::notify(&[match &notice {
        Notice::Ready => NotifyState::Ready,
        Notice::Reloading => NotifyState::Reloading,
        Notice::Status(line) => NotifyState::Status(line),
        Notice::Watchdog => NotifyState::Watchdog,
        Notice::Stopping => NotifyState::Stopping,
    }]);
}
