//! Carries out what arrives on the control socket, and reloads.

use std::time::Duration;

use tracing::{error, info, warn};

use super::control::{Reply, Request};
use super::store::Switch;
use super::{Choice, Daemon, Failure, Notice, log, notify, recall};
use crate::guard::{Command, Event};
use crate::text::show_duration;

/// Far beyond any use, and short enough for every clock's arithmetic.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

impl Daemon {
    /// The reply goes out only when the kernel and the disk have what was asked for.
    pub(super) fn answer(&mut self, request: Request) -> Reply {
        let duration = |millis| Duration::from_millis(millis).min(LONGEST);
        let outcome = match request {
            Request::Status => return Reply { state: self.state.clone(), ..Reply::default() },
            Request::Reload => self.reload(),
            Request::Block => self.command(Command::Block),
            Request::Unblock => self.command(Command::Unblock),
            Request::Pause { millis } => self.command(Command::Pause(duration(millis))),
            Request::Resume => self.command(Command::Resume),
            Request::Panic => self.command(Command::Panic),
            Request::Arm { revert_after_millis } => {
                self.command(Command::Arm { revert_after: revert_after_millis.map(duration) })
            }
        };
        self.settle();
        let mut warnings = outcome.clone().unwrap_or_default();
        warnings.extend(self.keeper.failure().cloned());
        let error = outcome.err().or(self.enforcer.result.clone().err().map(Failure::new));
        Reply { error, warnings, state: self.state.clone() }
    }

    fn command(&mut self, command: Command) -> Result<Vec<String>, Failure> {
        if let Some(why) = self.tell(Event::Command(command)) {
            return Err(Failure::new(why));
        }
        let longest = self.choice.config.guard.policy.pause_max;
        match command {
            Command::Pause(length) if length > longest => {
                return Ok(vec![format!(
                    "the pause is cut to {}, which is vpn.pauseMax",
                    show_duration(longest)
                )]);
            }
            Command::Panic | Command::Arm { .. } => self.keeper.doubt::<Switch>(),
            _ => {}
        }
        if self.machine.is_off() {
            self.locator.forget();
        }
        Ok(Vec::new())
    }

    /// Returns the new config's warnings.
    pub(super) fn reload(&mut self) -> Result<Vec<String>, Failure> {
        let (config, source) = recall::current_config(&self.location).map_err(|fault| {
            let refusal = format!("{fault}; the config in use stays");
            error!("{refusal}");
            self.choice.error = Some(refusal.clone());
            Failure::bad_config(refusal)
        })?;
        notify(Notice::Reloading);
        self.choice = Choice { config, source: Some(source), error: None };
        self.adopt_config();
        self.locator.forget();
        self.refresher.hurry();
        self.observe();
        self.tell(Event::Policy(self.choice.config.guard.policy.clone()));
        self.settle();
        info!("reloaded {}", self.location.path().display());
        notify(Notice::Ready);
        Ok(self.choice.config.warnings.iter().map(ToString::to_string).collect())
    }

    /// Applies what the config says about things other than the rules.
    pub(super) fn adopt_config(&mut self) {
        let config = &self.choice.config;
        log::set_level(config.log_level);
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        if let Some(Err(error)) = self.listener.as_ref().map(|listener| listener.admit(config.control_group))
        {
            warn!("cannot give control.group the control socket, so only root has it: {error}");
        }
        if config.guard.policy.sealed {
            return;
        }
        let endpoint_names = config.guard.vpn.endpoint_names();
        self.survey.book.keep_only(|name| endpoint_names.contains(name));
        self.locator.book.borrow_mut().keep_only(|name| config.guard.provider_names.contains(name));
        self.survey.read_resolvers();
    }
}
