//! Carries out what arrives on the control socket, and reloads.

use std::time::Duration;

use tracing::{error, info, warn};

use super::bans::{self, Spared};
use super::control::{Reply, Request};
use super::store::Switch;
use super::systemd;
use super::{Choice, Daemon, Failure, Notice, log, notify, recall};
use crate::bans::{Evidence, Report, Service, Target};
use crate::config::lists::Lists;
use crate::guard::{Command, Event};
use crate::net::{Addresses, Transport};
use crate::text::show_duration;
use ipnet::IpNet;

/// Far beyond any use, and short enough for every clock's arithmetic.
const LONGEST: Duration = Duration::from_secs(3650 * 86_400);

impl Daemon {
    /// The reply goes out only when the kernel and the disk have what was asked for.
    pub(super) fn answer(&mut self, request: Request, process: Option<u32>) -> Reply {
        let mut changed = 0;
        let duration = |millis| Duration::from_millis(millis).min(LONGEST);
        let outcome = match request {
            Request::Status => return Reply { state: self.state.clone(), ..Reply::default() },
            Request::Reload => self.reload(),
            Request::Monitor => Ok(Vec::new()),
            Request::Exec { app } => self.admit(&app, process),
            Request::Ban { networks, services, seconds } => {
                self.ban(networks, &services, seconds.map(|s| s.min(LONGEST.as_secs())), &mut changed)
            }
            Request::Unban { networks, services } => {
                changed = self.unban(networks, &services);
                Ok(Vec::new())
            }
            Request::Report { event, peer, local } => {
                let (transport, evidence) = (Transport::Tcp, Evidence::Word);
                self.count(&[Report {
                    event,
                    user: 0,
                    transport,
                    local: local.ip(),
                    port: local.port(),
                    peer,
                    evidence,
                }]);
                Ok(Vec::new())
            }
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
        warnings.extend(self.storage_failure());
        let error = outcome.err().or(self.enforcer.result.clone().err().map(Failure::new));
        Reply { error, warnings, state: self.state.clone(), changed }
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
        if command == Command::Panic {
            self.survey.history.forget_the_past();
            self.observe();
        }
        if self.machine.is_off() {
            self.locator.forget();
        }
        Ok(Vec::new())
    }

    /// The rules know the cgroup before the process is in it.
    fn admit(&mut self, name: &str, process: Option<u32>) -> Result<Vec<String>, Failure> {
        let app = self.choice.config.firewall.exec_app(name).map_err(Failure::usage)?.clone();
        let process = process.ok_or_else(|| Failure::new("the caller is in another PID namespace"))?;
        self.sources.follow(&self.choice.config, true);
        self.settle();
        self.sources
            .admit(&app, process)
            .map_err(|error| Failure::new(format!("cannot enter the application's cgroup: {error}")))?;
        Ok(self.machine.is_off().then(|| "dezhban is off, so no rule applies".into()).into_iter().collect())
    }

    fn ban(
        &mut self,
        mut networks: Vec<IpNet>,
        services: &[Service],
        seconds: Option<u64>,
        count: &mut usize,
    ) -> Result<Vec<String>, Failure> {
        let network = self.network.borrow();
        let spared = Spared { listed: self.never_banned(), network: &network };
        let is_spared = |network: &mut IpNet| {
            spared.listed.includes(*network)
                || network.network() == network.broadcast() && spared.covers(network.addr())
                || network.addr().is_loopback()
        };
        let refused: Vec<_> = networks.extract_if(.., is_spared).collect();
        let why = |network: &IpNet| {
            format!(
                "{network} is never banned: it is loopback, this host's own, a VPN server, or in bans.never"
            )
        };
        if let (Some(first), true) = (refused.first(), networks.is_empty()) {
            return Err(Failure::new(why(first)));
        }
        let services: Vec<_> =
            if services.is_empty() { vec![None] } else { services.iter().copied().map(Some).collect() };
        let targets: Vec<_> = networks
            .iter()
            .flat_map(|network| services.iter().map(|&service| Target { network: network.trunc(), service }))
            .collect();
        self.bans.ledger.ban(&targets, seconds, bans::now()).map_err(Failure::new)?;
        self.bans.store(true, true);
        *count = networks.len();
        info!("bans added by hand: {count}");
        Ok(refused.iter().take(20).map(why).collect())
    }

    fn unban(&mut self, networks: Vec<IpNet>, services: &[Service]) -> usize {
        let (within, now): (Addresses, _) = (networks.into_iter().collect(), bans::now());
        self.bans.ledger.remove(|key, entry| key.ends(entry) <= now);
        let lifted = self.bans.ledger.remove(|key, _| {
            within.includes(key.target.network)
                && (services.is_empty() || key.target.service.is_some_and(|s| services.contains(&s)))
        });
        self.bans.store(true, true);
        info!("bans lifted by hand: {lifted}");
        lifted
    }

    /// Returns the new config's warnings.
    pub(super) fn reload(&mut self) -> Result<Vec<String>, Failure> {
        let loaded = systemd::while_busy(|| {
            let (config, source) = recall::current_config(&self.location)?;
            let lists = Lists::load(&config);
            lists.errors.first().cloned().map_or(Ok((config, source, lists)), Err)
        });
        let (config, source, lists) = loaded.map_err(|fault| {
            let refusal = format!("{fault}; the config in use stays");
            error!("{refusal}");
            self.choice.error = Some(refusal.clone());
            Failure::bad_config(refusal)
        })?;
        notify(Notice::Reloading);
        self.choice = Choice { config, source: Some(source), error: None };
        self.adopt_config();
        self.adopt_lists(lists);
        self.locator.forget();
        self.refresher.hurry();
        self.enforcer.retry_now();
        self.observe();
        self.tell(Event::Policy(self.choice.config.guard.policy.clone()));
        self.settle();
        info!("reloaded {}", self.location.path().display());
        notify(Notice::Ready);
        Ok(self
            .choice
            .config
            .warnings
            .iter()
            .chain(&self.sources.lists.warnings)
            .map(ToString::to_string)
            .collect())
    }

    pub(super) fn adopt_lists(&mut self, lists: Lists) {
        self.sources.adopt_lists(lists);
        self.bans.listen(self.choice.config.bans.as_ref(), self.sources.lists.bans.as_ref());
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
        self.sources.follow(config, self.listener.is_some());
        if config.guard.policy.sealed {
            return;
        }
        let endpoint_names = config.guard.vpn.endpoint_names();
        self.survey.book.keep_only(|name| endpoint_names.contains(name));
        self.locator.book.borrow_mut().keep_only(|name| config.guard.provider_names.contains(name));
        self.survey.read_resolvers();
    }
}
