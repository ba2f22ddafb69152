//! Finds the country of each way out by asking geo providers through it.

mod http;
mod pace;
mod path;
mod provider;
mod proxy;
mod reply;
mod round;

use std::cell::{OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio_rustls::TlsConnector;

use self::pace::Pace;
pub use self::path::{Path, Via, proxy_at};
pub use self::provider::Provider;
pub use self::reply::{Answer, parse as parse_reply};
use self::round::{Round, TIMEOUT};
use crate::host::names::AddressBook;
use crate::net::{Addresses, Country, Host, HostName};

/// Once one path has answered the others get this long: enough for a hung provider to be found out.
const PATIENCE: Duration = TIMEOUT.saturating_add(Duration::from_secs(1));
/// A path that has just let all that patience pass gets only this, or each of a run of readings would wait.
const SHORT_PATIENCE: Duration = Duration::from_secs(1);
const SHORT_PATIENCE_LASTS: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Settings {
    pub providers: Vec<Provider>,
    pub quorum: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            providers: provider::DEFAULTS.map(|url| url.parse().expect("a valid constant")).into(),
            quorum: false,
        }
    }
}

#[derive(Clone, Debug)]
pub enum Outcome {
    /// With the provider that said so.
    Located(Answer, String),
    Failed(String),
    /// A provider that works could not be asked yet, and no other answered.
    Deferred,
}

/// What is remembered between lookups. It outlives reloads, as the providers' rate limits do.
#[derive(Default)]
pub struct Probe {
    mark: Option<u32>,
    book: Rc<RefCell<AddressBook>>,
    tls: OnceCell<TlsConnector>,
    paces: RefCell<BTreeMap<String, Pace>>,
    /// When a provider last hung on a path. It is asked last for a while.
    hung: RefCell<BTreeMap<(Path, String), Instant>>,
    silent: RefCell<BTreeMap<Path, Instant>>,
    resolved: RefCell<BTreeMap<HostName, Instant>>,
}

impl Probe {
    pub fn new(mark: Option<u32>, book: Rc<RefCell<AddressBook>>) -> Self {
        Self { mark, book, ..Self::default() }
    }

    /// The providers' real addresses, as far as they are known.
    pub fn known_addresses(&self, settings: &Settings) -> BTreeSet<SocketAddr> {
        let mut known = BTreeSet::new();
        for provider in &settings.providers {
            let addresses = match provider.host() {
                Host::Address(address) => vec![*address],
                Host::Name(name) => self.book.borrow().addresses(name).collect(),
            };
            let real = addresses.into_iter().filter(|&address| !Addresses::fake().contains(address));
            known.extend(real.map(|address| SocketAddr::new(address, provider.port())));
        }
        known
    }

    /// Asks over every path at once. A country in `decisive` ends the wait for the others. Where a proxy could connect
    /// directly, `fenced` has the addresses that the guard keeps it from, and it is given no other and no name.
    pub async fn locate(
        &self,
        settings: &Settings,
        paths: &[Path],
        decisive: &BTreeSet<Country>,
        fenced: Option<&BTreeSet<SocketAddr>>,
    ) -> Vec<Outcome> {
        let round = &Round::new(self, settings, fenced);
        let mut outcomes = vec![None; paths.len()];
        let mut pending: FuturesUnordered<_> =
            paths.iter().enumerate().map(|(n, path)| async move { (n, round.locate(path).await) }).collect();
        self.silent.borrow_mut().retain(|_, since| since.elapsed() < SHORT_PATIENCE_LASTS);

        let mut first_answer: Option<Instant> = None;
        loop {
            let unanswered = paths.iter().zip(&outcomes).filter(|(_, outcome)| outcome.is_none());
            let patience = unanswered.map(|(path, _)| self.patience(path)).max().unwrap_or_default();
            let next = match first_answer {
                None => pending.next().await,
                Some(at) => {
                    tokio::time::timeout_at((at + patience).into(), pending.next()).await.unwrap_or(None)
                }
            };
            let Some((n, outcome)) = next else { break };
            if let Outcome::Located(answer, _) = outcomes[n].insert(outcome) {
                if decisive.contains(&answer.country) {
                    return outcomes
                        .into_iter()
                        .map(|outcome| outcome.unwrap_or(Outcome::Deferred))
                        .collect();
                }
                first_answer.get_or_insert_with(Instant::now);
            }
        }
        let given_up = |path: &Path| {
            self.silent.borrow_mut().entry(path.clone()).or_insert_with(Instant::now);
            Outcome::Failed("no answer in time".into())
        };
        paths.iter().zip(outcomes).map(|(path, outcome)| outcome.unwrap_or_else(|| given_up(path))).collect()
    }

    fn patience(&self, path: &Path) -> Duration {
        if self.silent.borrow().contains_key(path) { SHORT_PATIENCE } else { PATIENCE }
    }

    fn tls(&self) -> Result<TlsConnector, String> {
        if let Some(tls) = self.tls.get() {
            return Ok(tls.clone());
        }
        let tls = http::tls_with_system_roots()?;
        Ok(self.tls.get_or_init(|| tls).clone())
    }
}
