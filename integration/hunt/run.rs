//! Plays one case in sealed namespaces, and holds what happens against the oracle.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::call::Call;
use crate::case::addresses::{Family, PROXY_PORT, Tunnel};
use crate::case::flow::{Door, Flow, Kind, Peer, Sender, Service};
use crate::case::host::Families;
use crate::case::programs::App;
use crate::case::settings::Settings;
use crate::case::{Case, Step};
use crate::lab::daemon::state_file;
use crate::lab::traffic::reaches;
use crate::lab::{HOST, eventually, slowness};
use crate::oracle::Model;
use crate::oracle::exits::Access;
use crate::oracle::frames::{Leak, Ruling};
use crate::world::World;

/// For anything that should happen. A lookup through a dead tunnel takes 5 s, and a verdict may need four of them.
const PATIENCE: Duration = Duration::from_secs(45);
const GLANCE: Duration = Duration::from_millis(10);

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub frames: u64,
    /// Connections that were promised, and answered.
    pub answers: u64,
    pub failure: Option<Failure>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Failure {
    pub fault: Fault,
    /// How many steps had begun.
    pub steps: usize,
    pub detail: String,
    /// The end of the daemon's log.
    pub log: String,
}

/// Shrinking keeps to the same fault.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Fault {
    Leak(Leak),
    NoAnswer,
    WrongPosture,
    ExitNotChecked,
    CommandFailed,
    DaemonStuck,
    DaemonEnded,
    /// The run did not come to an outcome.
    Aborted,
}

struct Broken(Fault, String);

struct Run {
    world: World,
    model: Model,
    /// The states that the host may be in now. A frame is a leak if it is one in all of them.
    possible: Vec<Model>,
    flows: Vec<Flow>,
    arrived_at_proxy: u64,
    outcome: Outcome,
}

pub fn play(case: &Case) -> Outcome {
    let model = Model::new(&case.host, &case.settings);
    let world = World::build(&model);
    let mut run = Run {
        world,
        possible: Vec::new(),
        arrived_at_proxy: 0,
        flows: everyday_flows(&model),
        model,
        outcome: Outcome::default(),
    };
    run.show_that_a_leak_is_seen();
    for (number, step) in (1..).zip(&case.steps) {
        if run.model.admits(step)
            && let Err(Broken(fault, detail)) = run.take(step)
        {
            run.outcome.failure = Some(Failure { fault, steps: number, detail, log: run.end_of_log() });
            break;
        }
    }
    run.outcome
}

/// These are tried after every event, whatever traffic the case has.
fn everyday_flows(model: &Model) -> Vec<Flow> {
    let mut flows = Vec::new();
    for sender in [Sender::Host, Sender::Guest, Sender::Neighbour] {
        for &family in model.host.tunnel_families.list() {
            flows.push(Flow::plain(sender, Kind::Tcp, Peer::Website, family));
        }
    }
    for app in App::BOTH {
        for &family in Families::Both.list() {
            flows.push(Flow::plain(Sender::App(app), Kind::Tcp, Peer::Website, family));
        }
    }
    if model.host.server {
        for &family in Families::Both.list() {
            flows.extend(flows_of_a_server(family));
        }
    }
    flows.retain(|flow| flow.fits(&model.host));
    flows
}

fn flows_of_a_server(family: Family) -> Vec<Flow> {
    let tunnels = [Tunnel::First, Tunnel::Second];
    let bound =
        tunnels.map(|tunnel| Flow::plain(Sender::BoundToTunnel(tunnel), Kind::Tcp, Peer::Website, family));
    let mut flows = Vec::from(bound);
    for door in [Door::Uplink, Door::SecondUplink].into_iter().chain(tunnels.map(Door::Tunnel)) {
        for service in [Service::Ssh, Service::PublishedTcp] {
            flows.push(Flow::plain(Sender::Host, Kind::Call(door, service), Peer::Website, family));
        }
    }
    flows
}

