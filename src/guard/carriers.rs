//! Follows the outer flows that carry the exits, since a new one is news of a new exit. No I/O.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::{Moment, Sample};

/// A flow this long after the last one begins another change.
const QUIET: Duration = Duration::from_secs(2);
const MOST_KNOWN: usize = 64;
/// A flow beside the exits' own may be one that was given up, so it is forgotten after this. Each time that it comes
/// back it lasts `PATIENCE_GROWS` times as long.
const EXTRA_LASTS: Duration = Duration::from_secs(5);
const PATIENCE_GROWS: u32 = 8;
/// A reconnect overtakes a lookup or two. More in a row, and the exit would never be verified.
const MOST_OVERTAKEN: u32 = 4;
/// So many checks may follow one another, and after them one for each `REFILL`.
const BURST: u32 = 10;
const REFILL: Duration = Duration::from_secs(10);

/// A port that the protocol lacks, or that does not count, is 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Flow {
    pub server: IpAddr,
    pub protocol: u8,
    pub port: u16,
    pub source_port: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Carriage {
    /// Each exit has one flow at a time, so a new flow may be another exit.
    #[default]
    OneFlow,
    /// A proxy makes a flow for each connection, and tries its other servers too. Another server is only a hint.
    Proxy,
    /// New flows came faster than any tunnel reconnects, so they are taken as a proxy's are.
    Busy,
}

#[derive(Clone, Debug, Default)]
pub struct Carriers {
    pub carriage: Carriage,
    /// The rules report every other flow.
    pub known: BTreeSet<Flow>,
    /// Counts the times that the kernel's hold on the tunnels has been taken over.
    pub holds_taken: u64,
    /// What was known before the change that is under way; of a proxy, before the last lookup.
    former: BTreeSet<Flow>,
    /// When the change that is under way last brought a flow.
    changed_at: Option<Moment>,
    /// The newest flows, one for each tunnel.
    latest: VecDeque<Flow>,
    /// When each of the other known ones is forgotten.
    extras: BTreeMap<Flow, Moment>,
    /// How often each has been.
    forgotten: BTreeMap<Flow, u32>,
    /// How many servers the lookup under way has yet to show as a proxy's own.
    awaited: usize,
    /// When the checks made so far will all have been paid for.
    paid_at: Moment,
    has_unchecked_news: bool,
    /// A flow has come since the last lookup began.
    is_overtaken: bool,
    /// Of the lookups that were answered.
    overtaken_in_a_row: u32,
    hint_at: Option<Moment>,
    /// From a hint until the lookup that it has caused.
    has_heard_enough: bool,
}

impl Carriers {
    pub fn knowing(known: BTreeSet<Flow>) -> Self {
        Self { known, ..Self::default() }
    }

    pub fn start_over(&mut self, carriage: Carriage) {
        // A client connects before it makes its link, so its flow is known already.
        let earlier = std::mem::take(self);
        if carriage == earlier.carriage {
            *self = Self {
                known: earlier.known,
                latest: earlier.latest,
                extras: earlier.extras,
                ..Self::default()
            };
        }
        self.carriage = carriage;
        self.holds_taken = earlier.holds_taken;
    }

    pub fn exits_changed(&mut self) {
        self.start_over(if self.carriage == Carriage::Proxy { Carriage::Proxy } else { Carriage::OneFlow });
    }

    /// Returns whether an exit may have been replaced. A mere hint goes to `take_hint`.
    pub fn saw(&mut self, flow: Flow, tunnels: usize, now: Moment) -> bool {
        if self.carriage != Carriage::OneFlow {
            self.saw_server(Flow { source_port: 0, ..flow }, now);
            return false;
        }
        if self.known.contains(&flow) {
            return false;
        }
        // All is learnt anew, so that going back to an earlier server shows too.
        if self.changed_at.is_none_or(|at| at + QUIET < now) || self.known.len() >= MOST_KNOWN {
            self.former = std::mem::take(&mut self.known);
        }
        self.known.insert(flow);
        // Every exit still has its flow, so the new one is an addition, such as another peer.
        let is_addition = self.known.intersection(&self.former).count() >= tunnels.max(1);
        if is_addition && self.former.len() < MOST_KNOWN / 2 {
            self.known.append(&mut self.former);
        }
        self.time_the_extras(flow, tunnels.max(1), now);
        self.changed_at = Some(now);
        self.has_unchecked_news = true;
        self.is_overtaken = true;
        self.holds_taken += 1;
        true
    }

