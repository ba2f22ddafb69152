//! What the daemon keeps in the kernel besides its table: the marking of sockets, and the route round the VPN.

use super::Daemon;
use crate::guard::Moment;
use crate::plan::Users;
use crate::plan::features::{Feature, NotInForce};

impl Daemon {
    fn is_dry_run(&self) -> bool {
        self.listener.is_none()
    }

    /// Before the rules are made. Returns when to come again.
    pub(super) fn mark(&mut self, now: Moment) -> Option<Moment> {
        let is_off = self.machine.is_off();
        self.close_portal_if(|portal| is_off || portal.until <= now);
        self.host.portal = self.portal.map(|portal| (portal.browser.mark, self.clock.wall(portal.until)));
        self.host.remember_local_resolver(&self.active.config.guard.vpn);
        let config = Some(&self.active.config).filter(|_| !is_off && !self.is_dry_run());
        let browser = self.portal.map(|portal| portal.browser);
        self.marking.tend(config, &self.files.executables, browser, &mut self.host)
    }

    /// After they are in force.
    pub(super) fn route(&mut self, now: Moment) -> Option<Moment> {
        if self.is_dry_run() {
            return None;
        }
        if self.enforcer.result.is_ok() {
            self.has_garbage |= self.marking.remove_what_is_left_over();
        }
        let vpn = &self.active.config.guard.vpn;
        let is_refused = self.enforcer.not_in_force.iter().any(|lacking| lacking.feature == Feature::Bypass);
        let users = Users {
            has_marked_sockets: (!vpn.bypass_apps.is_empty() || self.portal.is_some())
                && self.marking.fault().is_none(),
            bypass: self.active.config.guard.bypass().filter(|_| !is_refused),
        };
        let wanted = self.host.detour(&users, &self.network.borrow());
        self.routing.tend(wanted.filter(|_| !self.machine.is_off()), now)
    }

    /// What the kernel has refused, in nftables and elsewhere.
    pub(super) fn not_in_force(&self) -> Vec<NotInForce> {
        let others =
            self.marking.not_in_force(&self.active.config).into_iter().chain(self.routing.not_in_force());
        self.enforcer.not_in_force.iter().cloned().chain(others).collect()
    }
}