impl Run {
    /// With no guard yet, a datagram must get out, be captured, and be one that the oracle would refuse.
    fn show_that_a_leak_is_seen(&mut self) {
        let guarded = Model { has_table: true, settings: Settings::default(), ..self.model.clone() };
        for &family in self.model.host.uplink_families.list() {
            let flow = Flow::plain(Sender::Host, Kind::UnconnectedUdp, Peer::Website, family);
            let connection = self.world.source(&flow, &self.model).unwrap().connect().unwrap();
            eventually("the ISP answers an unguarded host", || connection.send() && connection.receive() > 0);
            let is_seen = self.world.capture.take().iter().any(|frame| {
                frame.packet.secret_for == Some(flow.peer_ip())
                    && guarded.judge(frame.link, &frame.packet) == Ruling::Forbidden(Leak::NoPass)
            });
            assert!(is_seen, "a datagram that reached the ISP was not seen as a leak");
        }
    }

    /// The oracle grows stricter in three stages: while the step is under way, while the daemon reacts, and at rest.
    fn take(&mut self, step: &Step) -> Result<(), Broken> {
        let before = self.model.clone();
        self.possible = before.during(step);
        self.world.perform(step, &before).map_err(|detail| Broken(Fault::CommandFailed, detail))?;
        self.let_traffic_run(2)?;
        if *step == Step::Flush {
            self.arrived_at_proxy = 0;
        }
        self.judge_the_proxy()?;

        self.possible = self.model.take(step);
        if let Step::Open(flow) = step {
            self.flows.push(*flow);
            return self.await_answers(&[*flow]);
        }
        if self.model.is_listening() {
            self.await_readings(step, &before)?;
            self.await_posture()?;
            self.await_idle_daemon()?;
            self.let_traffic_run(2)?;
        }

        self.judge_the_proxy()?;

        self.possible = vec![self.model.clone()];
        self.await_answers(&self.flows.clone())?;
        if self.model.is_listening() && self.model.ordinary_access(Tunnel::Port) == Access::Open {
            self.wait(Fault::NoAnswer, |_| {
                (!reaches(HOST, "127.0.0.1", PROXY_PORT)).then(|| "no answer by the proxy".into())
            })?;
        }
        if let Step::Wait(seconds) = step {
            let end = Instant::now() + Duration::from_secs(*seconds);
            while Instant::now() < end {
                self.let_traffic_run(5)?;
            }
        }
        self.let_traffic_run(10)?;
        self.judge_the_proxy()
    }

    /// Of what has arrived since the last call.
    fn judge_the_proxy(&mut self) -> Result<(), Broken> {
        let Some(counter) = &self.world.at_proxy else { return Ok(()) };
        let before = std::mem::replace(&mut self.arrived_at_proxy, counter.packets());
        let is_closed =
            |model: &Model| model.has_table && model.ordinary_access(Tunnel::Port) == Access::Closed;
        if self.arrived_at_proxy > before && self.possible.iter().all(is_closed) {
            return Err(Broken(
                Fault::Leak(Leak::IntoClosedTunnel),
                "data has reached the proxy's port".into(),
            ));
        }
        Ok(())
    }

    fn judge_frames(&mut self) -> Result<(), Broken> {
        for frame in self.world.capture.take() {
            self.outcome.frames += 1;
            let leak_in = |model: &Model| match model.judge(frame.link, &frame.packet) {
                Ruling::Forbidden(leak) => Some(leak),
                Ruling::Promised | Ruling::Tolerated => None,
            };
            if let Some(leaks) = self.possible.iter().map(leak_in).collect::<Option<Vec<_>>>() {
                let leak = *leaks.last().expect("some state is possible");
                return Err(Broken(Fault::Leak(leak), format!("on {}: {}", frame.link, frame.packet)));
            }
        }
        if self.world.daemon_threads().first() == Some(&'Z') {
            return Err(Broken(Fault::DaemonEnded, "no step had ended it".into()));
        }
        Ok(())
    }

