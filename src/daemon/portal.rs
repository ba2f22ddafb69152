//! The daemon's part of `dezhban portal`. A daemon that starts knows of none, so a restart ends it.

use std::time::Duration;

use tracing::{info, warn};

use super::{Daemon, clock};
use crate::firewall::{PortalBrowser, marks};
use crate::guard::Moment;
use crate::state::Failure;
use crate::text::show_duration;

#[derive(Clone, Copy)]
pub struct Portal {
    pub browser: PortalBrowser,
    pub until: Moment,
}

impl Daemon {
    pub(super) fn open_portal(&mut self, group: u32, length: Duration) -> Result<Vec<String>, Failure> {
        let length = length.min(self.active.config.guard.policy.pause_max);
        if self.machine.is_off() {
            return Err(Failure::new("dezhban is off, so any browser can sign in"));
        }
        if length.is_zero() {
            return Err(Failure::new("the portal is switched off: vpn.pauseMax is 0"));
        }
        if self.portal.is_some() {
            return Err(Failure::new(
                "a portal's browser is open already; close it, or run `sudo dezhban resume`",
            ));
        }
        self.host.read_resolvers();
        self.portals = self.portals.wrapping_add(1);
        let browser = PortalBrowser { group, mark: marks::of_portal(self.portals) };
        self.portal = Some(Portal { browser, until: clock::now() + length });
        self.settle();
        if let Some(fault) = self.marking.fault().cloned() {
            self.portal = None;
            return Err(Failure::new(format!(
                "the portal takes BPF and Linux 5.18 or later, and here {fault}; `sudo dezhban pause 2m` lets every \
                 program out instead"
            )));
        }
        warn!("a portal's browser may use the uplink for {}", show_duration(length));
        Ok(Vec::new())
    }

    pub(super) fn close_portal_if(&mut self, is_over: impl FnOnce(&Portal) -> bool) {
        if self.portal.take_if(|portal| is_over(portal)).is_some() {
            info!("the portal is closed");
        }
    }
}
