//! The two clocks: time since boot, which decides, and the wall clock, which the kernel's rules and people read.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::sys::time::TimeSpec;
use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};
use tokio::io::unix::AsyncFd;

use crate::guard::Moment;
use crate::host::folders::pollable;

pub fn now() -> Moment {
    read(ClockId::CLOCK_BOOTTIME)
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).expect("Linux has this clock").into()
}

/// Why the wall clock has jumped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Jump {
    Set,
    Suspended,
}

pub struct Clock {
    /// The wall clock at boot. It is worked out only when the clock jumps, so that deadlines do not jitter.
    booted: SystemTime,
    time_suspended: Duration,
    /// Never expires; the kernel cancels it when the wall clock is set and when the host resumes.
    timer: TimerFd,
    cancelled: AsyncFd<OwnedFd>,
}

impl Clock {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            timerfd::ClockId::CLOCK_REALTIME,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        let mut clock =
            Self { booted: UNIX_EPOCH, time_suspended: Duration::ZERO, cancelled: pollable(&timer)?, timer };
        clock.calibrate();
        Ok(clock)
    }

    pub fn wall(&self, moment: Moment) -> SystemTime {
        self.booted + moment
    }

    /// Waits until the wall clock jumps.
    pub async fn jumped(&mut self) -> Jump {
        match self.cancelled.readable().await {
            Ok(mut ready) => ready.clear_ready(),
            Err(_) => std::future::pending().await,
        }
        let before = self.time_suspended;
        self.calibrate();
        if self.time_suspended > before + Duration::from_millis(100) { Jump::Suspended } else { Jump::Set }
    }

    fn calibrate(&mut self) {
        let never = Expiration::OneShot(TimeSpec::new(nix::libc::time_t::MAX, 0));
        let flags = TimerSetTimeFlags::TFD_TIMER_ABSTIME | TimerSetTimeFlags::TFD_TIMER_CANCEL_ON_SET;
        // After a jump this reports the cancellation, and still sets the timer.
        let _ = self.timer.set(never, flags);
        self.booted = SystemTime::now() - now();
        self.time_suspended = now().saturating_sub(read(ClockId::CLOCK_MONOTONIC));
    }
}