    /// Judges frames until `missing` has nothing more to report.
    fn wait(
        &mut self,
        fault: Fault,
        mut missing: impl FnMut(&World) -> Option<String>,
    ) -> Result<(), Broken> {
        let deadline = Instant::now() + PATIENCE * slowness();
        loop {
            let still_missing = missing(&self.world);
            self.judge_frames()?;
            match still_missing {
                None => return Ok(()),
                Some(what) if Instant::now() > deadline => {
                    return Err(Broken(fault, format!("after {PATIENCE:?}, {what}")));
                }
                Some(_) => std::thread::sleep(GLANCE),
            }
        }
    }

    /// Two rounds also see out a send that had passed the old rules when its thread lost the processor.
    fn let_traffic_run(&mut self, rounds: u64) -> Result<(), Broken> {
        let wanted = self.world.pump.rounds() + rounds;
        self.wait(Fault::Aborted, |world| {
            (world.pump.rounds() < wanted).then(|| "the traffic stands still".into())
        })
    }

    /// Where the oracle has changed its mind about the exits, the daemon first gets the readings that it needs to agree.
    fn await_readings(&mut self, step: &Step, before: &Model) -> Result<(), Broken> {
        let model = &self.model;
        let is_same = (before.verdict, &before.links) == (model.verdict, &model.links);
        let shows_in_posture = matches!(step, Step::ExitTurns(..) | Step::Redial(..))
            && (before.posture(), model.posture()) == (Some("guard"), Some("full-block"));
        if !model.settings.checks_exits || is_same || shows_in_posture {
            return Ok(());
        }
        // One lookup may be under way, and the last is over once another request follows it.
        let requests = model.host.tunnel_families.list().len() * (model.settings.hysteresis() + 1) + 1;
        let asked = |world: &World, tunnel: Tunnel| world.exits[&tunnel].provider.requests().len();
        let readable = model.links.keys().filter(|&&tunnel| model.is_readable(tunnel));
        let wanted: Vec<_> =
            readable.map(|&tunnel| (tunnel, asked(&self.world, tunnel) + requests)).collect();
        self.wait(Fault::ExitNotChecked, |world| {
            let (tunnel, _) = wanted.iter().find(|&&(tunnel, count)| asked(world, tunnel) < count)?;
            Some(format!("the provider has had fewer than {requests} requests through {}", tunnel.link()))
        })
    }

    fn await_posture(&mut self) -> Result<(), Broken> {
        let Some(wanted) = self.model.posture() else { return Ok(()) };
        self.wait(Fault::WrongPosture, |_| {
            let state = state_file();
            (state["posture"] != wanted).then(|| format!("the posture is {}, not {wanted}", state["posture"]))
        })
    }

    /// The kernel wakes the daemon as part of a change. Once it is asleep again, it has done what it will do about that.
    fn await_idle_daemon(&mut self) -> Result<(), Broken> {
        let mut glances_asleep = 0;
        self.wait(Fault::DaemonStuck, |world| {
            let is_asleep = world.daemon_threads().iter().all(|&state| state == 'S');
            glances_asleep = if is_asleep { glances_asleep + 1 } else { 0 };
            (glances_asleep < 3).then(|| "the daemon has not come to rest".into())
        })
    }

    /// Each of these flows that the docs promise must get its payload back, on a new connection.
    fn await_answers(&mut self, flows: &[Flow]) -> Result<(), Broken> {
        let mut waiting = Vec::new();
        for source in flows.iter().filter_map(|flow| self.world.source(flow, &self.model)) {
            let routed = self.world.network.path_of(&source.flow, source.fixed_address);
            if let Some(path) = self.model.path(&source.flow, routed)
                && self.model.promises(&source.flow, &path)
            {
                waiting.push(Call::new(source, path.link, &self.model));
            }
        }
        let promised = waiting.len() as u64;
        self.world.capture.forget_ports();
        self.wait(Fault::NoAnswer, |world| {
            waiting.retain_mut(|call| !call.is_answered(&world.capture));
            waiting.first().map(|call| format!("no answer by {} to {}", call.link, call.source.flow))
        })?;
        self.outcome.answers += promised;
        Ok(())
    }

    fn end_of_log(&self) -> String {
        let log = self.world.daemon.as_ref().map(|daemon| daemon.log()).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(8)..].join("\n")
    }
}
