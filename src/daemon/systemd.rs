//! Messages to systemd. Sending one waits while systemd is busy, so a thread does it and the loop never does.

use std::sync::LazyLock;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// Longer than the largest list takes to load, and short enough for a true hang to be ended.
const LONGEST_JOB: Duration = Duration::from_secs(300);

pub enum Notice {
    Ready,
    Reloading,
    Status(String),
    Watchdog,
    Stopping,
}

enum Message {
    Notice(Notice),
    Busy,
    Idle,
}

static OUTBOX: LazyLock<Option<Sender<Message>>> = LazyLock::new(|| {
    std::env::var_os("NOTIFY_SOCKET")?;
    let (outbox, messages) = channel();
    std::thread::spawn(move || deliver(&messages));
    Some(outbox)
});

/// Outside systemd this does nothing, and a failure to reach it is no reason to stop guarding.
pub fn notify(notice: Notice) {
    post(Message::Notice(notice));
}

/// Runs a job that may keep the loop from the watchdog, such as loading a million ranges, and has it fed meanwhile.
pub fn while_busy<T>(job: impl FnOnce() -> T) -> T {
    post(Message::Busy);
    let result = job();
    post(Message::Idle);
    result
}

fn post(message: Message) {
    if let Some(outbox) = &*OUTBOX {
        let _ = outbox.send(message);
    }
}

fn deliver(messages: &Receiver<Message>) {
    let (interval, mut busy_since) = (sd_notify::watchdog_enabled().map(|limit| limit / 3), None::<Instant>);
    loop {
        let patience = interval.filter(|_| busy_since.is_some_and(|since| since.elapsed() < LONGEST_JOB));
        match messages.recv_timeout(patience.unwrap_or(Duration::MAX)) {
            Ok(Message::Notice(notice)) => send(notice),
            Ok(Message::Busy) => busy_since = Some(Instant::now()),
            Ok(Message::Idle) => busy_since = None,
            Err(RecvTimeoutError::Timeout) => send(Notice::Watchdog),
            Err(RecvTimeoutError::Disconnected) => return,
        }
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
