//! The posture machine: events and the time go in, effects come out. People's commands are decided here,
//! and the exits' verdict comes from the judge.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::carriers::{Carriage, Carriers, Flow};
use super::exits::Judge;
use super::standing::{Exit, Sample, Verdict};
use super::{Mode, Moment, Passage, Policy, Posture};

#[derive(Clone, Debug)]
pub enum Event {
    /// The ways out that are up now.
    Exits(BTreeSet<Exit>),
    /// A proxy has come among them, or has gone.
    Carriage(Carriage),
    /// The rules have reported an outer flow that they do not know.
    Carrier(Flow),
    /// They have reported that they hold the tunnels closed.
    Held,
    /// An address, a route or a peer changed.
    Hint,
    /// The host was suspended.
    Woke,
    /// The outcome of `Effect::Locate`.
    Located(Vec<(Exit, Sample)>),
    Policy(Policy),
    /// A config was tried and given up. These were the verdict and the refused tunnels before it.
    Reverted {
        verdict: Verdict,
        refused: BTreeSet<u32>,
    },
    Command(Command),
    /// The time named by `wake_at` has come.
    Tick,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Block,
    Unblock,
    Pause(Duration),
    Resume,
    Panic,
    Arm { revert_after: Option<Duration> },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Locate every exit, in place of any lookup under way.
    Locate,
    /// Give up the lookup under way.
    Abandon,
    /// The command was not carried out, for this reason.
    Refuse(&'static str),
}

/// What outlasts a reboot, besides whether the guard is off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Memory {
    pub verdict: Verdict,
    pub manual_block: bool,
}

/// Where an earlier daemon left off.
#[derive(Clone, Debug, Default)]
pub struct Resumed {
    pub off: bool,
    pub memory: Memory,
    pub pause_left: Option<Duration>,
    pub verified: BTreeSet<u32>,
    pub refused: BTreeSet<u32>,
    pub carriers: BTreeSet<Flow>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Switch {
    Armed,
    /// Armed until then, unless confirmed.
    Trial(Moment),
    Off,
    /// Off because a trial was not confirmed.
    Reverted,
}

#[derive(Debug)]
pub struct Machine {
    policy: Policy,
    switch: Switch,
    manual_block: bool,
    paused_until: Option<Moment>,
    judge: Judge,
    carriers: Carriers,
}

impl Machine {
    pub fn new(policy: Policy, exits: &BTreeSet<Exit>, resumed: Resumed, now: Moment) -> Self {
        let mut judge = Judge::new(resumed.memory.verdict, &policy, now);
        judge.set_exits(exits, now);
        judge.trust(&resumed.verified);
        judge.refuse(&resumed.refused);
        judge.adopt(&policy, now);
        let mut machine = Self {
            switch: Switch::Armed,
            manual_block: resumed.memory.manual_block,
            paused_until: resumed.pause_left.map(|left| now + left.min(policy.pause_max)),
            judge,
            carriers: Carriers::knowing(resumed.carriers),
            policy,
        };
        if resumed.off {
            machine.switch_off(Switch::Off, now);
        }
        machine
    }

    pub fn handle(&mut self, event: Event, now: Moment) -> Vec<Effect> {
        let was_asking = self.judge.is_asking();
        let mut effects = Vec::new();
        self.expire(now);
        match event {
            Event::Exits(exits) => {
                self.judge.set_exits(&exits, now);
                self.carriers.exits_changed();
            }
            Event::Carriage(carriage) => self.carriers.start_over(carriage),
            Event::Carrier(flow) => {
                if self.carriers.saw(flow, self.judge.tunnel_count(), now) {
                    self.judge.moved(&self.policy, now);
                }
            }
            Event::Held => self.take_over_the_hold(now),
            Event::Hint => self.judge.hint(now),
            Event::Woke => self.judge.distrust(now),
            Event::Located(samples) if self.judge.is_asking() => self.read(&samples, now),
            Event::Located(_) | Event::Tick => {}
            Event::Policy(policy) => {
                self.paused_until = self.paused_until.map(|until| until.min(now + policy.pause_max));
                self.judge.adopt(&policy, now);
                self.policy = policy;
            }
            Event::Reverted { verdict, refused } => {
                self.judge.close_again(verdict, &refused, &self.policy, now)
            }
            Event::Command(command) => effects.extend(self.obey(command, now).err().map(Effect::Refuse)),
        }
        self.expire(now);
        if self.carriers.take_hint(now) {
            self.judge.hint(now);
        }
        if self.lookup_due().is_some_and(|due| due <= now) {
            self.judge.ask(now);
            self.carriers.lookup_begins(self.judge.tunnel_count());
            effects.push(Effect::Locate);
        } else if was_asking && !self.judge.is_asking() {
            effects.push(Effect::Abandon);
        }
        effects
    }

    fn read(&mut self, samples: &[(Exit, Sample)], now: Moment) {
        self.judge.read(samples, &self.policy, now);
        self.carriers.lookup_ends(samples.iter().map(|(_, sample)| *sample), now);
        if self.judge.is_settled() {
            self.carriers.settle();
        }
    }

    /// If a tunnel still counts as verified, the report of the carrier itself was lost.
    fn take_over_the_hold(&mut self, now: Moment) {
        if !self.judge.verified().is_empty() {
            self.judge.moved(&self.policy, now);
        }
        self.carriers.holds_taken += 1;
    }

