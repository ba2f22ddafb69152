//! Listens to what the rules report: new carriers, and refused packets that look like the VPN's own.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::{debug, error, warn};

use super::locator::Locator;
use crate::guard::{self, Event, Flow, LOOKOUT_GROUP, Moment, Suspect};
use crate::kernel::{LoggedPacket, PacketLog};

/// A client that is refused tries again sooner than this.
const SUSPECT_LASTS: Duration = Duration::from_secs(60);
const MOST_SUSPECTS: usize = 4;

#[derive(Default)]
pub struct Sightings {
    log: Option<PacketLog>,
    /// Why nothing is heard. The rules then report nothing, and hold no tunnel.
    pub fault: Option<String>,
    /// Each with when it is forgotten.
    suspects: BTreeMap<Suspect, Moment>,
}

impl Sightings {
    pub async fn listen() -> Self {
        match PacketLog::listen(LOOKOUT_GROUP).await {
            Ok(log) => Self { log: Some(log), ..Self::default() },
            Err(cause) => Self::deaf(&cause),
        }
    }

    fn deaf(cause: &std::io::Error) -> Self {
        let fault = format!(
            "a change of server is noticed only by the polls, since the nflog group {LOOKOUT_GROUP} cannot be read \
             ({cause}); provide nfnetlink_log or free that group, and restart dezhban"
        );
        error!("{fault}");
        Self { fault: Some(fault), ..Self::default() }
    }

    pub async fn next(&mut self) -> Vec<LoggedPacket> {
        let Some(log) = &mut self.log else { return std::future::pending().await };
        match log.next().await {
            Ok(packets) => [packets, log.backlog()].concat(),
            Err(cause) => {
                *self = Self::deaf(&cause);
                Vec::new()
            }
        }
    }

    pub fn backlog(&mut self) -> Vec<LoggedPacket> {
        self.log.as_mut().map(PacketLog::backlog).unwrap_or_default()
    }

    /// Returns what it means to the posture machine.
    pub fn record(&mut self, packet: &LoggedPacket, locator: &Locator, now: Moment) -> Option<Event> {
        let &LoggedPacket { destination, protocol, port, source_port, .. } = packet;
        if packet.rule == guard::HELD {
            return Some(Event::Held);
        }
        if packet.rule == guard::NEW_CARRIER {
            let (port, source_port) = (port.unwrap_or_default(), source_port.unwrap_or_default());
            let flow = Flow { server: destination, protocol, port, source_port };
            debug!("a new carrier: {flow:?}");
            return Some(Event::Carrier(flow));
        }
        // While the probe gets through, what a closed tunnel refuses is not what keeps it closed.
        if packet.rule == guard::TO_A_GATEWAY && locator.error.is_none() {
            return None;
        }
        let suspect = Suspect::new(&packet.rule, destination, protocol, port)?;
        if !self.suspects.contains_key(&suspect) {
            match self.suspects.iter().min_by_key(|(_, until)| **until).map(|(oldest, _)| oldest.clone()) {
                Some(oldest) if self.suspects.len() >= MOST_SUSPECTS => _ = self.suspects.remove(&oldest),
                _ => warn!("refusing what looks like the VPN's own traffic, to {}", suspect.destination),
            }
        }
        self.suspects.insert(suspect, now + SUSPECT_LASTS);
        None
    }

    /// Returns when the next will be.
    pub fn forget_old(&mut self, now: Moment) -> Option<Moment> {
        self.suspects.retain(|_, until| now < *until);
        self.suspects.values().min().copied()
    }

    /// The rules have changed, and may let them through.
    pub fn forget_suspects(&mut self) {
        self.suspects.clear();
    }

    pub fn suspects(&self) -> Vec<Suspect> {
        self.suspects.keys().cloned().collect()
    }
}
