//! Follows the outer flows that carry the exits, since a new one is news of a new exit. No I/O.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use super::Moment;

/// A flow this long after the last one begins another change.
const QUIET: Duration = Duration::from_secs(2);
const MOST_KNOWN: usize = 64;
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
    /// What was known before the change that is under way.
    former: BTreeSet<Flow>,
    /// When the change that is under way last brought a flow.
    changed_at: Option<Moment>,
    /// When the checks made so far will all have been paid for.
    paid_at: Moment,
    has_unchecked_news: bool,
    /// When a hint that had to wait is due.
    pub hint_at: Option<Moment>,
}

impl Carriers {
    pub fn knowing(known: BTreeSet<Flow>) -> Self {
        Self { known, ..Self::default() }
    }

    pub fn exits_changed(&mut self, has_proxy: bool) {
        let carriage = if has_proxy { Carriage::Proxy } else { Carriage::OneFlow };
        // A client connects before it makes its link, so its flow is known already.
        let known = if carriage == self.carriage { std::mem::take(&mut self.known) } else { BTreeSet::new() };
        *self = Self { carriage, known, holds_taken: self.holds_taken, ..Self::default() };
    }

    /// Returns whether an exit may have been replaced. A mere hint goes to `hint_at`.
    pub fn saw(&mut self, flow: Flow, exits: usize, now: Moment) -> bool {
        if self.carriage != Carriage::OneFlow {
            self.saw_server(Flow { source_port: 0, ..flow }, exits, now);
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
        if self.known.intersection(&self.former).count() >= exits.max(1) && self.former.len() < MOST_KNOWN / 2
        {
            self.known.append(&mut self.former);
        }
        self.changed_at = Some(now);
        self.has_unchecked_news = true;
        self.holds_taken += 1;
        true
    }

    /// Only the latest server is known. The probe's own connection makes that the one in use again.
    fn saw_server(&mut self, server: Flow, exits: usize, now: Moment) {
        if self.known.contains(&server) {
            return;
        }
        let affordable_at = self.paid_at.saturating_sub(REFILL * (BURST - 1));
        if affordable_at <= now {
            if self.known.len() >= exits {
                self.known.clear();
            }
            self.known.insert(server);
        }
        self.hint_at = Some(affordable_at.max(now));
    }

    pub fn take_hint(&mut self, now: Moment) -> bool {
        let is_due = self.hint_at.take_if(|at| *at <= now).is_some();
        self.has_unchecked_news |= is_due;
        is_due
    }

    /// A lookup has ended. A tunnel that is trying one dead server after another is not held to be busy.
    pub fn looked_up(&mut self, was_answered: bool, now: Moment) {
        let counts = was_answered || self.carriage != Carriage::OneFlow;
        if counts && std::mem::take(&mut self.has_unchecked_news) {
            self.paid_at = self.paid_at.max(now) + REFILL;
        }
        if self.carriage == Carriage::OneFlow && self.paid_at > now + REFILL * BURST {
            *self = Self { carriage: Carriage::Busy, holds_taken: self.holds_taken, ..Self::default() };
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
        carriers.looked_up(true, now);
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
    fn endless_flows_stop_closing_the_tunnel_but_endless_failures_do_not() {
        let mut carriers = Carriers::default();
        for port in 0..1000 {
            assert!(carriers.saw(flow(1, port), 1, Moment::ZERO));
            carriers.looked_up(false, Moment::ZERO);
        }
        assert!(carriers.known.len() <= MOST_KNOWN);
        let news: usize = (0..100).map(|port| change(&mut carriers, &[flow(2, port)], Moment::ZERO)).sum();
        assert_eq!((news, carriers.carriage), (BURST as usize + 1, Carriage::Busy));
        carriers.exits_changed(false);
        assert_eq!(carriers.carriage, Carriage::OneFlow);
    }

    #[test]
    fn a_proxy_that_goes_everywhere_causes_few_checks() {
        let (mut carriers, mut checks) = (Carriers::default(), 0);
        carriers.exits_changed(true);
        for tenth in 0..6000 {
            let now = Duration::from_millis(tenth * 100);
            assert!(!carriers.saw(flow(tenth as u8, 7), 1, now));
            if carriers.take_hint(now) {
                checks += 1;
                carriers.looked_up(false, now);
            }
        }
        assert!((60..=60 + BURST).contains(&checks), "{checks}");
    }
}
