//! Watches real packets against the proposed rules, and tries the probe as it would go with the tunnel closed.
//! What is in force stays as it is. `watched` says what follows.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::{join_all, select_ok};
use tokio::time::{sleep, timeout};

use super::watched::Watched;
use crate::advice::setup::traffic;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::geo::{Outcome, Path, Probe};
use crate::guard::{self, Lookout, PROBE_MARK, Passage, Posture, SHADOW_GROUP, Stance};
use crate::host::echo;
use crate::kernel::{Kernel, PacketLog};
use crate::links::Network;
use crate::net::Country;
use crate::plan::{self, HostFacts, Inputs};

const SHORTEST: Duration = Duration::from_millis(300);
const PATIENCE_WITH_THE_TUNNEL: Duration = Duration::from_secs(1);
/// One provider that hangs, and the next one's answer.
const PATIENCE_WITH_THE_PROBE: Duration = Duration::from_secs(8);

pub async fn watch(
    config: &Config,
    lists: &Lists,
    host: &HostFacts,
    network: &Network,
) -> io::Result<Watched> {
    let (probe, mut host) = (Probe::new(Some(PROBE_MARK), Default::default()), host.clone());
    let (vpn, mut exits) = (&config.guard.vpn, BTreeMap::<_, Vec<_>>::new());
    let mut only = None;
    if config.guard.policy.checks_exits() {
        for (exit, path) in host.paths(&config.guard) {
            exits.entry(exit).or_default().push(path);
        }
        if vpn.may_let_a_proxy_out() {
            probe.resolve_providers(&config.geo).await;
        }
        only = host.fence(vpn, Posture::Guard, probe.known_addresses(&config.geo));
    }
    let stance = Stance {
        outer_tunnels: host.tunnels.up().map(|link| link.index).collect(),
        lookout: Some(Lookout { is_vpn_failing: true, is_rehearsal: true, ..Lookout::default() }),
        ..Stance::new(guard::Mode::Fullblock, Passage::Closed)
    };
    let (mut log, mut kernel) = (PacketLog::listen(SHADOW_GROUP).await?, Kernel::open()?);
    kernel.add_shadow(&guard::shadow(plan::guard_alone(&Inputs::new(config, lists, &host, stance))))?;

    let targets = traffic::targets(config, lists, &host, network).await;
    let lookups = join_all(exits.values().map(|paths| locate(&probe, config, paths, only.as_ref())));
    let (lookups, ..) =
        tokio::join!(lookups, echo::first_to_answer(&targets, PATIENCE_WITH_THE_TUNNEL), sleep(SHORTEST));
    Ok(Watched { packets: log.backlog(), lookups })
}

/// One exit, by whichever of its families answers first.
async fn locate(
    probe: &Probe,
    config: &Config,
    paths: &[Path],
    only: Option<&BTreeSet<SocketAddr>>,
) -> Result<Country, String> {
    let attempts = paths.iter().map(async |path| {
        match probe.locate(&config.geo, std::slice::from_ref(path), &BTreeSet::new(), only).await.pop() {
            Some(Outcome::Located(answer, _)) => Ok(answer.country),
            Some(Outcome::Failed(cause)) => Err(format!("{path}: {cause}")),
            _ => Err(format!("{path}: the providers are resting")),
        }
    });
    match timeout(PATIENCE_WITH_THE_PROBE, select_ok(attempts.map(Box::pin))).await {
        Ok(first) => first.map(|(country, _)| country),
        Err(_) => Err(format!("{}: no provider answers in time", paths[0])),
    }
}
