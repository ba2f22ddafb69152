//! What `setup` offers, writes and checks. `facts` and `traffic` look at the host, and the rest only decide.

pub mod changes;
pub mod facts;
pub mod needs;
pub mod summary;
#[cfg(test)]
mod tests;
pub mod traffic;
pub mod written;

use crate::config::{Depth, Source};
use crate::guard::Posture;
use crate::import::clients::{KnownClient, Role};
use crate::links::{Link, Network, Selection, Tunnels};
use crate::state::{Fallback, State};

/// The tunnels that lead everywhere, and the others.
pub fn tunnels(network: &Network) -> (Vec<Link>, Vec<Link>) {
    let any = Selection { autodetect: true, ..Selection::default() };
    let mut tunnels = Tunnels::find(network, &any).links;
    // An overlay or an office VPN is a tunnel too, but carries no default route. Named as one, it would be
    // probed in vain.
    let overlays: Vec<_> = if tunnels.iter().any(|link| network.leads_everywhere(link)) {
        tunnels.extract_if(.., |link| !network.leads_everywhere(link)).collect()
    } else {
        tunnels
            .extract_if(.., |link| {
                KnownClient::of_link(&link.name).is_some_and(|client| client.role == Role::Overlay)
            })
            .collect()
    };
    (tunnels, overlays)
}

/// What an unconfirmed trial goes back to, on a host in this state whose daemon runs on `in_force`.
pub fn fallback(state: &State, in_force: Option<&Source>) -> Fallback {
    let has_table = state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table());
    let policy =
        in_force.and_then(|source| source.parse_to(Depth::Outline).ok()).map(|config| config.guard.policy);
    let is_guarded = has_table || policy.is_some_and(|policy| policy.guards_vpn || policy.checks_exits());
    match state.reverts_to {
        _ if state.posture == Some(Posture::Off) => Fallback::Off,
        Some(of_running_trial) => of_running_trial,
        None if is_guarded => Fallback::EarlierConfig,
        None => Fallback::Off,
    }
}
