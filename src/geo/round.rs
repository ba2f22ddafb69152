//! One lookup: which providers are asked over a path, in what order, and what their replies add up to.

use std::cell::{Cell, RefMut};
use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hyper::{StatusCode, header};
use tokio::sync::OnceCell;
use tokio::time::timeout;

use super::{Answer, Outcome, Pace, Path, Probe, Provider, Settings, Via, http, path, reply};
use crate::host::names;
use crate::net::{Addresses, Host, HostName};
use crate::text::{printable, quoted, show_duration};

/// For one provider, from resolving its name to the reply's last byte.
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// A blocked country may well filter a provider, so the next is not kept waiting for the whole `TIMEOUT`.
const HEAD_START: Duration = Duration::from_secs(1);
const ASKED_LAST_FOR: Duration = Duration::from_secs(60);
const ANSWERS_LAST: Duration = Duration::from_secs(60);
/// With an earlier answer to fall back on, a resolver gets only this long.
const RESOLVER_PATIENCE: Duration = Duration::from_millis(700);
const MOST_REDIRECTS: usize = 2;

pub struct Round<'a> {
    probe: &'a Probe,
    quorum: bool,
    fenced: Option<&'a BTreeSet<SocketAddr>>,
    candidates: Vec<Candidate<'a>>,
}

/// The paths of one round come from different addresses, so together they count as one request.
struct Candidate<'a> {
    provider: &'a Provider,
    /// If it must not be asked in this round: for how long, and whether it was working.
    resting: Option<(Duration, bool)>,
    charged: Cell<bool>,
    addresses: OnceCell<Result<Vec<IpAddr>, String>>,
}

