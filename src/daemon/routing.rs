//! Keeps the route round the VPN in place for as long as something uses it.

use std::time::Duration;

use crate::guard::Moment;
use crate::links::detour::{self, Detour, Progress, Watch};
use crate::plan::features::{Feature, NotInForce};

const RETRY: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Routing {
    wanted: Option<Detour>,
    /// Whether the kernel was given that, and no rule or route has changed since.
    is_current: bool,
    watch: Option<Watch>,
    /// With when to try again.
    fault: Option<(String, Moment)>,
}

impl Routing {
    /// Returns when to come again.
    pub fn tend(&mut self, wanted: Option<Detour>, now: Moment) -> Option<Moment> {
        if !self.is_current || wanted != self.wanted || self.fault.as_ref().is_some_and(|(_, at)| *at <= now)
        {
            self.wanted = wanted;
            let installed = self.install();
            self.is_current = !matches!(installed, Ok(Progress::MoreToDo));
            self.fault = installed.err().map(|error| (error.to_string(), now + RETRY));
        }
        self.fault = self.fault.take().filter(|_| self.wanted.is_some());
        if self.is_current { self.fault.as_ref().map(|(_, at)| *at) } else { Some(now) }
    }

    fn install(&mut self) -> std::io::Result<Progress> {
        if self.wanted.is_none() {
            self.watch = None;
        } else if self.watch.is_none() {
            self.watch = Some(Watch::new()?);
        }
        detour::install(self.wanted.as_ref())
    }

    pub async fn disturbed(&mut self) {
        let Some(watch) = &self.watch else { return std::future::pending().await };
        watch.changed().await;
        // A change that fails may raise an event itself.
        self.is_current = self.fault.is_some();
    }

    pub fn not_in_force(&self) -> Option<NotInForce> {
        let (cause, _) = self.fault.as_ref()?;
        Some(Feature::Detour.is_lacking(&format!("The kernel says \"{cause}\"")))
    }
}
