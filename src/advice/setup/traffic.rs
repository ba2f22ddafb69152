//! Whether the tunnel works under the new rules. Only an answer from beyond it counts: a link stays up, and even
//! receives, while its client is cut off.

use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::Serialize;

use crate::advice;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::firewall::Action;
use crate::guard::{Policy, Posture};
use crate::host::echo::{self, Kind, Target};
use crate::host::resolvers::Resolvers;
use crate::links::{Link, Network, Sent};
use crate::plan::HostFacts;
use crate::state::{self, Failure, State, Store};
use crate::text::{printable, show_duration};

const PATIENCE_BEFORE: Duration = Duration::from_secs(2);
const PATIENCE_TO_OPEN: Duration = Duration::from_secs(30);
/// WireGuard tries a handshake every five seconds.
const PATIENCE_TO_ANSWER: Duration = Duration::from_secs(11);
pub const LONGEST_CHECK: Duration = PATIENCE_TO_OPEN.saturating_add(PATIENCE_TO_ANSWER);

const MOST_TARGETS: usize = 16;
/// Only its route is looked up. Nothing is sent to it.
const ANYWHERE: [u8; 4] = [192, 88, 99, 1];

/// Each with the reason to think so.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "result", content = "detail", rename_all = "kebab-case")]
pub enum Traffic {
    Flows(String),
    Cut(String),
    NotChecked(String),
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Flows(reason) => write!(f, "Traffic flows: {reason}."),
            Self::Cut(reason) => write!(f, "Traffic does not flow: {reason}."),
            Self::NotChecked(reason) => write!(f, "Traffic is not checked: {reason}."),
        }
    }
}

pub struct Check<'a> {
    config: &'a Config,
    lists: &'a Lists,
    /// Who answered under the earlier rules.
    answered_before: Option<Target>,
}

impl<'a> Check<'a> {
    /// Learns who answers while the earlier rules hold, since the silence of one that never does proves nothing.
    pub async fn prepare(config: &'a Config, lists: &'a Lists) -> Result<Self, Failure> {
        let mut check = Self { config, lists, answered_before: None };
        let (resolvers, gateways): (Vec<_>, Vec<_>) =
            check.targets().await?.into_iter().partition(|target| target.kind != Kind::Gateway);
        check.answered_before = match echo::first_to_answer(&resolvers, PATIENCE_BEFORE).await {
            None => echo::first_to_answer(&gateways, PATIENCE_BEFORE).await,
            resolver => resolver,
        };
        Ok(check)
    }

