//! Carries out what arrives on the control socket.

use std::time::Duration;

use super::Daemon;
use super::changes::Change;
use super::listener::Call;
use crate::bans::{Evidence, LocalEnd, Report};
use crate::guard::{Command, Event};
use crate::net::Transport;
use crate::plan::features::Feature;
use crate::state::Failure;
use crate::state::control::{Reply, Request};
use crate::state::records::Switch;
use crate::text::show_duration;

/// Far beyond any use, and short enough for every clock's arithmetic.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

impl Daemon {
    /// The reply goes out only when the kernel and the disk have what was asked for.
    pub(super) fn answer(&mut self, Call { request, process, is_root, reply }: Call) {
        let (mut changed, mut shortened, mut spared, mut resolvers) = Default::default();
        let duration = |millis| Duration::from_millis(millis).min(LONGEST);
        let outcome = match request {
            Request::Status => {
                return drop(reply.send(Reply { state: self.state.clone(), ..Reply::default() }));
            }
            Request::Reload => return self.order(Change::Reload, Some(reply)),
            Request::TryConfig { millis } => {
                return self.order(Change::TryConfig(duration(millis)), Some(reply));
            }
            Request::RevertConfig => {
                self.revert_trial();
                Ok(Vec::new())
            }
            Request::Monitor => Ok(Vec::new()),
            Request::Portal { group, millis } => {
                let opened = self.open_portal(group, duration(millis));
                resolvers = self.host.portal_resolvers(&self.active.config.guard.vpn);
                opened
            }
            Request::ClosePortal { group } => {
                self.close_portal_if(|portal| portal.browser.group == group);
                Ok(Vec::new())
            }
            Request::Exec { app } => self.admit(&app, process),
            Request::Ban { networks, listed, services, seconds } => {
                let banned = self.ban(networks, listed, services, seconds.map(|s| s.min(LONGEST.as_secs())));
                banned.map(|banned| {
                    changed = banned.count;
                    shortened = banned.shortened;
                    spared = banned.spared;
                    banned.warnings
                })
            }
            Request::Unban { networks, services } => {
                changed = self.unban(networks, services);
                Ok(Vec::new())
            }
            Request::Report { event, peer, local } => {
                let local = Some(LocalEnd { transport: Transport::Tcp, address: local });
                self.count(&[Report { event, user: 0, local, peer, evidence: Evidence::Word }]);
                Ok(Vec::new())
            }
            Request::Block => self.command(Command::Block),
            Request::Unblock => self.command(Command::Unblock),
            Request::Pause { millis } => self.command(Command::Pause(duration(millis))),
            Request::Resume => self.command(Command::Resume),
            Request::Panic => self.command(Command::Panic),
            Request::Arm { revert_after_millis } => {
                let revert_after = revert_after_millis.map(duration);
                if is_root && revert_after.is_none() {
                    self.host.forget_collisions();
                    self.observe();
                }
                if self.machine.is_off() {
                    return self.order(Change::Arm { revert_after }, Some(reply));
                }
                self.command(Command::Arm { revert_after })
            }
        };
        self.settle();
        let _ = reply.send(Reply { changed, shortened, spared, resolvers, ..self.reply(outcome) });
    }

    pub(super) fn reply(&self, outcome: Result<Vec<String>, Failure>) -> Reply {
        let mut warnings = outcome.clone().unwrap_or_default();
        warnings.extend(self.not_in_force().into_iter().map(|lacking| lacking.message));
        warnings.extend(self.storage_failure());
        let error = outcome.err().or(self.enforcer.result.clone().err().map(Failure::new));
        Reply { error, warnings, state: self.state.clone(), ..Reply::default() }
    }

    /// Returns its warnings.
    pub(super) fn command(&mut self, command: Command) -> Result<Vec<String>, Failure> {
        let policy = &self.active.config.guard.policy;
        let was_guarding = self.machine.stays_armed() && (policy.guards_vpn || policy.checks_exits());
        let longest = policy.pause_max;
        if let Some(why) = self.tell(Event::Command(command)) {
            return Err(Failure::new(why));
        }
        self.close_portal_if(|_| matches!(command, Command::Block | Command::Resume));
        if matches!(command, Command::Panic | Command::Arm { .. }) {
            self.records.forget::<Switch>();
        }
        let warning = match command {
            Command::Pause(length) if length > longest => {
                Some(format!("the pause is cut to {}, which is vpn.pauseMax", show_duration(longest)))
            }
            Command::Arm { revert_after: Some(_) } if was_guarding => Some(
                "this host was armed already, and now switches OFF unless you run `sudo dezhban arm`; to try a config \
                 and stay armed, use `sudo dezhban reload --revert-after 60s`"
                    .into(),
            ),
            Command::Arm { revert_after: None } => self.confirm_trial(),
            Command::Panic => {
                self.cancel_arming();
                self.revert_trial();
                self.host.history.forget_the_past();
                self.observe();
                self.locator.forget();
                None
            }
            _ => None,
        };
        Ok(Vec::from_iter(warning))
    }

    /// The rules know the cgroup before the process is in it.
    fn admit(&mut self, name: &str, process: Option<u32>) -> Result<Vec<String>, Failure> {
        let app = self.active.config.firewall.exec_app(name).map_err(Failure::usage)?.clone();
        let process = process.ok_or_else(|| Failure::new("the caller is in another PID namespace"))?;
        self.files.follow(&self.active.config, &mut self.host);
        self.settle();
        let is_needed = |feature| matches!(feature, Feature::Rules | Feature::Cgroups);
        if self.enforcer.not_in_force.iter().any(|lacking| is_needed(lacking.feature)) {
            return Err(Failure::new("the application's rules are not in force, so it is not started"));
        }
        self.files
            .admit(&app, process)
            .map_err(|error| Failure::new(format!("cannot enter the application's cgroup: {error}")))?;
        Ok(self.machine.is_off().then(|| "dezhban is off, so no rule applies".into()).into_iter().collect())
    }
}
