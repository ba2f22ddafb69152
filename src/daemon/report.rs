//! Says what is true: in the log, to systemd, and in `state.json`.

use std::borrow::Cow;

use tracing::{error, info, warn};

use super::{Daemon, Notice, notify};
use crate::guard::{Carriage, Exit, Posture};
use crate::host::executables;
use crate::links::{LinkKind, ipsec};
use crate::plan::features::Feature;
use crate::state::{Fallback, State, Tunnel, timestamp};
use crate::text::printable;

impl Daemon {
    pub(super) fn report(&mut self) {
        let mut state = self.current_state();
        self.log_changes(&state);
        if let Some(publisher) = &mut self.publisher {
            let failure =
                publisher.publish(&state).err().map(|error| format!("cannot write state.json: {error}"));
            if let Some(failure) = failure.as_ref().filter(|_| !self.publish_failed) {
                error!("{failure}");
            }
            self.publish_failed = failure.is_some();
            state.storage_err = state.storage_err.or(failure);
        }
        self.state = state;
    }

    fn current_state(&self) -> State {
        let (machine, located) = (&self.machine, self.locator.located.as_ref());
        let wall = |moment| timestamp(self.clock.wall(moment));
        let state = State {
            pid: Some(std::process::id()),
            config: Some(self.location.path().to_string_lossy().into()),
            config_digest: self.active.digest.clone(),
            verified: true,
            ip: located.and_then(|(answer, _)| answer.ip),
            country_code: located.map(|(answer, _)| answer.country),
            provider: located.map(|(_, provider)| provider.clone()),
            lookup_err: self.locator.error.clone(),
            config_err: self.config_errors(),
            bans: self.bans.ledger.ban_count(),
            open: self.openings(),
            storage_err: self.storage_failure(),
            repairs: self.enforcer.repairs,
            tunnels: self.tunnels(),
            refusing: if machine.is_off() { Vec::new() } else { self.sightings.suspects() },
            carrier_err: self.carrier_error(),
            ..State::default()
        };
        let (posture, settings) = (machine.posture(), &self.active.config.guard);
        let switching_off = machine.reverts_at().map(|at| (at, Fallback::Off));
        let trial = switching_off.or(self.trial.as_ref().map(|trial| (trial.until, Fallback::EarlierConfig)));
        match &self.enforcer.result {
            Ok(fingerprint) => State {
                mode: Some(machine.mode()),
                posture: Some(posture),
                reason: self.reason(),
                enforcing: !matches!(posture, Posture::Paused | Posture::Off),
                endpoints: self.host.endpoints(&settings.vpn).iter().map(ToString::to_string).collect(),
                paused_until: machine.paused_until().map(wall),
                resumes_to: machine.paused_until().map(|_| machine.resting_posture()),
                reverts_at: trial.map(|(at, _)| wall(at)),
                reverts_to: trial.map(|(_, fallback)| fallback),
                fingerprint: Some(fingerprint.clone()),
                not_in_force: self.not_in_force(),
                portal_until: self.portal.map(|portal| wall(portal.until)),
                only_apps: self.only_apps(),
                ..state
            },
            // The posture stays the last one that the kernel was seen to hold.
            Err(cause) => State {
                mode: self.state.mode,
                posture: self.state.posture,
                reason: format!("it should be {posture}: {}", machine.reason()),
                enforcement_err: Some(cause.clone()),
                endpoints: self.state.endpoints.clone(),
                ..state
            },
        }
    }

    fn carrier_error(&self) -> Option<String> {
        const BESIDE_A_PROXY: &str =
            "beside a proxy, a tunnel's change of server starts a check but does not close it";
        const BUSY: &str = "new flows to the VPN's servers come too often to close the tunnel for each, so until the \
            tunnel is made anew they only start a check; if one of vpn.clients carries something else, give it \
            \"carriesVpn\": false";
        let policy = &self.active.config.guard.policy;
        let has_plain_tunnel = self.host.tunnels.up().count() > self.host.proxy_links().len();
        let unheld = match self.machine.carriers().carriage {
            Carriage::Busy => Some(BUSY),
            Carriage::Proxy if has_plain_tunnel => Some(BESIDE_A_PROXY),
            _ => None,
        };
        let fault =
            self.sightings.fault.clone().or(unheld.filter(|_| policy.verifies_tunnels()).map(Into::into));
        fault.filter(|_| policy.guards_vpn && policy.checks_exits())
    }

    fn lacks(&self, feature: Feature) -> bool {
        self.not_in_force().iter().any(|lacking| lacking.feature == feature)
    }

    fn only_apps(&self) -> Vec<String> {
        let mut names: Vec<_> = self.active.config.guard.vpn.only_apps.values().cloned().collect();
        names.retain(|_| !self.lacks(Feature::OnlyApps) && !self.lacks(Feature::Programs));
        names.sort();
        names
    }

