//! Random event sequences against a small model that knows only what must never happen: nothing opens without
//! a person's command or enough allowed readings, and enough forbidden ones always close.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use super::tests::{located, refusing_iran};
use super::*;

#[derive(Default)]
struct Model {
    exits: BTreeSet<Exit>,
    asking: bool,
    /// Since the last forbidden reading, or the last change of exits.
    allowed: u32,
    allowed_by_exit: BTreeMap<Exit, u32>,
    /// Read as forbidden while closed, and not often enough as allowed since.
    refused: BTreeSet<Exit>,
    forbidden_in_a_row: u32,
    blocked_by_hand: bool,
    may_be_paused_until: Moment,
    may_be_off_from: Option<Moment>,
}

fn random_event(rng: &mut Rng, model: &Model, policy: &Policy, step: u64) -> Event {
    let seconds = Duration::from_secs(rng.u64(1..4000));
    let commands = [
        Command::Block,
        Command::Unblock,
        Command::Unblock,
        Command::Pause(seconds),
        Command::Resume,
        Command::Panic,
        Command::Arm { revert_after: None },
        Command::Arm { revert_after: None },
        Command::Arm { revert_after: Some(seconds) },
    ];
    match rng.u32(..40) {
        0..3 => Event::Command(commands[rng.usize(..commands.len())]),
        3..6 => {
            let index = rng.u32(1..3);
            let others = model.exits.iter().copied().filter(|exit| exit.index != index);
            Event::Exits(
                others.chain((rng.u32(..4) > 0).then_some(Exit { index, generation: step })).collect(),
            )
        }
        6 => Event::Hint,
        7 => Event::Carrier(Flow {
            server: [192, 0, 2, 1].into(),
            protocol: 17,
            port: 1,
            source_port: rng.u16(..3),
        }),
        8 => Event::Woke,
        9 => Event::Policy(policy.clone()),
        10..18 => Event::Tick,
        _ => {
            let usual = if step % 50 < 25 { located("DE") } else { located("IR") };
            let samples =
                [usual, usual, usual, usual, located("DE"), located("IR"), Sample::Failed, Sample::Deferred];
            Event::Located(
                model.exits.iter().map(|&exit| (exit, samples[rng.usize(..samples.len())])).collect(),
            )
        }
    }
}

impl Model {
    fn note(&mut self, event: &Event, policy: &Policy, now: Moment, is_off: bool) {
        match event {
            Event::Exits(exits) if *exits != self.exits => (self.exits, self.allowed) = (exits.clone(), 0),
            Event::Woke => (self.allowed, self.allowed_by_exit) = (0, BTreeMap::new()),
            Event::Located(samples) if std::mem::take(&mut self.asking) => {
                for &(exit, sample) in samples {
                    let count = self.allowed_by_exit.entry(exit).or_default();
                    *count =
                        if sample == located("IR") { 0 } else { *count + u32::from(sample == located("DE")) };
                }
                let any = |code| samples.iter().any(|(_, sample)| *sample == located(code));
                if any("IR") {
                    self.allowed = 0;
                    self.forbidden_in_a_row += 1;
                } else if any("DE") {
                    self.allowed += 1;
                    self.forbidden_in_a_row = 0;
                }
            }
            Event::Command(Command::Panic) => self.may_be_off_from = Some(now),
            Event::Command(Command::Arm { revert_after }) => {
                self.may_be_off_from = revert_after.map(|wait| now + wait)
            }
            Event::Command(Command::Pause(length)) => {
                self.may_be_paused_until = now + *length.min(&policy.pause_max)
            }
            Event::Command(Command::Block) => {
                self.blocked_by_hand = !is_off;
                self.may_be_paused_until = now;
            }
            Event::Command(Command::Unblock) => self.blocked_by_hand = false,
            Event::Command(Command::Resume) => self.may_be_paused_until = now,
            _ => {}
        }
    }
}

