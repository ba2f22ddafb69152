//! All that the rules need of the posture machine.

use std::collections::BTreeSet;
use std::time::SystemTime;

use super::{Lookout, Mode, Passage, Policy};

#[derive(Clone, Debug)]
pub struct Stance {
    pub mode: Mode,
    pub passage: Passage,
    pub paused_until: Option<SystemTime>,
    pub reverts_at: Option<SystemTime>,
    /// By index, the tunnels that no passage opens.
    pub refused: BTreeSet<u32>,
    /// By index, the closed tunnels that another tunnel may run through.
    pub outer_tunnels: BTreeSet<u32>,
    /// By index, the tunnels that were verified until a new carrier came, and are being checked again.
    pub held: BTreeSet<u32>,
    /// `None` where no one can listen.
    pub lookout: Option<Lookout>,
}

impl Stance {
    /// With no timer running, and nothing known of single tunnels.
    pub fn new(mode: Mode, passage: Passage) -> Self {
        let (refused, outer_tunnels, held) = Default::default();
        Self {
            mode,
            passage,
            paused_until: None,
            reverts_at: None,
            refused,
            outer_tunnels,
            held,
            lookout: Some(Lookout::default()),
        }
    }

    /// Before any exit has been read.
    pub fn at_rest(policy: &Policy) -> Self {
        if policy.guards_vpn {
            Self::of_mode(Mode::Guard, policy)
        } else {
            Self::new(Mode::Legacy, Passage::Open)
        }
    }

    /// The one in which a mode has rules.
    pub fn of_mode(mode: Mode, policy: &Policy) -> Self {
        let passage = match mode {
            Mode::Guard if policy.verifies_tunnels() => Passage::Verified(BTreeSet::new()),
            Mode::Guard => Passage::Open,
            Mode::Fullblock | Mode::Legacy => Passage::Closed,
        };
        Self::new(mode, passage)
    }

    pub fn passes(&self, index: u32) -> bool {
        match &self.passage {
            Passage::Open => !self.refused.contains(&index),
            Passage::Verified(indexes) => indexes.contains(&index),
            Passage::Closed => false,
        }
    }
}