    fn time_the_extras(&mut self, newest: Flow, tunnels: usize, now: Moment) {
        self.latest.retain(|flow| *flow != newest);
        self.latest.push_front(newest);
        self.latest.truncate(tunnels);
        self.extras.retain(|flow, _| {
            !self.latest.contains(flow) && (self.known.contains(flow) || self.former.contains(flow))
        });
        for &flow in self.known.iter().filter(|flow| !self.latest.contains(flow)) {
            let times = self.forgotten.get(&flow).copied().unwrap_or_default().min(5);
            self.extras.entry(flow).or_insert(now + EXTRA_LASTS * PATIENCE_GROWS.pow(times));
        }
    }

    /// Known are only the servers that the last lookup went to. Any other is a hint.
    fn saw_server(&mut self, server: Flow, now: Moment) {
        if self.known.contains(&server) || self.has_heard_enough {
            return;
        }
        let is_the_probes = self.awaited > 0;
        if is_the_probes {
            self.awaited -= 1;
            self.known.insert(server);
        }
        // In a block, it is the probe alone that shows a change of server.
        if !is_the_probes || !self.former.is_empty() && !self.former.contains(&server) {
            self.hint_at = Some(self.paid_at.saturating_sub(REFILL * (BURST - 1)).max(now));
            self.has_heard_enough = true;
        }
    }

    /// A check is due already, so no report could add to it.
    pub fn has_heard_enough(&self) -> bool {
        self.has_heard_enough
    }

    pub fn wake_at(&self) -> Option<Moment> {
        self.extras.values().copied().chain(self.hint_at).min()
    }

    pub fn forget_old(&mut self, now: Moment) {
        if self.forgotten.len() > MOST_KNOWN {
            self.forgotten.clear();
        }
        for (flow, _) in self.extras.iter().filter(|(_, until)| **until <= now) {
            self.known.remove(flow);
            self.former.remove(flow);
            *self.forgotten.entry(*flow).or_default() += 1;
            // The tunnel may have gone back to it meanwhile, and be idle now.
            self.hint_at = Some(now);
        }
        self.extras.retain(|_, until| now < *until);
    }

    /// Whether a check should be made now.
    pub fn take_hint(&mut self, now: Moment) -> bool {
        self.hint_at.take_if(|at| *at <= now).is_some()
    }

    pub fn lookup_begins(&mut self, tunnels: usize) {
        self.is_overtaken = false;
        if self.carriage != Carriage::OneFlow {
            self.has_unchecked_news |= std::mem::take(&mut self.has_heard_enough);
            self.hint_at = None;
            if !self.known.is_empty() {
                self.former = std::mem::take(&mut self.known);
            }
            self.awaited = tunnels.max(1);
        }
    }

    /// A tunnel that is trying one dead server after another is not held to be busy.
    pub fn lookup_ends(&mut self, mut samples: impl Iterator<Item = Sample>, now: Moment) {
        self.awaited = 0;
        let counts =
            self.carriage != Carriage::OneFlow || samples.any(|sample| matches!(sample, Sample::Located(_)));
        if counts && std::mem::take(&mut self.has_unchecked_news) {
            self.paid_at = self.paid_at.max(now) + REFILL;
        }
        if counts {
            self.overtaken_in_a_row = if self.is_overtaken { self.overtaken_in_a_row + 1 } else { 0 };
        }
        let is_busy = self.paid_at > now + REFILL * BURST || self.overtaken_in_a_row > MOST_OVERTAKEN;
        if self.carriage == Carriage::OneFlow && is_busy {
            self.start_over(Carriage::Busy);
        }
    }