impl<'a> Round<'a> {
    pub fn new(probe: &'a Probe, settings: &'a Settings, fenced: Option<&'a BTreeSet<SocketAddr>>) -> Self {
        probe.hung.borrow_mut().retain(|_, since| since.elapsed() < ASKED_LAST_FOR);
        let candidate = |provider: &'a Provider| {
            let pace = pace_of(probe, provider);
            let wait = pace.wait(provider.rate_limit(), Instant::now());
            let resting = (!wait.is_zero()).then_some((wait, pace.answered));
            Candidate { provider, resting, charged: Cell::new(false), addresses: OnceCell::new() }
        };
        Self {
            probe,
            quorum: settings.quorum,
            fenced,
            candidates: settings.providers.iter().map(candidate).collect(),
        }
    }

    pub async fn locate(&self, path: &Path) -> Outcome {
        // A proxy that may connect directly could read a name from the request, and resolve it past the fence.
        let has_address = self.candidates.iter().any(|candidate| candidate.provider.host().name().is_none());
        let takes_names = !(has_address && self.fenced.is_some() && path.via.is_a_proxy());
        let fits = |candidate: &&Candidate| match candidate.provider.host() {
            Host::Address(address) => path.carries(*address),
            Host::Name(_) => takes_names,
        };
        let mut candidates: Vec<_> = self.candidates.iter().filter(fits).collect();
        candidates
            .sort_by_key(|c| self.probe.hung.borrow().get(&(path.clone(), c.provider.to_string())).copied());

        let mut tally = Tally { asked: candidates.len(), answers: Vec::new(), failures: Vec::new() };
        let attempts = candidates.iter().map(|&c| async move { (c.provider, self.attempt(c, path).await) });
        let located = if self.quorum {
            tally.by_majority(attempts.collect()).await
        } else {
            tally.by_first_answer(attempts).await
        };
        located.unwrap_or_else(|| match tally.failures.join("; ") {
            _ if candidates.iter().any(|c| c.resting.is_some_and(|(_, working)| working)) => {
                Outcome::Deferred
            }
            _ if candidates.is_empty() => Outcome::Failed("no provider has this address family".into()),
            causes if !takes_names && self.candidates.iter().any(|c| c.provider.host().name().is_some()) => {
                Outcome::Failed(format!("{causes}; providers with names are not asked while the guard lets the proxy connect directly"))
            }
            causes => Outcome::Failed(causes),
        })
    }

    async fn attempt(&self, candidate: &Candidate<'_>, path: &Path) -> Result<Answer, String> {
        if let Some((wait, _)) = candidate.resting {
            return Err(format!("rate limited for {} more", show_duration(wait)));
        }
        // Marked beforehand, so that an attempt which is abandoned half way counts as hung too.
        let key = (path.clone(), candidate.provider.to_string());
        self.probe.hung.borrow_mut().insert(key.clone(), Instant::now());
        let result = timeout(TIMEOUT, Box::pin(self.ask(candidate, path))).await;
        let result = result.map_err(|_| format!("no answer in {}", show_duration(TIMEOUT)))?;
        self.probe.hung.borrow_mut().remove(&key);
        if result.is_ok() {
            pace_of(self.probe, candidate.provider).answered = true;
        }
        result
    }

    async fn ask(&self, candidate: &Candidate<'_>, path: &Path) -> Result<Answer, String> {
        let mut provider = candidate.provider.clone();
        let naming_proxy = match &path.via {
            Via::Port(proxy) if self.fenced.is_none() => Some(proxy),
            _ => None,
        };
        let addresses =
            if naming_proxy.is_some() { Vec::new() } else { self.addresses(candidate, path).await? };
        let tls = provider.is_secure().then(|| self.probe.tls()).transpose()?;
        for _ in 0..=MOST_REDIRECTS {
            let stream = match naming_proxy {
                Some(proxy) => path::through(proxy, provider.host(), provider.port(), self.probe.mark).await,
                None => path.via.connect(&addresses, provider.port(), self.probe.mark).await,
            };
            let stream = stream.map_err(|error| format!("cannot connect: {error}"))?;
            if !candidate.charged.replace(true) {
                let mut pace = pace_of(self.probe, candidate.provider);
                pace.charge(provider.rate_limit(), Instant::now());
                pace.answered = false;
            }
            let response =
                http::get(&provider, stream, tls.clone()).await.map_err(|error| printable(&error))?;
            pace_of(self.probe, candidate.provider).heed(
                response.status(),
                response.headers(),
                Instant::now(),
            );
            let location =
                response.headers().get(header::LOCATION).and_then(|location| location.to_str().ok());
            provider = match (response.status(), location) {
                (StatusCode::OK, _) => return reply::parse(response.body()),
                (status, Some(location)) if status.is_redirection() => provider
                    .redirected(location)
                    .ok_or_else(|| format!("it redirects to {}", quoted(location)))?,
                (status, _) => return Err(format!("HTTP {status}")),
            };
        }
        Err("it redirects too often".into())
    }

    async fn addresses(&self, candidate: &Candidate<'_>, path: &Path) -> Result<Vec<IpAddr>, String> {
        let mut addresses = match candidate.provider.host() {
            Host::Address(address) => vec![*address],
            Host::Name(name) => candidate.addresses.get_or_init(|| self.resolve(name)).await.clone()?,
        };
        addresses.retain(|&address| path.carries(address));
        if addresses.is_empty() {
            return Err(format!("it has no {} address", path.family));
        }
        if let Some(fenced) = self.fenced.filter(|_| path.via.is_a_proxy()) {
            addresses
                .retain(|&address| fenced.contains(&SocketAddr::new(address, candidate.provider.port())));
        }
        if addresses.is_empty() {
            return Err("the proxy could reach it directly, and its real address is not known; add a provider that is an address".into());
        }
        Ok(addresses)
    }

    async fn resolve(&self, name: &HostName) -> Result<Vec<IpAddr>, String> {
        let mut known: Vec<_> = self.probe.book.borrow().addresses(name).collect();
        // A proxy client that starts anew gives its made-up addresses to other names.
        known.retain(|&address| !Addresses::fake().contains(address));
        let is_recent = self.probe.resolved.borrow().get(name).is_some_and(|at| at.elapsed() < ANSWERS_LAST);
        if is_recent && !known.is_empty() {
            return Ok(known);
        }
        self.probe.resolved.borrow_mut().insert(name.clone(), Instant::now());
        let patience = if known.is_empty() { TIMEOUT } else { RESOLVER_PATIENCE };
        let resolving = self.probe.resolve_into_book(name);
        match timeout(patience, resolving).await {
            Ok(Ok(answer)) => Ok(answer),
            _ if !known.is_empty() => Ok(known),
            Ok(Err(error)) => Err(format!("cannot resolve its name: {error}")),
            Err(_) => Err("the resolver does not answer".into()),
        }
    }
}

