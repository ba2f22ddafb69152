//! A copy of the guard that refuses nothing, and reports what it would refuse of the VPN and of the probe.

use super::lookout::LOOKOUT_GROUP;
use super::passes::probe;
use super::proxies::FENCED;
use crate::ruleset::{Match, Rule, Ruleset, Verdict};

pub const SHADOW_GROUP: u16 = 25_724;
/// The comments that the packets come with, besides those of the daemon's own group.
pub const PROBE_REFUSED: &str = "the probe";
pub const ANSWER_REFUSED: &str = "a listener's answer";

const WOULD_REFUSE: &str = "would_refuse";

pub fn shadow(mut guard: Ruleset) -> Ruleset {
    guard.keep_only_filters();
    guard.rewrite_rules(|rule| {
        let verdict = match &rule.verdict {
            Verdict::Log(LOOKOUT_GROUP) => Verdict::Log(SHADOW_GROUP),
            _ if rule.comment == FENCED => Verdict::Goto("fenced".into()),
            verdict if verdict.refuses() => Verdict::Jump(WOULD_REFUSE.into()),
            verdict => verdict.clone(),
        };
        Some(Rule { verdict, ..rule.clone() })
    });
    let log = |matched: Option<Match>, comment| {
        Rule::new(matched.into_iter().chain([Match::Rate(20)]), Verdict::Log(SHADOW_GROUP), comment)
    };
    let accept = Rule::accept([], "only a rehearsal");
    guard.add_chain("fenced", vec![log(None, FENCED), accept.clone()]);
    guard.add_chain(
        WOULD_REFUSE,
        vec![log(Some(probe()), PROBE_REFUSED), log(Some(Match::Accepting), ANSWER_REFUSED), accept],
    );
    for base in guard.chains.iter_mut().filter_map(|chain| chain.base.as_mut()) {
        base.closed = false;
    }
    guard
}
