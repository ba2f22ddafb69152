//! Watches real packets against the proposed rules, and tries the probe as it would go with the tunnel closed.
//! What is in force stays as it is. `watched` says what follows.

use std::io;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::watched::Watched;
use crate::advice::setup::traffic;
use crate::config::Config;
use crate::config::list_files::Lists;
use crate::geo::{Outcome, Probe};
use crate::guard::{self, Lookout, PROBE_MARK, Passage, SHADOW_GROUP, Stance};
use crate::host::echo;
use crate::kernel::{Kernel, PacketLog};
use crate::links::Network;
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
    let paths: Vec<_> = host.paths(&config.guard).into_iter().map(|(_, path)| path).collect();
    let checks_exits = config.guard.policy.checks_exits();
    if checks_exits && paths.iter().any(|path| path.via.is_a_proxy()) {
        host.fenced = probe.known_addresses(&config.geo);
    }
    let stance = Stance {
        outer_tunnels: host.tunnels.up().map(|link| link.index).collect(),
        lookout: Some(Lookout { is_vpn_failing: true, is_rehearsal: true, ..Lookout::default() }),
        ..Stance::new(guard::Mode::Fullblock, Passage::Closed)
    };
    let (mut log, mut kernel) = (PacketLog::listen(SHADOW_GROUP).await?, Kernel::open()?);
    kernel.add_shadow(&guard::shadow(plan::guard_alone(&Inputs::new(config, lists, &host, stance))))?;

    let targets = traffic::targets(config, lists, &host, network).await;
    let lookup = async {
        let paths = if checks_exits { paths.as_slice() } else { &[] };
        // Any answer ends the wait for the other families.
        let lookups = paths.iter().map(async |path| {
            let outcomes =
                probe.locate(&config.geo, std::slice::from_ref(path), &Default::default(), None).await;
            match outcomes.into_iter().next() {
                Some(Outcome::Located(answer, _)) => Ok(answer.country),
                Some(Outcome::Failed(cause)) => Err(format!("{path}: {cause}")),
                _ => Err(format!("{path}: the providers are resting")),
            }
        });
        if paths.is_empty() {
            return None;
        }
        let first = timeout(PATIENCE_WITH_THE_PROBE, futures::future::select_ok(lookups.map(Box::pin))).await;
        Some(
            first
                .map_or(Err("no provider answers in time".into()), |first| first.map(|(country, _)| country)),
        )
    };
    let (lookup, ..) =
        tokio::join!(lookup, echo::first_to_answer(&targets, PATIENCE_WITH_THE_TUNNEL), sleep(SHORTEST));
    Ok(Watched { packets: log.backlog(), lookup })
}
