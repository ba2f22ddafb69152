//! Which tunnels are open, by "Checking the exit" in `docs/modes.md`.

use super::Model;
use crate::case::Country;
use crate::case::addresses::{Lease, Tunnel};
use crate::case::settings::Servers;

/// A tunnel's link. A reconnect makes a new one.
#[derive(Clone, PartialEq)]
pub struct Link {
    pub lease: Lease,
    pub standing: Standing,
    /// A daemon has run since the link was made.
    pub is_known: bool,
    /// Its exit has been in a forbidden country since it was last sure to be read as allowed.
    pub may_be_refused: bool,
}

/// What dezhban must think of one exit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    Unread,
    /// Closed until it is read as allowed: by `verifyFirst`, or because it was silent in a block for "unknown".
    Unverified,
    Allowed,
    Refused,
    /// It depends on readings that may or may not have come.
    Doubtful,
}

/// What dezhban must think of all exits together.
#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Open,
    Forbidden,
    Unknown,
    Unsettled,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Access {
    Open,
    Closed,
    /// The docs promise neither.
    Either,
}

impl Model {
    pub fn verifies_first(&self) -> bool {
        self.settings.checks_exits && self.settings.verify_first
    }

    /// In a pause, and for what `onlyApps` leaves free.
    pub fn unguarded_access(&self, tunnel: Tunnel) -> Access {
        match self.links.get(&tunnel) {
            None => Access::Closed,
            Some(link) if link.is_known || self.settings.names_tunnels(&self.host) => Access::Open,
            Some(_) => Access::Either,
        }
    }

    /// For a program that is no application.
    pub fn ordinary_access(&self, tunnel: Tunnel) -> Access {
        if self.settings.held.is_some() { self.unguarded_access(tunnel) } else { self.access(tunnel) }
    }

    pub fn access(&self, tunnel: Tunnel) -> Access {
        let Some(link) = self.links.get(&tunnel) else { return Access::Closed };
        let open = self.unguarded_access(tunnel);
        if self.is_paused {
            return open;
        }
        if self.is_blocked_by_hand || matches!(self.verdict, Verdict::Forbidden | Verdict::Unknown) {
            return Access::Closed;
        }
        // "A new carrier": nothing tells whose it is, so every tunnel must be read as allowed again.
        let may_be_held = self.verifies_first()
            && (self.countries[&tunnel] != Country::Allowed
                || !self.is_readable(tunnel)
                || !self.is_listening() && (self.has_stray_carriers || self.has_unseen_carrier));
        let may_be_held_for_silence = self.settings.checks_exits
            && !self.settings.fails_open
            && self.countries[&tunnel] == Country::Unknown;
        match link.standing {
            Standing::Unverified | Standing::Refused => Access::Closed,
            _ if self.verdict == Verdict::Unsettled || may_be_held_for_silence || may_be_held => {
                Access::Either
            }
            Standing::Allowed => open,
            Standing::Unread if !self.verifies_first() => open,
            Standing::Unread | Standing::Doubtful => Access::Either,
        }
    }

    /// "Meanwhile the endpoints can be reached through a tunnel whose own exit is allowed."
    pub fn may_carry_endpoints(&self, tunnel: Tunnel) -> bool {
        let Some(link) = self.links.get(&tunnel) else { return false };
        match link.standing {
            Standing::Refused => false,
            // Its last answer counts until the next.
            Standing::Unverified => self.verifies_first() && link.is_known,
            _ => self.verdict != Verdict::Open,
        }
    }

    /// Whether the tunnel's client must be able to reach its server, so that the probe gets an answer.
    pub fn is_readable(&self, tunnel: Tunnel) -> bool {
        match self.host.outer_of(tunnel) {
            Some(outer) if self.links.contains_key(&outer) => {
                self.countries[&outer] == Country::Allowed && !self.is_blocked_by_hand
            }
            _ => true,
        }
    }

    pub(super) fn turn_exit(&mut self, tunnel: Tunnel, country: Country) {
        self.countries.insert(tunnel, country);
        if let Some(link) = self.links.get_mut(&tunnel)
            && country == Country::Forbidden
            && self.settings.checks_exits
        {
            link.may_be_refused = true;
        }
    }

    /// "A new carrier": with `verifyFirst`, the kernel closes the tunnels at its first packet.
    pub(super) fn redial(&mut self, tunnel: Tunnel, country: Country) {
        if self.holds_for_sure() {
            for link in self.links.values_mut().filter(|link| link.standing != Standing::Refused) {
                link.standing = Standing::Unverified;
            }
        }
        self.has_unseen_carrier = true;
        self.turn_exit(tunnel, country);
    }

