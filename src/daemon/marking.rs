//! Keeps the kernel marking the applications' sockets. The marks of a new config are there before its rules, and
//! those of the old one go after its rules have.

use std::collections::BTreeSet;
use std::time::Duration;

use tracing::{error, info, warn};

use super::{clock, systemd};
use crate::config::Config;
use crate::firewall::marks::OlderSocket;
use crate::firewall::{Action, App, Executables, Firewall, Owner, PortalBrowser, Registry, Route};
use crate::guard::Moment;
use crate::plan::HostFacts;
use crate::plan::features::{Feature, NotInForce};
use crate::programs::{Marker, pins};
use crate::text::abridged;

const RETRY: Duration = Duration::from_secs(3);
/// While sockets are known by their ports: how soon a port that is free again is noticed.
const CENSUS_SPACING: Duration = Duration::from_secs(5);
/// A socket that was being made during the load shows in the census after the first.
const SECOND_CENSUS: Duration = Duration::from_millis(200);

/// What a registry is made from, besides the config.
#[derive(PartialEq, Eq)]
struct Circumstances {
    executables: Executables,
    portal: Option<PortalBrowser>,
}

#[derive(Default)]
pub struct Marking {
    /// `None` where it must be made anew.
    made_for: Option<Circumstances>,
    loaded: Option<(Registry, Marker)>,
    fault: Option<String>,
    due_at: Option<Moment>,
    /// By inode, the older sockets that the rules cannot tell by a port.
    muted: BTreeSet<u32>,
    /// Whether no earlier marker is left, and no other socket is muted.
    is_tidy: bool,
}

impl Marking {
    pub fn config_changed(&mut self) {
        self.made_for = None;
    }

    /// Before the rules are made. `config` is `None` while dezhban is off. Returns when to come again.
    pub fn tend(
        &mut self,
        config: Option<&Config>,
        executables: &Executables,
        portal: Option<PortalBrowser>,
        host: &mut HostFacts,
    ) -> Option<Moment> {
        let Some(config) = config.filter(|config| config.firewall.uses_marks() || portal.is_some()) else {
            *self = Self {
                is_tidy: self.is_tidy && self.made_for.is_none() && self.loaded.is_none(),
                ..Self::default()
            };
            host.older_sockets.clear();
            return None;
        };
        let began = clock::now();
        let is_due = self.due_at.take_if(|at| *at <= began).is_some();
        let is_outdated = self
            .made_for
            .as_ref()
            .is_none_or(|made| made.executables != *executables || made.portal != portal);
        if is_outdated || is_due {
            let outcome = systemd::while_busy(|| {
                if is_outdated || self.fault.is_some() {
                    self.load(&config.firewall, executables, portal)?;
                }
                self.count_older_sockets(&config.firewall, host)
            });
            self.made_for = Some(Circumstances { executables: executables.clone(), portal });
            let now = clock::now();
            self.due_at = match outcome {
                Err(_) => Some(now + RETRY.max((now - began) * 100)),
                Ok(()) if is_outdated => Some(now + SECOND_CENSUS),
                Ok(()) if host.older_sockets.is_empty() => None,
                Ok(()) => Some(now + CENSUS_SPACING.max((now - began) * 100)),
            };
            let fault = outcome.err();
            if let Some(fault) = fault.as_ref().filter(|_| fault != self.fault) {
                error!(
                    "programs cannot be known in the kernel: {fault}; the guard stays, and this is tried again"
                );
            }
            self.fault = fault;
        }
        if let Some((_, marker)) = self.loaded.as_mut().filter(|(registry, _)| registry.has_bypassing())
            && let Err(cause) = marker.redirect_queries(host.resolvers_instead(&config.guard.vpn))
        {
            warn!("cannot send the lookups of vpn.bypassApps to the uplink's resolver: {cause}");
        }
        self.due_at
    }

