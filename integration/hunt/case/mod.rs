//! What one run consists of: a host, a config and some steps. Plain data, so that it can be printed, shrunk and replayed.

pub mod addresses;
pub mod bypass;
pub mod flow;
pub mod generate;
pub mod host;
pub mod programs;
pub mod settings;
pub mod simplify;

use std::fmt;

use serde::{Deserialize, Serialize};

use self::addresses::{Lease, PushedRoute, Site, Tunnel};
use self::flow::Flow;
use self::host::Host;
use self::settings::Settings;

/// A run begins with no daemon, no table and no tunnel.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Case {
    pub host: Host,
    pub settings: Settings,
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    /// Starts traffic, which goes on through all later steps.
    Open(Flow),
    /// Closes the sending sockets, so that the kernel answers what still arrives for them.
    HangUp,
    /// Makes a new link, in place of the old one if that is still there.
    Connect(Tunnel, Lease),
    Drop(Tunnel),
    /// Another address on a link that stays.
    Readdress(Tunnel, Lease),
    ExitTurns(Tunnel, Country),
    /// The client goes on from another port, under a link that stays, and its exit turns in the same moment.
    Redial(Tunnel, Country),
    /// Moves the first uplink to another network, or to none.
    Roam(Option<Site>),
    AddRoute(PushedRoute),
    RemoveRoute(PushedRoute),
    /// Starts the daemon, after stopping the one that runs.
    Start,
    Kill,
    Freeze,
    Thaw,
    /// `nft flush ruleset`, which takes the host's NAT along until the next connect.
    Flush,
    Reload(Settings),
    Pause,
    /// A pause that runs out within the step.
    PauseBriefly,
    Resume,
    Block,
    Unblock,
    /// Lets this many seconds pass, for the daemon's own timers.
    Wait(u64),
}

/// What the provider says of an exit.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Country {
    Allowed,
    Forbidden,
    Unknown,
}

impl fmt::Display for Case {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "  host: {:?}", self.host)?;
        writeln!(out, "  config: {}", self.settings.to_json(&self.host))?;
        for (number, step) in (1..).zip(&self.steps) {
            match step {
                Step::Open(flow) => writeln!(out, "  {number:>2}. Open {flow}")?,
                Step::Reload(new) => writeln!(out, "  {number:>2}. Reload {}", new.to_json(&self.host))?,
                other => writeln!(out, "  {number:>2}. {other:?}")?,
            }
        }
        Ok(())
    }
}