fn verified(passage: &Passage) -> BTreeSet<u32> {
    if let Passage::Verified(indexes) = passage { indexes.clone() } else { BTreeSet::new() }
}

#[test]
fn nothing_opens_without_a_command_or_enough_allowed_readings() {
    let (mut recoveries, mut verifications) = (0, 0);
    for seed in 0..400 {
        let mut rng = Rng::with_seed(seed);
        let (guards_vpn, fail_closed, verify_first) = (rng.bool(), rng.bool(), rng.bool());
        let policy =
            Policy { guards_vpn, fail_closed, verify_first, hysteresis: rng.u32(1..5), ..refusing_iran() };
        let (mut model, mut now) = (Model::default(), Moment::ZERO);
        let mut machine = Machine::new(policy.clone(), &model.exits, Resumed::default(), now);
        // Exits that have had enough allowed readings since they came up or the host woke.
        let mut earned = BTreeSet::new();
        for step in 0..500 {
            now += Duration::from_millis(rng.u64(..) % [10, 2000, 60_000][rng.usize(..3)]);
            let at = format!("seed {seed}, step {step}");
            let is_off = model.may_be_off_from.is_some_and(|from| from <= now);
            model.blocked_by_hand &= !is_off;
            if machine.handle(Event::Tick, now).contains(&Effect::Locate) {
                model.asking = true;
            }
            model.asking &= !is_off;

            let event = random_event(&mut rng, &model, &policy, step);
            let (verdict_before, verified_before) = (machine.memory().verdict, verified(&machine.passage()));
            if matches!(event, Event::Woke) {
                earned.clear();
            }
            let was_asking = model.asking;
            model.note(&event, &policy, now, is_off);
            if let (Event::Located(samples), true) = (&event, was_asking) {
                let forbidden = samples.iter().filter(|(_, sample)| *sample == located("IR"));
                model
                    .refused
                    .extend(forbidden.map(|(exit, _)| exit).filter(|_| verdict_before != Verdict::Allowed));
                model
                    .refused
                    .retain(|exit| model.allowed_by_exit.get(exit).is_none_or(|n| *n < policy.hysteresis));
            }
            earned.extend(
                model.allowed_by_exit.iter().filter(|(_, n)| **n >= policy.hysteresis).map(|(exit, _)| *exit),
            );
            for effect in machine.handle(event, now) {
                model.asking = effect == Effect::Locate;
                assert!(
                    !model.asking || !model.exits.is_empty() && !machine.is_off(),
                    "{at}: a lookup with no exit"
                );
            }

            let (posture, passage) = (machine.posture(), machine.passage());
            assert_eq!(
                posture == Posture::Off,
                model.may_be_off_from.is_some_and(|from| from <= now),
                "{at}"
            );
            assert!(posture != Posture::Paused || now < model.may_be_paused_until, "{at}: paused too long");
            assert!(posture == Posture::Off || !model.blocked_by_hand || passage == Passage::Closed, "{at}");
            assert!(
                model.forbidden_in_a_row < policy.hysteresis || passage == Passage::Closed,
                "{at}: still open"
            );
            if verdict_before != Verdict::Allowed && machine.memory().verdict == Verdict::Allowed {
                assert!(model.allowed >= policy.hysteresis, "{at}: opened after {} readings", model.allowed);
                assert!(model.refused.is_disjoint(&model.exits), "{at}: opened by another exit");
                recoveries += 1;
            }
            for index in verified(&passage) {
                assert!(model.exits.iter().any(|exit| exit.index == index && earned.contains(exit)), "{at}");
                verifications += u32::from(!verified_before.contains(&index));
            }
            let is_idle = !model.asking && machine.wake_at().is_none();
            assert!(!is_idle || model.exits.is_empty() || machine.is_off(), "{at}: the polling has stopped");
        }
    }
    assert!(
        recoveries > 200 && verifications > 100,
        "{recoveries} and {verifications} are too few to show much"
    );
}