    pub(super) fn holds_for_sure(&self) -> bool {
        self.verifies_first() && !self.host.proxy && !self.has_stray_carriers && self.has_table
    }

    /// Whether a client's packets are sure to pass at once. A name or a peer is learnt a moment later.
    pub(super) fn reaches_server(&self) -> bool {
        !matches!(self.settings.servers, Servers::Name | Servers::Discovered)
    }

    /// After a reload: the docs do not say what is kept of a judgement that the new config does not ask for.
    pub(super) fn forget_unchecked(&mut self) {
        let verifies_first = self.verifies_first();
        for link in self.links.values_mut() {
            if !self.settings.checks_exits {
                link.standing = Standing::Unread;
                link.may_be_refused = false;
            } else if link.standing == Standing::Unverified && !verifies_first {
                link.standing = Standing::Doubtful;
            }
        }
        if !self.settings.checks_exits || (self.verdict == Verdict::Unknown && self.settings.fails_open) {
            self.verdict = Verdict::Unsettled;
        }
    }

    /// The first half of a daemon's reaction: good news may come before bad news.
    pub(super) fn lift_refusals(&mut self) {
        for (tunnel, link) in &mut self.links {
            let is_closed = matches!(link.standing, Standing::Refused | Standing::Unverified);
            if is_closed && self.countries[tunnel] == Country::Allowed {
                link.standing = Standing::Doubtful;
            }
        }
        let still_holds = match self.verdict {
            Verdict::Forbidden => self.any_link_is(Standing::Refused),
            Verdict::Unknown => self.all_are_silent() && self.links.values().all(|link| link.is_known),
            Verdict::Open | Verdict::Unsettled => true,
        };
        if !still_holds {
            self.verdict = Verdict::Unsettled;
        }
    }

    /// The second half: every exit that can be read has had its readings.
    pub(super) fn read_exits(&mut self) {
        if !self.settings.checks_exits {
            self.verdict = Verdict::Open;
            return;
        }
        let mut has_allowed_answer = false;
        let mut may_be_refused = false;
        for tunnel in self.links.keys().copied().collect::<Vec<_>>() {
            let is_readable = self.is_readable(tunnel);
            let link = self.links.get_mut(&tunnel).unwrap();
            match self.countries[&tunnel] {
                Country::Allowed if is_readable => {
                    link.standing = Standing::Allowed;
                    link.may_be_refused = false;
                    has_allowed_answer = true;
                }
                Country::Forbidden if is_readable => link.standing = Standing::Refused,
                Country::Forbidden => link.may_be_refused = true,
                Country::Allowed | Country::Unknown => {}
            }
            may_be_refused |= link.may_be_refused;
        }
        self.verdict = match self.verdict {
            _ if self.any_link_is(Standing::Refused) => Verdict::Forbidden,
            _ if may_be_refused => Verdict::Unsettled,
            _ if has_allowed_answer => Verdict::Open,
            Verdict::Open if self.settings.fails_open => Verdict::Open,
            // A link that has never answered is retried for a while first.
            Verdict::Open if self.all_are_silent() && self.all_links_are(Standing::Allowed) => {
                Verdict::Unknown
            }
            Verdict::Unknown => Verdict::Unknown,
            _ => Verdict::Unsettled,
        };
        if self.verdict == Verdict::Unknown {
            for link in self.links.values_mut() {
                link.standing = Standing::Unverified;
            }
        }
    }

    fn any_link_is(&self, standing: Standing) -> bool {
        self.links.values().any(|link| link.standing == standing)
    }

    fn all_links_are(&self, standing: Standing) -> bool {
        self.links.values().all(|link| link.standing == standing)
    }

    fn all_are_silent(&self) -> bool {
        !self.links.is_empty() && self.links.keys().all(|tunnel| self.countries[tunnel] == Country::Unknown)
    }

    /// The `posture` that `status` must come to, if the docs settle it.
    pub fn posture(&self) -> Option<&'static str> {
        match self.verdict {
            _ if self.is_paused => Some("paused"),
            _ if self.is_blocked_by_hand => Some("full-block"),
            Verdict::Forbidden | Verdict::Unknown => Some("full-block"),
            Verdict::Open => Some("guard"),
            Verdict::Unsettled => None,
        }
    }
}
