//! From nothing to rules in force, without a moment in which an earlier daemon's rules are not.

use std::collections::BTreeSet;
use std::fs::File;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::info;

use super::{
    ActiveConfig, Bans, Changes, Clock, Daemon, Enforcer, FileWatcher, Listener, Locator, Marking, Notice,
    OtherExits, Refresher, Routing, Sightings, Triggers, clock, loading, log, notify, systemd, takeover,
};
use crate::config::Location;
use crate::guard::{self, Machine, PROBE_MARK, Resumed};
use crate::host::ssh;
use crate::kernel::{Kernel, Object};
use crate::net::{Country, Family};
use crate::plan::HostFacts;
use crate::state::records::{Names, Unconfirmed};
use crate::state::{Context, Failure, Publisher, RecordWriter, State, Store, lock};
use crate::{links, other_firewalls};

pub struct Options {
    pub dry_run: bool,
    /// It ends as soon as a guard is in force, with all its passes, and stores nothing.
    pub once: bool,
    pub simulated: Option<Country>,
}

pub async fn run(location: Location, options: Options) -> Result<(), Failure> {
    log::start();
    // Others compare it with theirs, from other folders.
    let location = Location(location.0.map(|path| std::path::absolute(&path).unwrap_or(path)));
    let listen = |kind| signal(kind).cannot("handle signals");
    let (calls_in, calls) = mpsc::channel(16);
    let triggers = Triggers {
        calls,
        hangup: listen(SignalKind::hangup())?,
        terminate: listen(SignalKind::terminate())?,
        interrupt: listen(SignalKind::interrupt())?,
    };

    let store = (!options.dry_run).then(Store::from_environment);
    let (mut kernel, mut _claim, mut unconfirmed) = (None, None, Unconfirmed::default());
    let (active, resumed, has_table) = match &store {
        Some(store) => {
            let kernel = kernel.insert(Kernel::open().cannot("reach nftables")?);
            // To those who cannot run the daemon anyway, a fault in the config is the more useful news.
            _claim = Some(
                claim(store, kernel)
                    .or_else(|failure| location.load().map_err(Failure::from).and(Err(failure)))?,
            );
            let stance = [
                Object::Chain(guard::OUTPUT.into()),
                Object::Set(guard::PAUSE.into()),
                Object::Set(guard::VERIFIED.into()),
                Object::Set(guard::REFUSED.into()),
                Object::Set(guard::MOVED.into()),
                Object::Set(guard::known_flows(Family::V4).0),
                Object::Set(guard::known_flows(Family::V6).0),
            ];
            let tables = kernel.read(&|object| stance.contains(object)).cannot("read the rules")?;
            unconfirmed = takeover::load_or_default(Some(store));
            let active = takeover::config(&location, store, &unconfirmed, !tables.is_empty())?;
            if active.error.is_none() {
                unconfirmed = Unconfirmed::default();
            }
            let resumed = takeover::stance(store, tables.first(), &active.config.guard.policy);
            let has_guard = tables.iter().any(|table| table.last_comment(guard::OUTPUT).is_some());
            let has_table = has_guard || !tables.is_empty() && !active.config.guard.policy.guards_vpn;
            (active, resumed, has_table)
        }
        None => {
            (ActiveConfig { config: location.load()?, ..ActiveConfig::default() }, Resumed::default(), true)
        }
    };
    if options.once && (has_table || resumed.off) {
        return Ok(());
    }
    let settings = &active.config.guard;
    log::set_level(active.config.log_level);
    info!("dezhban {} starts{}", env!("CARGO_PKG_VERSION"), if options.dry_run { " a dry run" } else { "" });

    let names: Names = takeover::load_or_default(store.as_ref());
    let locator = Locator::new(store.as_ref().map(|_| PROBE_MARK), names.providers, options.simulated);
    let network = links::follow().await.cannot("read the links")?;
    let mut host =
        HostFacts::remembering(names.endpoints, names.aliases, takeover::load_or_default(store.as_ref()));
    host.read_other_exits(&settings.vpn).await;
    host.observe(settings, &network.borrow());
    if resumed.off {
        host.history.forget_the_past();
    }
    // Before the first commit, which would otherwise cut a working tunnel. At boot there is none to wait for.
    host.read_resolvers();
    let peers = host.live_peers(&settings.vpn).await;
    host.learn_peers(&settings.vpn, peers);
    if settings.policy.guards_vpn && !has_table && !resumed.off && host.lacks_a_live_server(&settings.vpn) {
        host.resolve_endpoints(&settings.vpn).await;
    }
    // A policy is an exit only once its server is known for an endpoint.
    host.observe(settings, &network.borrow());
    let exits: BTreeSet<_> =
        locator.complete(host.paths(settings)).into_iter().map(|(exit, _)| exit).collect();

    let policy = settings.policy.clone();
    let has_traffic_to_keep =
        || options.once || host.tunnels.up().next().is_some() || !ssh::sessions().is_empty();
    let active = match &store {
        Some(store) if !has_table && !resumed.off && has_traffic_to_keep() => {
            loading::with_every_pass(active, store)
        }
        _ => active,
    };

    let listener =
        store.as_ref().map(|store| Listener::open(store, calls_in).cannot("open the control socket"));
    let mut daemon = Daemon {
        machine: Machine::new(policy, &exits, resumed, clock::now()),
        enforcer: Enforcer::new(kernel).cannot("use nftables")?,
        marking: Marking::default(),
        routing: Routing::default(),
        portal: None,
        portals: clock::now().subsec_micros() as u8,
        clock: Clock::new().cannot("watch the clock")?,
        listener: listener.transpose()?,
        publisher: store.as_ref().map(Publisher::new),
        files: if options.dry_run { FileWatcher::for_dry_run() } else { FileWatcher::default() },
        bans: Bans::new(None),
        records: RecordWriter::new(store.clone()),
        store_again_at: None,
        changes: Changes::default(),
        trial: None,
        unconfirmed,
        carriage: guard::Carriage::default(),
        sightings: if options.dry_run { Sightings::default() } else { Sightings::listen().await },
        other_exits: OtherExits::default(),
        refresher: Refresher::default(),
        state: State::default(),
        publish_failed: false,
        has_garbage: false,
        location,
        active,
        exits,
        network,
        host,
        locator,
    };
    if options.once {
        let now = clock::now();
        daemon.enforce(now);
        // A long list of routes takes several turns.
        let _ = (0..64).find(|_| daemon.route(now) != Some(now));
        daemon.report();
        return daemon.enforcer.result.map(drop).map_err(Failure::new);
    }
    // The guard waits for no other feature. Where an earlier daemon's rules are in force, they
    // stay until those are ready, and all changes in one step.
    if !has_table {
        daemon.settle();
    }
    let loaded = systemd::while_busy(|| {
        daemon.bans = Bans::new(store.as_ref());
        loading::at_start(&daemon.active, store.as_ref())
    });
    daemon.adopt(loaded?);
    daemon.settle();
    loading::finished(store.as_ref());
    daemon.enforcer.result.clone().map_err(Failure::new)?;
    notify(Notice::Ready);
    // In the background: early in a boot, D-Bus starts only after we are ready.
    std::thread::spawn(|| info!("{}", other_firewalls::detect()));
    daemon.serve(triggers).await;
    Ok(())
}

fn claim(store: &Store, kernel: &mut Kernel) -> Result<File, Failure> {
    let taken = |who: String| Failure::new(format!("another dezhban daemon is already running{who}"));
    // First, since it is also the test of whether we may change the firewall at all.
    let owner = kernel.other_owner().cannot("read the firewall")?;
    match lock::claim(store).cannot(&format!("write to {}", store.runtime.display()))? {
        None => Err(taken(lock::daemon(store).map(|pid| format!(" (pid {pid})")).unwrap_or_default())),
        Some(_) if owner.is_some() => Err(taken(", or another program owns its table".into())),
        Some(claim) => Ok(claim),
    }
}