    fn openings(&self) -> Vec<String> {
        let mut settings = Cow::Borrowed(&self.active.config.guard);
        if self.lacks(Feature::Programs) {
            settings.to_mut().vpn.bypass_apps.clear();
        }
        if self.lacks(Feature::Programs) || self.lacks(Feature::OnlyApps) {
            settings.to_mut().vpn.only_apps.clear();
        }
        let mut open = settings.openings();
        let has_proxy =
            !settings.vpn.proxies.is_empty() || self.machine.carriers().carriage != Carriage::OneFlow;
        if settings.policy.guards_vpn && has_proxy && settings.vpn.carrying_clients().next().is_some() {
            open.push("by vpn.clients, whatever the proxy's own rules send directly".into());
        }
        if has_proxy && !settings.vpn.only_apps.is_empty() {
            open.push("by vpn.onlyApps, whatever the proxy's own rules send directly".into());
        }
        open
    }

    /// Among several exits, the machine's reason does not say which is meant.
    fn reason(&self) -> String {
        let (refused, vpn) = (self.stance().refused, &self.active.config.guard.vpn);
        let links = self.host.tunnels.up().map(|link| (link.index, printable(&link.name)));
        let ports = vpn.proxies.iter().filter(|proxy| self.host.listener_of(proxy).is_some());
        let exits =
            links.chain(ports.map(|proxy| (Exit::index_of_port(proxy.address.port()), proxy.to_string())));
        let names: Vec<_> =
            exits.filter(|(index, _)| refused.contains(index)).map(|(_, name)| name).collect();
        if names.is_empty() || self.exits.len() < 2 {
            return self.machine.reason();
        }
        format!(
            "{}; {} must be found in an allowed country, or be taken down",
            self.machine.reason(),
            names.join(" and ")
        )
    }

    fn config_errors(&self) -> Option<String> {
        let accounts = self.active.config.missing_accounts.iter().filter(|missing| missing.is_an_error());
        let is_loading = self.active.is_outline && self.active.error.is_none();
        let errors: Vec<_> =
            (self.active.error.clone().into_iter())
                .chain(accounts.map(ToString::to_string))
                .chain(self.files.faults())
                .chain(self.bans.socket_error.clone())
                .chain(executables::held_in_vain(&self.active.config.firewall, &self.files.executables))
                .chain(is_loading.then(|| {
                    "only the guard is in force so far; the rest of the config is being loaded".into()
                }))
                .collect();
        (!errors.is_empty()).then(|| errors.join("; "))
    }

    fn tunnels(&self) -> Vec<Tunnel> {
        let settings = &self.active.config.guard;
        if !settings.policy.guards_vpn {
            return Vec::new();
        }
        let (stance, links) = (self.stance(), &self.host.tunnels.links);
        let is_passed = |index| stance.passes(index);
        let present = links.iter().map(|link| Tunnel {
            name: link.name.clone(),
            up: link.up,
            passed: is_passed(link.index),
        });
        let absent =
            settings.vpn.tunnels.iter().filter(|named| !links.iter().any(|link| named.matches(&link.name)));
        let absent = absent.map(|named| Tunnel { name: named.to_string(), up: false, passed: is_passed(0) });
        let mut tunnels: Vec<_> = present.chain(absent).collect();
        if settings.vpn.ipsec && !links.iter().any(|link| link.index == Exit::IPSEC) {
            tunnels.push(Tunnel { name: ipsec::NAME.into(), up: false, passed: is_passed(Exit::IPSEC) });
        }
        tunnels.extend(settings.vpn.proxies.iter().map(|proxy| Tunnel {
            name: proxy.to_string(),
            up: self.host.listener_of(proxy).is_some(),
            passed: is_passed(Exit::index_of_port(proxy.address.port())),
        }));
        tunnels
    }

    fn log_changes(&self, new: &State) {
        let old = &self.state;
        let is_up =
            |state: &State, name: &str| state.tunnels.iter().any(|tunnel| tunnel.up && tunnel.name == name);
        for gone in old.tunnels.iter().filter(|tunnel| tunnel.up && !is_up(new, &tunnel.name)) {
            info!("the tunnel {} is down", printable(&gone.name));
        }
        for link in self.host.tunnels.up().filter(|link| is_up(new, &link.name) && !is_up(old, &link.name)) {
            info!("the tunnel {} is up", printable(&link.name));
            if matches!(link.kind, LinkKind::Other | LinkKind::Bridge) {
                warn!(
                    "{} is not a kind of link that VPNs use; is it really a tunnel?",
                    printable(&link.name)
                );
            }
        }
        if self.active.config.guard.policy.verifies_tunnels() {
            for tunnel in new.tunnels.iter().filter(|tunnel| tunnel.passed && !old.tunnels.contains(tunnel)) {
                info!("the tunnel {} is verified and carries traffic", printable(&tunnel.name));
            }
        }
        let Some(posture) = new.posture else { return };
        if (old.posture, &old.reason, &old.reverts_at) != (new.posture, &new.reason, &new.reverts_at) {
            let fallback =
                if new.reverts_to == Some(Fallback::Off) { "off" } else { "back to the earlier config" };
            let trial = new
                .reverts_at
                .as_ref()
                .map(|at| format!("; {fallback} at {at} unless confirmed"))
                .unwrap_or_default();
            let line = format!("{posture}: {}{trial}", new.reason);
            notify(Notice::Status(line.clone()));
            if matches!(posture, Posture::Guard | Posture::Allow) {
                info!("posture {line}")
            } else {
                warn!("posture {line}")
            }
        }
    }
}
