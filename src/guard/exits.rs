//! Judges the exits from readings of their country, and says when the next reading is due.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::standing::{Exit, Sample, Standing, Verdict, summarise};
use super::{Moment, Policy};

/// A link is up before its handshake, so for this long its silence is not held against it.
pub const GRACE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_millis(400);
/// Routes can change without end; the lookups that they cause are at least this far apart.
const HINT_SPACING: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Judge {
    verdict: Verdict,
    exits: BTreeMap<Exit, Standing>,
    /// Readings in a row that speak against the verdict.
    streak: u32,
    /// Something changed, and readings follow one another at once until the exit is settled.
    hurried: bool,
    /// `None` while a lookup is under way.
    due: Option<Moment>,
    last_asked: Option<Moment>,
    /// The lookup under way began before the latest hint.
    outdated: bool,
    /// It began before the latest carrier, so its answer may be the old exit's.
    stale: bool,
}

impl Judge {
    pub fn new(verdict: Verdict, policy: &Policy, now: Moment) -> Self {
        let exits = BTreeMap::new();
        let mut judge = Self {
            verdict,
            exits,
            streak: 0,
            hurried: true,
            due: None,
            last_asked: None,
            outdated: false,
            stale: false,
        };
        judge.adopt(policy, now);
        judge
    }

    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    pub fn verified(&self) -> BTreeSet<u32> {
        self.exits.iter().filter(|(_, standing)| standing.verified).map(|(exit, _)| exit.index).collect()
    }

    /// Takes over what an earlier daemon had verified.
    pub fn trust(&mut self, indexes: &BTreeSet<u32>) {
        for (exit, standing) in &mut self.exits {
            standing.verified |= indexes.contains(&exit.index);
        }
    }

    /// Takes over what an earlier daemon had refused.
    pub fn refuse(&mut self, indexes: &BTreeSet<u32>) {
        for (_, standing) in self.exits.iter_mut().filter(|(exit, _)| indexes.contains(&exit.index)) {
            standing.refused = true;
            if let Verdict::Forbidden(country) = self.verdict {
                standing.forbidden = Some(country);
            }
        }
    }

    /// An overlay or an office VPN never answers, so silence is held only against a tunnel that leads everywhere.
    pub fn refused(&self, leads_everywhere: impl Fn(u32) -> bool) -> BTreeSet<u32> {
        let is_refused = |(exit, standing): &(&Exit, &Standing)| {
            standing.refused && (standing.forbidden.is_some() || leads_everywhere(exit.index))
        };
        self.exits.iter().filter(is_refused).map(|(exit, _)| exit.index).collect()
    }

    pub fn held(&self) -> BTreeSet<u32> {
        self.exits.iter().filter(|(_, standing)| standing.held).map(|(exit, _)| exit.index).collect()
    }

    /// The closed but allowed exits, through which another tunnel may have to run to be read.
    pub fn outer_tunnels(&self, policy: &Policy) -> BTreeSet<u32> {
        let is_closed = |standing: &Standing| {
            self.verdict != Verdict::Allowed || policy.verifies_tunnels() && !standing.verified
        };
        let outer = self.exits.iter().filter(|(_, standing)| standing.may_carry && is_closed(standing));
        outer.filter(|_| self.tunnel_count() > 1).map(|(exit, _)| exit.index).collect()
    }

    /// A proxy's port is left out: it shares its carriers with the client's link, if there is one.
    pub fn tunnel_count(&self) -> usize {
        self.exits.keys().filter(|exit| exit.index <= Exit::IPSEC).count()
    }

    pub fn is_settled(&self) -> bool {
        !self.hurried
    }

    pub fn has_forbidden_exit(&self) -> bool {
        self.exits.values().any(|standing| standing.forbidden.is_some())
    }

    pub fn is_asking(&self) -> bool {
        self.due.is_none()
    }

    /// With no exit there is nothing to locate.
    pub fn due(&self) -> Option<Moment> {
        self.due.filter(|_| !self.exits.is_empty())
    }

    pub fn ask(&mut self, now: Moment) {
        self.due = None;
        self.last_asked = Some(now);
        self.outdated = false;
        self.stale = false;
    }

    /// In place of the lookup under way, if there is one.
    pub fn ask_anew(&mut self, now: Moment) {
        self.due.get_or_insert(now);
    }

    /// Gives up any lookup under way and starts over at once.
    fn restart(&mut self, now: Moment) {
        self.due = Some(now);
        self.hurried = true;
        // Readings of an exit that has gone may help to close, so that a flapping link is still cut,
        // but never to open.
        if self.verdict != Verdict::Allowed {
            self.streak = 0;
        }
    }

    pub fn adopt(&mut self, policy: &Policy, now: Moment) {
        let moot = !policy.checks_exits() || self.verdict == Verdict::Unknown && !policy.fail_closed;
        if moot && !policy.sealed {
            self.verdict = Verdict::Allowed;
            self.streak = 0;
        }
        for standing in self.exits.values_mut() {
            standing.forget_allowed_readings();
            standing.held &= policy.verifies_tunnels();
            if !policy.sealed {
                standing.forbidden.take_if(|country| !policy.blocked_countries.contains(country));
                standing.refused &=
                    standing.forbidden.is_some() || policy.fail_closed && policy.checks_exits();
            }
        }
        self.restart(now);
    }

    /// What another policy has opened is closed until this one has had its readings.
    pub fn close_again(&mut self, verdict: Verdict, refused: &BTreeSet<u32>, policy: &Policy, now: Moment) {
        if verdict != Verdict::Allowed && !matches!(self.verdict, Verdict::Forbidden(_)) {
            self.verdict = verdict;
        }
        self.refuse(refused);
        self.adopt(policy, now);
    }

