//! The posture machine's timing, one story at a time. `model` checks its safety.

use std::time::Duration;

use super::exits::GRACE;
use super::*;

const POLL: Duration = Duration::from_secs(30);
const TUNNEL: Exit = Exit { index: 7, generation: 1 };

pub(super) fn located(code: &str) -> Sample {
    Sample::Located(code.parse().unwrap())
}

pub(super) fn refusing_iran() -> Policy {
    Policy { guards_vpn: true, blocked_countries: ["IR".parse().unwrap()].into(), ..Policy::default() }
}

struct Story {
    machine: Machine,
    now: Moment,
    asking: bool,
}

impl Story {
    fn with_new_tunnel(policy: Policy) -> Self {
        let machine = Machine::new(policy, &[].into(), Resumed::default(), Moment::ZERO);
        let mut story = Self { machine, now: Moment::ZERO, asking: false };
        assert_eq!(story.machine.wake_at(), None);
        story.tell(Event::Exits([TUNNEL].into()));
        story
    }

    fn settled() -> Self {
        let mut story = Self::with_new_tunnel(refusing_iran());
        story.answer(located("DE"));
        story
    }

    fn tell(&mut self, event: Event) {
        self.asking |= self.machine.handle(event, self.now).contains(&Effect::Locate);
    }

    fn await_lookup(&mut self) {
        while !self.asking {
            self.now = self.machine.wake_at().unwrap();
            self.tell(Event::Tick);
        }
        self.asking = false;
    }

    fn answer(&mut self, sample: Sample) {
        self.await_lookup();
        self.tell(Event::Located(vec![(TUNNEL, sample)]));
    }

    /// How long it takes until these answers bring this posture.
    fn time_until(&mut self, sample: Sample, posture: Posture) -> Duration {
        let start = self.now;
        while self.machine.posture() != posture {
            assert!(self.now < start + POLL * 10);
            self.answer(sample);
        }
        self.now - start
    }
}

#[test]
fn a_first_forbidden_reading_is_followed_at_once_and_the_way_back_takes_its_polls() {
    assert_eq!(
        Story::with_new_tunnel(refusing_iran()).time_until(located("IR"), Posture::FullBlock),
        Duration::ZERO
    );
    let mut story = Story::settled();
    assert_eq!(story.time_until(located("IR"), Posture::FullBlock), POLL);
    assert_eq!(story.time_until(located("DE"), Posture::Guard), POLL * 3);
}

#[test]
fn the_way_out_of_an_unknown_block_is_back_to_back() {
    let mut story = Story::settled();
    assert_eq!(story.time_until(Sample::Failed, Posture::FullBlock), POLL * 3);
    assert_eq!(story.time_until(located("DE"), Posture::Guard), POLL);
}

#[test]
fn a_silent_new_link_is_blocked_when_its_grace_ends_however_many_hints_come() {
    let mut story = Story::with_new_tunnel(refusing_iran());
    while story.machine.posture() == Posture::Guard && story.now < POLL {
        story.tell(Event::Hint);
        story.answer(Sample::Failed);
    }
    assert!((GRACE..GRACE + Duration::from_secs(1)).contains(&story.now), "{:?}", story.now);
}

#[test]
fn one_agreeing_reading_starts_the_count_again() {
    let mut story = Story::settled();
    for code in ["IR", "IR", "DE", "IR", "IR"] {
        story.answer(located(code));
    }
    assert_eq!(story.machine.posture(), Posture::Guard);
    story.answer(Sample::Failed);
    assert_eq!(story.machine.posture(), Posture::FullBlock);
}

#[test]
fn a_flapping_link_into_a_forbidden_country_is_still_cut() {
    let mut story = Story::with_new_tunnel(refusing_iran());
    for _ in 0..3 {
        story.answer(located("IR"));
        story.tell(Event::Exits([].into()));
        story.tell(Event::Exits([TUNNEL].into()));
    }
    assert_eq!(story.machine.posture(), Posture::FullBlock);
}

#[test]
fn waking_takes_back_a_tunnels_verification() {
    let mut story = Story::with_new_tunnel(Policy { verify_first: true, ..refusing_iran() });
    (0..3).for_each(|_| story.answer(located("DE")));
    assert_eq!((story.machine.passage(), story.now), (Passage::Verified([7].into()), Duration::ZERO));
    story.tell(Event::Woke);
    assert!(story.asking && story.machine.passage() == Passage::Verified([].into()));
}

#[test]
fn emptying_the_list_opens_at_once_but_a_block_by_hand_stays() {
    let mut story = Story::with_new_tunnel(refusing_iran());
    story.time_until(located("IR"), Posture::FullBlock);
    story.tell(Event::Command(Command::Block));
    story.tell(Event::Policy(Policy { blocked_countries: [].into(), ..refusing_iran() }));
    assert_eq!((story.machine.posture(), story.machine.wake_at()), (Posture::FullBlock, None));
    story.tell(Event::Command(Command::Unblock));
    assert_eq!(story.machine.posture(), Posture::Guard);
}

const OTHER: Exit = Exit { index: 8, generation: 2 };

impl Story {
    fn with_two_tunnels(policy: Policy) -> Self {
        let mut story = Self::with_new_tunnel(policy);
        story.tell(Event::Exits([TUNNEL, OTHER].into()));
        story
    }

    /// Answers this many lookups, for the first tunnel and for the other.
    fn answer_both(&mut self, times: usize, first: Sample, other: Sample) {
        for _ in 0..times {
            self.await_lookup();
            self.tell(Event::Located(vec![(TUNNEL, first), (OTHER, other)]));
        }
    }
}

