//! One promised flow, tried until it is answered.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use crate::case::addresses::BRIDGE_LINK;
use crate::oracle::Model;
use crate::world::capture::Capture;
use crate::world::traffic::{Connection, Source};

/// It makes a new connection each time that a growing pause has passed.
pub struct Call {
    pub source: Source,
    pub link: String,
    proof: Proof,
    connection: Option<Connection>,
    received: usize,
    pause: Duration,
    next_try: Instant,
}

/// The peer answers by every link, so where dezhban has a part in the routing, an answer alone does not show the way.
enum Proof {
    Answer,
    OwnAddressIn(Vec<IpAddr>),
    /// A guest and an unconnected socket never learn the address that they leave with.
    FrameOnLink,
}

impl Call {
    pub fn new(source: Source, link: String, model: &Model) -> Self {
        let proof = if model.bypasses(&source.flow) {
            Proof::OwnAddressIn(model.addresses_on(&link, source.flow.family))
        } else if !model.settings.bypass.is_empty() && link != BRIDGE_LINK {
            Proof::FrameOnLink
        } else {
            Proof::Answer
        };
        Self {
            source,
            link,
            proof,
            connection: None,
            received: 0,
            pause: Duration::from_millis(200),
            next_try: Instant::now(),
        }
    }

    pub fn is_answered(&mut self, capture: &Capture) -> bool {
        if Instant::now() >= self.next_try {
            self.connection = self.source.connect().ok();
            self.received = 0;
            self.pause = (self.pause * 3 / 2).min(Duration::from_secs(4));
            self.next_try = Instant::now() + self.pause;
        }
        let Some(connection) = &self.connection else { return false };
        connection.send();
        self.received += connection.receive();
        let took_the_link = match &self.proof {
            Proof::Answer => true,
            Proof::OwnAddressIn(addresses) => connection.own_ip().is_none_or(|own| addresses.contains(&own)),
            Proof::FrameOnLink => capture.has_seen(&self.link, connection.own_port),
        };
        took_the_link && self.received >= connection.payload_length()
    }
}
