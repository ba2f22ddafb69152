//! A background job of which only the latest matters.

use std::time::Duration;

use tokio::task::JoinHandle;

pub struct Task<T>(Option<JoinHandle<T>>);

impl<T> Default for Task<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: 'static> Task<T> {
    /// The job first runs when the event loop next waits, and so after the rules that it needs are in force.
    pub fn start(&mut self, job: impl Future<Output = T> + 'static) {
        self.cancel();
        self.0 = Some(tokio::task::spawn_local(job));
    }

    pub fn cancel(&mut self) {
        if let Some(handle) = self.0.take() {
            handle.abort();
        }
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    /// Waits for ever if no job is running.
    pub async fn finished(&mut self) -> T {
        let Some(handle) = &mut self.0 else { return std::future::pending().await };
        let result = handle.await.expect("a job is neither cancelled nor panics while it is held");
        self.0 = None;
        result
    }
}

/// For what raises no event. The loop is not woken by the looks that find nothing new.
pub async fn until_changed<T: PartialEq>(known: T, spacing: Duration, read: impl Fn() -> T) -> T {
    loop {
        let found = read();
        if found != known {
            return found;
        }
        tokio::time::sleep(spacing).await;
    }
}