    pub fn set_exits(&mut self, exits: &BTreeSet<Exit>, now: Moment) {
        if self.exits.keys().eq(exits) {
            return;
        }
        self.exits.retain(|exit, _| exits.contains(exit));
        for &exit in exits {
            self.exits
                .entry(exit)
                .or_insert(Standing { grace_until: Some(now + GRACE), ..Standing::default() });
        }
        self.restart(now);
    }

    /// Forgets all that speaks for each exit.
    pub fn distrust(&mut self, now: Moment) {
        for standing in self.exits.values_mut() {
            let (forbidden, refused) = (standing.forbidden, standing.refused);
            *standing =
                Standing { grace_until: Some(now + GRACE), forbidden, refused, ..Standing::default() };
        }
        self.restart(now);
    }

    /// The exit may have changed under a link that stayed.
    pub fn hint(&mut self, now: Moment) {
        // Only an exit that was answering earns new grace, or endless hints would excuse endless failures.
        for standing in self.exits.values_mut().filter(|standing| standing.answered_last) {
            standing.grace_until.get_or_insert(now + GRACE);
        }
        self.hurried = true;
        let soonest = self.last_asked.map_or(now, |asked| now.max(asked + HINT_SPACING));
        self.outdated = self.due.is_none();
        self.due = self.due.map(|due| due.min(soonest));
    }

    /// A new carrier has come, and nothing tells which exit it belongs to.
    pub fn moved(&mut self, policy: &Policy, now: Moment) {
        self.hint(now);
        if policy.verifies_tunnels() {
            for standing in self.exits.values_mut() {
                standing.held |= std::mem::take(&mut standing.verified);
                standing.allowed_in_a_row = 0;
            }
            if self.verdict != Verdict::Allowed {
                self.streak = 0;
            }
            self.stale = self.is_asking();
        }
        let soonest = self.last_asked.map_or(now, |asked| now.max(asked + RETRY));
        self.due = self.due.map(|due| due.min(soonest));
    }

    pub fn read(&mut self, samples: &[(Exit, Sample)], policy: &Policy, now: Moment) {
        let (mut samples, mut has_old_news) = (samples.to_vec(), false);
        for (exit, sample) in &mut samples {
            if self.stale && summarise(&[*sample], policy) == Some(Verdict::Allowed) {
                *sample = Sample::Deferred;
                has_old_news = true;
                self.exits.entry(*exit).and_modify(|standing| standing.may_carry |= !standing.refused);
            }
        }
        self.weigh(&samples, policy, now);
        if has_old_news {
            self.due = Some(now);
        }
    }

    fn weigh(&mut self, samples: &[(Exit, Sample)], policy: &Policy, now: Moment) {
        let (is_closed, mut on_its_way) = (self.verdict != Verdict::Allowed, false);
        // The country of an exit that was forbidden and has not answered now, and whether it was asked.
        let mut silent = None;
        for (exit, standing) in &mut self.exits {
            let own: Vec<_> =
                samples.iter().filter(|(of, _)| of == exit).map(|(_, sample)| *sample).collect();
            let found = summarise(&own, policy);
            standing.read(found, policy, now);
            if found == Some(Verdict::Allowed) {
                on_its_way |=
                    policy.verifies_tunnels() && !standing.verified || standing.refused && !is_closed;
            } else if let Some(country) = standing.forbidden {
                standing.refused |= is_closed;
                silent = Some((country, found.is_some()));
            }
        }
        let waiting = self.exits.values().any(|standing| standing.grace_until.is_some());
        let all: Vec<_> = samples.iter().map(|(_, sample)| *sample).collect();
        let found = summarise(&all, policy);
        let reading = match found {
            Some(Verdict::Allowed) if silent.is_some() => {
                let failed = silent.filter(|&(_, was_asked)| was_asked && policy.fail_closed);
                failed.map(|(country, _)| Verdict::Forbidden(country))
            }
            // The exit that has yet to answer may be the forbidden one.
            Some(Verdict::Allowed) if waiting && self.verdict != Verdict::Allowed => None,
            Some(Verdict::Unknown) if waiting || !policy.fail_closed => None,
            reading => reading,
        };
        if let Some(reading) = reading {
            self.count(reading, policy);
        }

        self.hurried |= matches!(found, Some(Verdict::Forbidden(_))) && !is_closed;
        let unsettled = reading.is_some() && self.streak > 0;
        let answered = matches!(found, Some(Verdict::Allowed | Verdict::Forbidden(_)));
        if answered && !unsettled && !waiting && !self.outdated {
            self.hurried = false;
        }
        let eager = self.hurried || matches!(self.verdict, Verdict::Unknown | Verdict::Unchecked);
        let wait = if unsettled && eager || on_its_way {
            Duration::ZERO
        } else if waiting || self.outdated || found.is_none() && eager {
            RETRY
        } else {
            policy.poll_interval
        };
        self.due = Some(now + wait.min(policy.poll_interval));
    }

    fn count(&mut self, reading: Verdict, policy: &Policy) {
        // "Forbidden" and "unknown" agree with each other: both speak for closing.
        if (reading == Verdict::Allowed) == (self.verdict == Verdict::Allowed) {
            self.streak = 0;
            if let Verdict::Forbidden(_) = reading {
                self.verdict = reading;
            }
            return;
        }
        self.streak += 1;
        if self.streak >= policy.hysteresis {
            self.verdict = reading;
            self.streak = 0;
            if reading != Verdict::Allowed {
                for standing in self.exits.values_mut() {
                    standing.verified = false;
                    standing.held = false;
                    standing.forget_allowed_readings();
                    standing.refused |= reading == Verdict::Unknown || standing.forbidden.is_some();
                }
            }
        }
    }
}