impl Probe {
    /// For a command, which has no earlier lookups to know the addresses from.
    pub async fn resolve_providers(&self, settings: &Settings) {
        let names = settings.providers.iter().filter_map(|provider| provider.host().name());
        let _ = timeout(
            RESOLVER_PATIENCE,
            futures::future::join_all(names.map(|name| self.resolve_into_book(name))),
        )
        .await;
    }

    /// An answer that comes after the caller has stopped waiting is still kept, for the next lookup.
    async fn resolve_into_book(&self, name: &HostName) -> std::io::Result<Vec<IpAddr>> {
        let (name, book) = (name.clone(), self.book.clone());
        let task = tokio::task::spawn_local(async move {
            names::resolve(&name).await.inspect(|answer| book.borrow_mut().replace(&name, answer))
        });
        task.await?
    }
}

fn pace_of<'a>(probe: &'a Probe, provider: &Provider) -> RefMut<'a, Pace> {
    // A known provider's limit covers all its URLs. Of any other, nothing is known beyond the one URL.
    let key =
        if provider.rate_limit().is_some() { provider.host().to_string() } else { provider.to_string() };
    RefMut::map(probe.paces.borrow_mut(), |paces| paces.entry(key).or_default())
}

type Reply<'a> = (&'a Provider, Result<Answer, String>);

struct Tally<'a> {
    asked: usize,
    answers: Vec<(&'a Provider, Answer)>,
    failures: Vec<String>,
}

impl<'a> Tally<'a> {
    fn note(&mut self, (provider, result): Reply<'a>) {
        match result {
            Ok(answer) => self.answers.push((provider, answer)),
            Err(cause) => self.failures.push(format!("{provider}: {}", provider.hide_token(cause))),
        }
    }

    /// The first answer for a country that has at least `votes`.
    fn with_votes(&self, votes: usize) -> Option<Outcome> {
        let count = |country| self.answers.iter().filter(|(_, answer)| answer.country == country).count();
        let (provider, answer) = self.answers.iter().find(|(_, answer)| count(answer.country) >= votes)?;
        Some(Outcome::Located(*answer, provider.to_string()))
    }

    async fn by_first_answer(
        &mut self,
        attempts: impl Iterator<Item = impl Future<Output = Reply<'a>>>,
    ) -> Option<Outcome> {
        let (mut attempts, mut running) = (attempts.peekable(), FuturesUnordered::new());
        while self.answers.is_empty() {
            running.extend(attempts.next());
            let patience = if attempts.peek().is_some() { HEAD_START } else { Duration::MAX };
            match timeout(patience, running.next()).await {
                Ok(Some(reply)) => self.note(reply),
                Ok(None) => break,
                Err(_still_asking) => {}
            }
        }
        self.with_votes(1)
    }

    /// More than half of those that answer must agree, and two at least if there are two to ask.
    async fn by_majority(
        &mut self,
        mut attempts: FuturesUnordered<impl Future<Output = Reply<'a>>>,
    ) -> Option<Outcome> {
        while let Some(reply) = attempts.next().await {
            self.note(reply);
            let may_answer = self.asked - self.failures.len();
            if let Some(outcome) = self.with_votes((may_answer / 2 + 1).max(self.asked.min(2))) {
                return Some(outcome);
            }
        }
        let votes =
            self.answers.iter().map(|(provider, answer)| format!("{provider} says {}", answer.country));
        self.failures.insert(0, "no quorum".into());
        self.failures.extend(votes);
        None
    }
}