    fn expire(&mut self, now: Moment) {
        self.carriers.forget_old(now);
        self.paused_until = self.paused_until.filter(|&until| now < until);
        if self.reverts_at().is_some_and(|until| until <= now) {
            self.switch_off(Switch::Reverted, now);
        }
    }

    fn obey(&mut self, command: Command, now: Moment) -> Result<(), &'static str> {
        match command {
            Command::Panic => self.switch_off(Switch::Off, now),
            Command::Arm { revert_after } => {
                if self.is_off() {
                    self.judge.distrust(now);
                }
                self.switch = revert_after.map_or(Switch::Armed, |trial| Switch::Trial(now + trial));
            }
            _ if self.is_off() => return Err("dezhban is off; run `dezhban arm` first"),
            Command::Block => {
                self.manual_block = true;
                self.paused_until = None;
            }
            Command::Unblock => self.manual_block = false,
            Command::Pause(_) if self.policy.pause_max.is_zero() => {
                return Err("pausing is switched off: vpn.pauseMax is 0");
            }
            Command::Pause(length) => {
                self.paused_until = Some(now + length.min(self.policy.pause_max));
                // It may have given a proxy a name, which the proxy could now reach directly.
                self.judge.ask_anew(now);
            }
            Command::Resume => self.paused_until = None,
        }
        Ok(())
    }

    fn switch_off(&mut self, how: Switch, now: Moment) {
        self.switch = how;
        self.manual_block = false;
        self.paused_until = None;
        self.judge.distrust(now);
    }

    fn lookup_due(&self) -> Option<Moment> {
        self.judge.due().filter(|_| self.policy.checks_exits() && !self.is_off())
    }

    /// When the machine next needs `Event::Tick`.
    pub fn wake_at(&self) -> Option<Moment> {
        [self.lookup_due(), self.paused_until, self.reverts_at(), self.carriers.wake_at()]
            .into_iter()
            .flatten()
            .min()
    }

    pub fn is_off(&self) -> bool {
        matches!(self.switch, Switch::Off | Switch::Reverted)
    }

    /// Whether a restart should come up armed.
    pub fn stays_armed(&self) -> bool {
        self.switch == Switch::Armed
    }

    pub fn paused_until(&self) -> Option<Moment> {
        self.paused_until
    }

    pub fn reverts_at(&self) -> Option<Moment> {
        if let Switch::Trial(until) = self.switch { Some(until) } else { None }
    }

    pub fn memory(&self) -> Memory {
        Memory { verdict: self.judge.verdict(), manual_block: self.manual_block }
    }

    /// What holds when no pause is running.
    pub fn passage(&self) -> Passage {
        if self.manual_block || self.policy.sealed || self.judge.verdict() != Verdict::Allowed {
            Passage::Closed
        } else if self.policy.guards_vpn && self.policy.verifies_tunnels() {
            Passage::Verified(self.judge.verified())
        } else {
            Passage::Open
        }
    }

    /// The tunnels that stay closed whatever the others answer.
    pub fn refused(&self, leads_everywhere: impl Fn(u32) -> bool) -> BTreeSet<u32> {
        self.judge.refused(leads_everywhere)
    }

    /// The closed tunnels through which the endpoints can be reached.
    pub fn outer_tunnels(&self) -> BTreeSet<u32> {
        if self.manual_block { BTreeSet::new() } else { self.judge.outer_tunnels(&self.policy) }
    }

    pub fn held(&self) -> BTreeSet<u32> {
        if self.passage() == Passage::Closed { BTreeSet::new() } else { self.judge.held() }
    }

    pub fn carriers(&self) -> &Carriers {
        &self.carriers
    }

    pub fn mode(&self) -> Mode {
        match (self.policy.guards_vpn, self.passage()) {
            (false, _) => Mode::Legacy,
            (true, Passage::Closed) => Mode::Fullblock,
            (true, _) => Mode::Guard,
        }
    }

    pub fn posture(&self) -> Posture {
        match self.paused_until {
            _ if self.is_off() => Posture::Off,
            Some(_) => Posture::Paused,
            None => self.resting_posture(),
        }
    }

    /// The posture when armed and not paused.
    pub fn resting_posture(&self) -> Posture {
        match self.mode() {
            Mode::Guard => Posture::Guard,
            Mode::Fullblock => Posture::FullBlock,
            Mode::Legacy if self.passage() == Passage::Closed => Posture::Block,
            Mode::Legacy => Posture::Allow,
        }
    }

    /// Why the posture is what it is, and what ends it.
    pub fn reason(&self) -> String {
        match (self.switch, self.judge.verdict()) {
            (Switch::Off, _) => "switched off until `dezhban arm`".into(),
            (Switch::Reverted, _) => "the arming was not confirmed in time".into(),
            _ if self.paused_until.is_some() => "paused by hand; `dezhban resume` ends it early".into(),
            _ if self.policy.sealed => "no usable config; mend it and run `dezhban reload`".into(),
            _ if self.manual_block => "blocked by hand until `dezhban unblock`".into(),
            (_, Verdict::Forbidden(country)) if !self.judge.has_forbidden_exit() => {
                format!("the exit was in {country}, a blocked country, and none has been found allowed since")
            }
            (_, Verdict::Forbidden(country)) => format!("the exit is in {country}, a blocked country"),
            (_, Verdict::Unknown) => "the exit's country is unknown, and failClosed is on".into(),
            (_, Verdict::Unchecked) => "the last verdict is lost, so the exit must be checked first".into(),
            _ if self.policy.checks_exits() => "nothing speaks against the exit".into(),
            _ => "no country is blocked".into(),
        }
    }
}
