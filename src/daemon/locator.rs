//! Runs the lookups that the machine asks for, and keeps the latest result for `status`.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use tracing::{debug, info, warn};

use super::task::Task;
use crate::config::Config;
use crate::geo::{Answer, Outcome, Path, Probe, Via};
use crate::guard::{Exit, Posture, Sample};
use crate::host::names::AddressBook;
use crate::host::wireguard;
use crate::links::Link;
use crate::net::{Country, Family};
use crate::plan::HostFacts;

pub type Findings = Vec<((Exit, Path), Outcome)>;

pub struct Locator {
    probe: Rc<Probe>,
    /// The providers' addresses.
    pub book: Rc<RefCell<AddressBook>>,
    simulated: Option<Country>,
    lookup: Task<Findings>,
    /// Where the exit is, and who said so.
    pub located: Option<(Answer, String)>,
    pub error: Option<String>,
}

impl Locator {
    pub fn new(mark: Option<u32>, book: AddressBook, simulated: Option<Country>) -> Self {
        let book = Rc::new(RefCell::new(book));
        let probe = Rc::new(Probe::new(mark, book.clone()));
        Self { probe, book, simulated, lookup: Task::default(), located: None, error: None }
    }

    /// A simulation needs no tunnel, so that a config can be tried anywhere.
    pub fn complete(&self, mut paths: Vec<(Exit, Path)>) -> Vec<(Exit, Path)> {
        if paths.is_empty() && self.simulated.is_some() {
            paths.push((Exit { index: 0, generation: 0 }, Path { via: Via::Routes, family: Family::V4 }));
        }
        paths
    }

    /// `host` gets the addresses that the guard must keep the proxies from until the lookup has ended.
    pub fn start(&mut self, config: &Config, host: &mut HostFacts, posture: Posture) {
        let (ways, tunnels) = (self.complete(host.paths(&config.guard)), host.tunnels.links.clone());
        let only = host.fence(&config.guard.vpn, posture, self.probe.known_addresses(&config.geo));
        let (probe, simulated, settings) = (self.probe.clone(), self.simulated, config.geo.clone());
        let blocked = config.guard.policy.blocked_countries.clone();
        self.lookup.start(async move {
            let paths: Vec<_> = ways.iter().map(|(_, path)| path.clone()).collect();
            let outcomes = match simulated {
                Some(country) => {
                    vec![Outcome::Located(Answer { country, ip: None }, "simulated".into()); paths.len()]
                }
                None => probe.locate(&settings, &paths, &blocked, only.as_ref()).await,
            };
            let mut findings: Findings = ways.into_iter().zip(outcomes).collect();
            blame_missing_servers(&mut findings, &tunnels).await;
            findings
        });
    }

    pub fn abandon(&mut self) {
        self.lookup.cancel();
    }

    /// What was known is about an exit that is gone.
    pub fn forget(&mut self) {
        self.located = None;
        self.error = None;
    }

    pub async fn finished(&mut self) -> Findings {
        self.lookup.finished().await
    }

    pub fn record(&mut self, findings: &Findings, blocked: &BTreeSet<Country>) -> Vec<(Exit, Sample)> {
        let (mut samples, mut answers, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for ((exit, path), outcome) in findings {
            debug!("lookup over {path}: {outcome:?}");
            let sample = match outcome {
                Outcome::Located(answer, provider) => {
                    answers.push((*answer, provider.clone()));
                    Sample::Located(answer.country)
                }
                Outcome::Failed(cause) => {
                    failures.push(format!("{path}: {cause}"));
                    Sample::Failed
                }
                Outcome::Deferred => Sample::Deferred,
            };
            samples.push((*exit, sample));
        }
        if let Some((answer, provider)) =
            answers.into_iter().min_by_key(|(answer, _)| !blocked.contains(&answer.country))
        {
            if self.located.as_ref().map(|(known, _)| known.country) != Some(answer.country) {
                info!("the exit is in {}, says {provider}", answer.country);
            }
            self.located = Some((answer, provider));
            self.error = None;
        } else if findings.iter().all(|(_, outcome)| matches!(outcome, Outcome::Failed(_))) {
            let error = failures.join("; ");
            if self.error.is_none() {
                warn!("cannot locate the exit: {error}");
            }
            self.located = None;
            self.error = Some(error);
        }
        samples
    }
}

/// NetworkManager can bring WireGuard up before it has resolved the server's name, and then never does.
async fn blame_missing_servers(findings: &mut Findings, tunnels: &[Link]) {
    for ((exit, _), outcome) in findings {
        if let Outcome::Failed(cause) = outcome
            && let Some(link) = tunnels.iter().find(|link| link.index == exit.index)
            && let Ok(Some(device)) = wireguard::device(link).await
            && device.peers.is_empty()
        {
            *cause = "WireGuard has no server's address to send to; connect the VPN again".into();
        }
    }
}