    fn load(
        &mut self,
        firewall: &Firewall,
        executables: &Executables,
        portal: Option<PortalBrowser>,
    ) -> Result<(), String> {
        let registry = firewall.registry(executables, portal);
        let registry = registry.map_err(|_| "the paths are too many to tell apart")?;
        if self.loaded.as_ref().is_some_and(|(loaded, _)| *loaded == registry) {
            return Ok(());
        }
        // Its pins keep it at work until another has taken over.
        self.loaded = None;
        let marker = Marker::load(&registry)?;
        let hooks = if marker.hears_exec { "" } else { ", which does not tell of each fork and exec" };
        info!("programs are known in the kernel{hooks}");
        self.loaded = Some((registry, marker));
        Ok(())
    }

    fn count_older_sockets(&mut self, firewall: &Firewall, host: &mut HostFacts) -> Result<(), String> {
        let Some((_, marker)) = &mut self.loaded else { return Ok(()) };
        let by_mark =
            || firewall.apps.iter().filter(|app| matches!(app.owner, Owner::Exec | Owner::Program { .. }));
        let mut older = marker.older_sockets()?;
        older.retain(|socket| socket.should_be_held() || by_mark().any(|app| socket.should_be(app)));
        older.sort();
        // One that would only gain by its application can do without.
        let gains = |socket: &&OlderSocket| {
            let is_its_own =
                |app: &&App| socket.should_be(app) && app.action == Action::Allow && app.rule.is_none();
            !socket.should_be_held() && by_mark().any(|app| is_its_own(&app))
        };
        self.muted =
            older.iter().filter(|socket| !gains(socket)).filter_map(|socket| socket.portless).collect();
        marker.mute(&self.muted)?;
        self.is_tidy = false;
        host.older_sockets = older;
        Ok(())
    }

    /// After the rules are in force. Returns whether there was anything to look at.
    pub fn remove_what_is_left_over(&mut self) -> bool {
        if std::mem::replace(&mut self.is_tidy, true) {
            return false;
        }
        let removed = match &mut self.loaded {
            _ if self.fault.is_some() => Ok(()),
            Some((_, marker)) => marker.take_over(&self.muted),
            None => pins::remove().map_err(|error| error.to_string()),
        };
        if let Err(error) = removed {
            warn!("cannot remove an earlier BPF program: {error}");
        }
        true
    }

    pub fn fault(&self) -> Option<&String> {
        self.fault.as_ref()
    }

    /// What the rules must do without.
    pub fn not_in_force(&self, config: &Config) -> Vec<NotInForce> {
        let (firewall, has_only_apps) = (&config.firewall, !config.guard.vpn.only_apps.is_empty());
        let is_launcher =
            |path| self.made_for.as_ref().is_some_and(|made| made.executables.launchers.contains(path));
        let launched = || firewall.paths().filter(|(_, path)| is_launcher(path));
        let mut lacking = Vec::new();
        let mut note = |feature: Feature, why: &str, frees_held_ones: bool| {
            lacking.push(feature.is_lacking(why));
            lacking.extend((frees_held_ones && has_only_apps).then(|| Feature::OnlyApps.is_lacking(why)));
        };
        if let Some(fault) = &self.fault {
            let feature = if firewall.needs_marks() { Feature::Programs } else { Feature::Scopes };
            note(feature, &format!("They take BPF and Linux 5.18 or later, and here {fault}"), true);
        } else if self.loaded.as_ref().is_some_and(|(_, marker)| !marker.hears_exec) {
            const ADVICE: &str = "add bpf to the kernel's lsm= option, or";
            let is_held = |(app, _): (&App, _)| app.route == Route::Held;
            if launched().next().is_some() {
                let paths = abridged(launched().map(|(_, path)| path.to_string()).collect());
                let why = format!(
                    "This kernel leaves {paths} to be guessed at; {ADVICE} list the program that it runs in its place"
                );
                note(Feature::Scripts, &why, launched().any(is_held));
            }
            if firewall.paths().any(is_held) && !launched().any(is_held) {
                let why = format!("This kernel does not tell of those; {ADVICE} name it by a user or a unit");
                note(Feature::Orphans, &why, false);
            }
        }
        lacking
    }
}
