//! One exit, and what its own readings add up to. `exits` weighs them all together.

use serde::{Deserialize, Serialize};

use super::{Moment, Policy};
use crate::net::Country;

/// One way out, for as long as it stays up: a tunnel, the IPsec policies, a proxy's port, or without a VPN the
/// default route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Exit {
    /// A link's index. Exits that are no links have numbers far above those.
    pub index: u32,
    /// Tells an exit from its earlier self.
    pub generation: u64,
}

impl Exit {
    pub const IPSEC: u32 = 2_000_000_000;

    pub fn index_of_port(port: u16) -> u32 {
        Self::IPSEC + u32::from(port)
    }
}

/// What one attempt to locate an exit found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sample {
    Located(Country),
    Failed,
    /// A working provider was not asked, to stay within its rate limit.
    Deferred,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Verdict {
    #[default]
    Allowed,
    Forbidden(Country),
    /// Lookups fail, and `failClosed` is on.
    Unknown,
    /// The record of the last verdict is lost.
    Unchecked,
}

#[derive(Debug, Default)]
pub struct Standing {
    /// Until then, or its first answer, failures are retried and not counted.
    pub grace_until: Option<Moment>,
    pub answered_last: bool,
    pub allowed_in_a_row: u32,
    pub verified: bool,
    /// It was verified until a new carrier came, and has not been read as forbidden since.
    pub held: bool,
    /// Its last answer was allowed, which a new carrier does not undo: that may be an inner tunnel's.
    pub may_carry: bool,
    /// The blocked country that it was read in. Only its own answers take that back, and silence does not.
    pub forbidden: Option<Country>,
    /// The guard has closed because of it, and it has not had enough allowed readings since.
    pub refused: bool,
}

impl Standing {
    pub fn forget_allowed_readings(&mut self) {
        self.allowed_in_a_row = 0;
        self.may_carry = false;
    }

    pub fn read(&mut self, found: Option<Verdict>, policy: &Policy, now: Moment) {
        self.grace_until = self.grace_until.filter(|&until| now < until);
        let Some(found) = found else { return };
        self.answered_last = found != Verdict::Unknown;
        if self.answered_last {
            self.grace_until = None;
        }
        if found == Verdict::Allowed {
            self.allowed_in_a_row = self.allowed_in_a_row.saturating_add(1);
            self.may_carry = true;
        } else if self.answered_last || policy.fail_closed {
            self.forget_allowed_readings();
        }
        if self.allowed_in_a_row >= policy.hysteresis {
            self.verified = true;
            self.held = false;
            self.refused = false;
        }
        match found {
            Verdict::Forbidden(country) => self.forbidden = Some(country),
            Verdict::Allowed if !self.refused => self.forbidden = None,
            _ => {}
        }
    }
}

/// A forbidden answer anywhere counts; a failure counts only if nothing else was learnt.
pub fn summarise(samples: &[Sample], policy: &Policy) -> Option<Verdict> {
    let mut countries = samples.iter().filter_map(|sample| match sample {
        Sample::Located(country) => Some(*country),
        _ => None,
    });
    match countries.clone().find(|country| policy.blocked_countries.contains(country)) {
        Some(country) => Some(Verdict::Forbidden(country)),
        None if countries.next().is_some() => Some(Verdict::Allowed),
        None if samples.is_empty() || samples.contains(&Sample::Deferred) => None,
        None => Some(Verdict::Unknown),
    }
}