#[test]
fn another_exits_answer_never_reopens_a_forbidden_one() {
    for fail_closed in [true, false] {
        let mut story = Story::with_two_tunnels(Policy { fail_closed, ..refusing_iran() });
        story.answer_both(3, located("IR"), located("DE"));
        story.answer_both(20, Sample::Failed, located("DE"));
        story.tell(Event::Woke);
        story.answer_both(60, Sample::Failed, located("DE"));
        story.answer_both(2, located("DE"), located("DE"));
        assert_eq!(
            (story.machine.posture(), story.machine.refused(|_| false)),
            (Posture::FullBlock, [7].into())
        );
        story.answer_both(1, located("DE"), located("DE"));
        assert_eq!((story.machine.posture(), story.machine.refused(|_| true)), (Posture::Guard, [].into()));
    }
}

#[test]
fn a_forbidden_exit_that_answers_only_now_and_then_is_cut_beside_an_allowed_one() {
    let mut story = Story::with_two_tunnels(refusing_iran());
    for sample in [located("IR"), Sample::Failed, located("IR")] {
        story.answer_both(1, sample, located("DE"));
    }
    assert_eq!(story.machine.posture(), Posture::FullBlock);
    story.answer_both(1, Sample::Failed, located("DE"));
    assert_eq!(story.machine.outer_tunnels(), [8].into());
}

#[test]
fn after_a_block_for_silence_only_the_tunnel_that_answers_opens() {
    let mut story = Story::with_two_tunnels(refusing_iran());
    story.answer_both(1, located("DE"), located("DE"));
    story.answer_both(3, Sample::Failed, Sample::Failed);
    story.answer_both(3, Sample::Failed, located("DE"));
    assert_eq!((story.machine.posture(), story.machine.refused(|_| true)), (Posture::Guard, [7].into()));
    assert_eq!(story.machine.refused(|_| false), [].into());
    story.answer_both(3, located("DE"), located("DE"));
    assert_eq!(story.machine.refused(|_| true), [].into());
}

#[test]
fn an_exit_that_a_trial_has_forgiven_is_refused_again_after_it() {
    let mut story = Story::with_two_tunnels(refusing_iran());
    story.answer_both(3, located("IR"), located("DE"));
    let (verdict, refused) = (story.machine.memory().verdict, story.machine.refused(|_| true));
    story.tell(Event::Policy(Policy { blocked_countries: [].into(), ..refusing_iran() }));
    story.tell(Event::Policy(refusing_iran()));
    story.tell(Event::Reverted { verdict, refused });
    story.answer_both(60, Sample::Failed, located("DE"));
    assert_eq!(story.machine.posture(), Posture::FullBlock);
}

#[test]
fn a_silent_successor_is_not_said_to_be_in_the_forbidden_country() {
    let mut story = Story::with_new_tunnel(refusing_iran());
    story.time_until(located("IR"), Posture::FullBlock);
    story.answer(Sample::Failed);
    assert!(story.machine.reason().contains("is in IR"));
    story.tell(Event::Exits([OTHER].into()));
    story.answer_both(60, Sample::Failed, Sample::Failed);
    assert!(story.machine.reason().contains("was in IR") && story.machine.posture() == Posture::FullBlock);
}

fn carrier(server: u8) -> Event {
    Event::Carrier(Flow { server: [192, 0, 2, server].into(), protocol: 17, port: 1194, source_port: 7 })
}

fn verified_story() -> Story {
    let mut story = Story::with_new_tunnel(Policy { verify_first: true, ..refusing_iran() });
    (0..3).for_each(|_| story.answer(located("DE")));
    story
}

#[test]
fn an_answer_that_was_asked_for_before_a_new_carrier_verifies_nothing() {
    let mut story = verified_story();
    story.await_lookup();
    story.tell(carrier(1));
    story.tell(Event::Located(vec![(TUNNEL, located("DE"))]));
    let start = story.now;
    for _ in 0..3 {
        assert_eq!(
            (story.machine.passage(), story.machine.held()),
            (Passage::Verified([].into()), [7].into())
        );
        story.answer(located("DE"));
    }
    assert_eq!((story.machine.passage(), story.now), (Passage::Verified([7].into()), start));
}

#[test]
fn a_hold_whose_carrier_was_not_reported_is_checked_all_the_same() {
    let mut story = verified_story();
    story.tell(Event::Held);
    assert_eq!(story.machine.passage(), Passage::Verified([].into()));
    assert!(story.time_until(located("IR"), Posture::FullBlock) < Duration::from_secs(1));
}

#[test]
fn a_proxys_other_server_starts_a_check_and_closes_nothing() {
    let mut story = verified_story();
    story.tell(Event::Carriage(Carriage::Proxy));
    story.tell(carrier(1));
    assert_eq!(story.machine.passage(), Passage::Verified([7].into()));
    assert!(story.time_until(located("IR"), Posture::FullBlock) < Duration::from_secs(2));
}

#[test]
fn a_new_flow_during_each_slow_lookup_does_not_keep_the_tunnel_closed() {
    for verify_first in [false, true] {
        let mut story = Story::with_new_tunnel(Policy { verify_first, ..refusing_iran() });
        story.time_until(located("IR"), Posture::FullBlock);
        for server in 0..8 {
            story.await_lookup();
            story.now += Duration::from_secs(20);
            story.tell(carrier(server));
            story.tell(Event::Located(vec![(TUNNEL, located("DE"))]));
        }
        assert_eq!(story.machine.posture(), Posture::Guard);
        assert_ne!(story.machine.passage(), Passage::Verified([].into()));
    }
}
