//! Where log lines go: the journal under systemd, and otherwise standard error. Logging never fails a caller.

use std::os::unix::fs::MetadataExt;
use std::sync::RwLock;

use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::DynFilterFn;
use tracing_subscriber::layer::SubscriberExt;

static LEVEL: RwLock<LevelFilter> = RwLock::new(LevelFilter::INFO);

pub fn start() {
    let filter = DynFilterFn::new(|event, _| {
        let level = LEVEL.read().map_or(LevelFilter::INFO, |level| *level);
        *event.level() <= level && (event.target().starts_with("dezhban") || *event.level() == Level::ERROR)
    });
    let journal = stderr_is_the_journal().then(|| tracing_journald::layer().ok()).flatten();
    let stderr = journal.is_none().then(|| {
        tracing_subscriber::fmt::layer()
            .with_writer(std::io::stderr)
            .with_target(false)
            .log_internal_errors(false)
    });
    let _ = tracing::subscriber::set_global_default(
        tracing_subscriber::registry().with(journal).with(stderr).with(filter),
    );
}

pub fn set_level(level: LevelFilter) {
    if let Ok(mut current) = LEVEL.write() {
        *current = level;
    }
}

/// The variable is inherited by shells that a service started, so it must name our own stream.
fn stderr_is_the_journal() -> bool {
    let stream =
        std::fs::metadata("/proc/self/fd/2").map(|stream| format!("{}:{}", stream.dev(), stream.ino()));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}