    pub async fn run(&self) -> Traffic {
        let (store, started) = (Store::from_environment(), Instant::now());
        let state = loop {
            let state = state::current(&store);
            match opening(&state, &self.config.guard.policy) {
                Opening::Open => break state,
                Opening::Decided(traffic) => return traffic,
                Opening::Waiting(cause) if started.elapsed() >= PATIENCE_TO_OPEN => {
                    let waited = show_duration(PATIENCE_TO_OPEN);
                    return Traffic::Cut(format!("the tunnel did not open in {waited}: {cause}"));
                }
                Opening::Waiting(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        };
        let mut targets = match self.targets().await {
            Ok(targets) => targets,
            Err(failure) => return Traffic::NotChecked(failure.message),
        };
        // A client may answer pings by itself, so one is no stand-in for a resolver that has fallen silent.
        if self.answered_before.as_ref().is_some_and(|target| target.kind != Kind::Gateway) {
            targets.retain(|target| target.kind != Kind::Gateway);
        }
        let answered = echo::first_to_answer(&targets, PATIENCE_TO_ANSWER).await;
        judge(&targets, self.answered_before.as_ref(), answered.as_ref(), &state)
    }

    async fn targets(&self) -> Result<Vec<Target>, Failure> {
        let (host, network) = advice::look_at_host(self.config).await?;
        Ok(targets(self.config, self.lists, &host, &network).await)
    }
}

/// The resolvers that the host already asks through the tunnel, and the tunnel's far end.
pub async fn targets(config: &Config, lists: &Lists, host: &HostFacts, network: &Network) -> Vec<Target> {
    let routed_link = async |address, sent| network.way_to(address, sent).await.map(|(link, _)| link.index);
    // What the user's own rules refuse says nothing about the tunnel.
    let firewall_allows = |target: &Target, link: &Link| {
        let own = link.routable_addresses().find(|own| own.is_ipv4() == target.address.is_ipv4());
        own.is_some_and(|own| {
            config.firewall.evaluate(&target.connection(own), None, &lists.zones).0 == Action::Allow
        })
    };
    let mut tunnels: Vec<_> = host.tunnels.up().collect();
    // An outer or an idle tunnel must not answer for the one that carries the traffic.
    let usual = routed_link(ANYWHERE.into(), Sent::Plain).await;
    if tunnels.iter().any(|link| Some(link.index) == usual) {
        tunnels.retain(|link| Some(link.index) == usual);
    }
    let mut targets = Vec::new();
    for link in tunnels {
        // A proxy client answers pings by itself.
        let is_a_proxys = host.proxy_links().iter().any(|proxy| proxy.index == link.index);
        let kind = if is_a_proxys { Kind::ProxysResolver } else { Kind::Resolver };
        let resolvers = Resolvers::read().servers.into_iter().map(|address| (kind, address, Sent::Dns));
        let ends = if is_a_proxys { Vec::new() } else { far_ends(link, network) };
        let gateways = ends.into_iter().map(|address| (Kind::Gateway, address, Sent::Plain));
        for (kind, address, sent) in resolvers.take(MOST_TARGETS).chain(gateways.take(MOST_TARGETS)) {
            let target = Target { kind, address, link: link.name.clone() };
            if routed_link(address, sent).await == Some(link.index) && firewall_allows(&target, link) {
                targets.push(target);
            }
        }
    }
    targets
}

/// The next hops of the link's routes, and the first address of its own subnets.
fn far_ends(link: &Link, network: &Network) -> Vec<IpAddr> {
    let hops =
        network.routes.iter().filter(|route| route.link == link.index).filter_map(|route| route.gateway);
    let subnets =
        link.addresses.iter().filter(|own| link.routable_addresses().any(|address| address == own.addr()));
    let firsts = subnets.filter_map(|subnet| subnet.hosts().find(|&host| host != subnet.network()));
    let mut ends: Vec<_> = hops.chain(firsts).collect();
    ends.retain(|&end| link.addresses.iter().all(|own| own.addr() != end));
    ends.sort();
    ends.dedup();
    ends
}

#[derive(Debug, PartialEq, Eq)]
pub enum Opening {
    Open,
    /// With what stands in the way.
    Waiting(String),
    Decided(Traffic),
}

pub fn opening(state: &State, policy: &Policy) -> Opening {
    let waiting = |cause: &str| Opening::Waiting(printable(cause));
    if let Some(country) = state.country_code.filter(|country| policy.blocked_countries.contains(country)) {
        let cause = format!("the exit is in {country}, a blocked country; connect to another server");
        return Opening::Decided(Traffic::Cut(cause));
    }
    match state.posture {
        _ if state.pid.is_none() => waiting("the daemon is not running"),
        Some(Posture::Paused) => Opening::Decided(Traffic::NotChecked(
            "the guard is paused; `sudo dezhban resume` ends that".into(),
        )),
        Some(Posture::Off) => Opening::Decided(Traffic::Cut("dezhban was switched off meanwhile".into())),
        _ if !state.enforcing => waiting(state.enforcement_err.as_deref().unwrap_or(&state.reason)),
        _ if !state.tunnels.iter().any(|tunnel| tunnel.up) => waiting("no tunnel is up"),
        // Without verifyFirst the tunnel is open at first, and closes when the lookups have failed.
        _ if policy.checks_exits() && policy.fail_closed && state.country_code.is_none() => {
            waiting(state.lookup_err.as_deref().unwrap_or("no geo provider has answered"))
        }
        Some(Posture::Guard) if state.tunnels.iter().any(|tunnel| tunnel.up && tunnel.passed) => {
            Opening::Open
        }
        _ => waiting(state.lookup_err.as_deref().unwrap_or(&state.reason)),
    }
}

/// `state` is from when the tunnel had opened.
pub fn judge(asked: &[Target], before: Option<&Target>, after: Option<&Target>, state: &State) -> Traffic {
    const ADVICE: &str = "check that the VPN is connected, and that `dezhban vpn list` has its server";
    let resolver = asked.iter().find(|target| target.kind != Kind::Gateway);
    // Its silence is a fault, but its answer proves nothing.
    let (after, before, resolver) = match after {
        Some(target) if target.kind == Kind::ProxysResolver => (None, None, None),
        _ => (after, before, resolver),
    };
    match (after, before, state.country_code, resolver) {
        (Some(target), ..) => Traffic::Flows(format!("{target} answers")),
        (None, Some(target), ..) => {
            Traffic::Cut(format!("{target} answered before the new rules, and does not now; {ADVICE}"))
        }
        (None, None, Some(country), _) => Traffic::Flows(format!(
            "a geo provider answers through the tunnel, and puts the exit in {country}"
        )),
        (None, None, None, Some(resolver)) => Traffic::Cut(format!("{resolver} does not answer; {ADVICE}")),
        (None, None, None, None) => Traffic::NotChecked(
            "nothing beyond the tunnel answered a DNS query or a ping, before or after; try it yourself"
                .into(),
        ),
    }
}