    /// The exits have been judged, so the next flow begins another change.
    pub fn settle(&mut self) {
        self.changed_at = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow(server: u8, source_port: u16) -> Flow {
        Flow { server: [192, 0, 2, server].into(), protocol: 17, port: 1194, source_port }
    }

    /// Sends the flows, and returns how many were news.
    fn change(carriers: &mut Carriers, flows: &[Flow], now: Moment) -> usize {
        let news = flows.iter().filter(|&&flow| carriers.saw(flow, 1, now)).count();
        carriers.lookup_begins(1);
        carriers.lookup_ends([Sample::Located("DE".parse().unwrap())].into_iter(), now);
        carriers.settle();
        news
    }

    #[test]
    fn going_back_to_an_earlier_server_is_news_and_a_further_peer_is_news_once() {
        let (mut carriers, now) = (Carriers::default(), Moment::ZERO);
        for server in [1, 2, 1] {
            assert_eq!(change(&mut carriers, &[flow(server, 7), flow(server, 7)], now), 1);
        }
        for peer in [3, 4, 5] {
            assert_eq!(change(&mut carriers, &[flow(peer, 7), flow(1, 7)], now), 2);
        }
        assert_eq!(change(&mut carriers, &[flow(1, 7), flow(3, 7), flow(4, 7), flow(5, 7)], now), 0);
    }

    #[test]
    fn a_server_that_was_left_again_at_once_is_forgotten_and_a_peer_that_stays_ever_more_slowly() {
        let (mut carriers, mut now) = (Carriers::default(), Moment::ZERO);
        change(&mut carriers, &[flow(1, 7)], now);
        for seconds in [5, 40, 320] {
            assert_eq!(change(&mut carriers, &[flow(2, 7), flow(1, 7)], now), 2);
            now += Duration::from_secs(seconds);
            assert_eq!(carriers.wake_at(), Some(now));
            carriers.forget_old(now);
            assert_eq!(carriers.known, [flow(1, 7)].into());
            assert!(carriers.take_hint(now));
        }
    }

    #[test]
    fn a_server_that_a_proxy_has_only_tried_is_a_hint_each_time() {
        let (mut carriers, now) = (Carriers::default(), Moment::ZERO);
        carriers.start_over(Carriage::Proxy);
        // The probe may go by a connection that is open already, and then shows no server.
        for probes_own in [None, Some(flow(1, 7)), None] {
            carriers.saw(flow(2, 7), 1, now);
            assert!(carriers.take_hint(now));
            carriers.lookup_begins(1);
            if let Some(own) = probes_own {
                carriers.saw(own, 1, now);
            }
            carriers.lookup_ends([Sample::Failed].into_iter(), now);
            assert!(!carriers.take_hint(now));
        }
        carriers.lookup_begins(1);
        carriers.saw(flow(2, 7), 1, now);
        assert!(carriers.take_hint(now), "the probe's own change of server is a hint too");
    }

    #[test]
    fn endless_flows_stop_closing_the_tunnel_but_endless_failures_do_not() {
        let mut carriers = Carriers::default();
        for port in 0..1000 {
            assert!(carriers.saw(flow(1, port), 1, Moment::ZERO));
            carriers.lookup_ends([Sample::Failed].into_iter(), Moment::ZERO);
        }
        assert!(carriers.known.len() <= MOST_KNOWN);
        let news: usize = (0..100).map(|port| change(&mut carriers, &[flow(2, port)], Moment::ZERO)).sum();
        assert_eq!((news, carriers.carriage), (BURST as usize + 1, Carriage::Busy));
        carriers.exits_changed();
        assert_eq!(carriers.carriage, Carriage::OneFlow);
    }

    #[test]
    fn a_proxy_that_goes_everywhere_causes_few_checks() {
        let (mut carriers, mut checks) = (Carriers::default(), 0);
        carriers.start_over(Carriage::Proxy);
        for tenth in 0..6000 {
            let now = Duration::from_millis(tenth * 100);
            assert!(!carriers.saw(flow(tenth as u8, 7), 1, now));
            if carriers.take_hint(now) {
                checks += 1;
                carriers.lookup_begins(1);
                carriers.lookup_ends([Sample::Failed].into_iter(), now);
            }
        }
        assert!((60..=60 + BURST).contains(&checks), "{checks}");
    }
}
