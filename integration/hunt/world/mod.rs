//! The real thing that a case is played on: namespaces, tunnels, servers, traffic and the daemon.
//!
//! ```text
//! guest ── br0 ── host ── eth0 ── isp ── neighbour
//!                  │  └── eth1 ───┘
//!                  ├┄┄┄┄┄ wg0 ┄┄┄ exit0
//!                  └┄┄┄┄┄ wg1 ┄┄┄ exit1
//! ```

pub mod capture;
mod ipsec;
pub mod network;
mod proxy;
mod servers;
pub mod traffic;
mod tunnel;

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;

use self::capture::Capture;
use self::network::Network;
use self::proxy::Proxy;
use self::traffic::{Pump, Source};
use self::tunnel::{Client, Exit};
use crate::case::Step;
use crate::case::addresses::{Lease, SECOND_UPLINK, Tunnel, UPLINK};
use crate::case::flow::{Door, Flow, Sender};
use crate::case::programs::{App, KnownBy};
use crate::case::settings::PauseMax;
use crate::lab::daemon::{attempt, configure, said};
use crate::lab::maker::Maker;
use crate::lab::{Counter, Daemon, HOST};
use crate::oracle::Model;

pub struct World {
    pub network: Network,
    pub capture: Capture,
    pub pump: Pump,
    pub exits: BTreeMap<Tunnel, Exit>,
    clients: BTreeMap<Tunnel, Client>,
    ipsec: Option<ipsec::Client>,
    proxy: Option<Proxy>,
    /// On a host with a proxy.
    pub at_proxy: Option<Counter>,
    pub daemon: Option<Daemon>,
    apps: Option<[Maker; 2]>,
}

impl World {
    pub fn build(model: &Model) -> Self {
        let network = Network::build(&model.host);
        let mut capture = Capture::open();
        capture.watch(UPLINK);
        if model.host.second_uplink {
            capture.watch(SECOND_UPLINK);
        }
        let mut exits = BTreeMap::<Tunnel, Exit>::new();
        for &tunnel in model.host.tunnels() {
            let mut reached_from = vec![network.isp];
            reached_from.extend(model.host.outer_of(tunnel).map(|outer| exits[&outer].node));
            exits.insert(tunnel, Exit::start(tunnel, &reached_from));
        }
        if model.host.ipsec {
            ipsec::serve(&model.host, network.isp, exits[&Tunnel::First].node);
        }
        if model.host.proxy {
            exits.insert(Tunnel::Port, proxy::exit());
            proxy::keep_sending();
        }
        let at_proxy = model.host.proxy.then(proxy::arrivals);
        configure(&model.settings.to_json(&model.host));
        Self {
            network,
            capture,
            pump: Pump::start(),
            exits,
            clients: BTreeMap::new(),
            ipsec: None,
            proxy: None,
            at_proxy,
            daemon: None,
            apps: model.host.apps.map(|known_by| App::BOTH.map(|app| start_app(app, known_by))),
        }
    }

    /// Does what the step says, to a host in the state `before`. An error is a command that did not do as documented.
    pub fn perform(&mut self, step: &Step, before: &Model) -> Result<(), String> {
        match step {
            Step::Open(flow) => {
                if let Some(source) = self.source(flow, before) {
                    self.pump.add(source);
                }
            }
            Step::HangUp => self.pump.hang_up(),
            Step::Connect(Tunnel::Port, _) | Step::Drop(Tunnel::Port) => {
                self.proxy = None;
                self.proxy =
                    matches!(step, Step::Connect(..)).then(|| Proxy::start(&self.exits[&Tunnel::Port]));
                std::thread::sleep(proxy::NOTICED_WITHIN * crate::lab::slowness());
            }
            // The daemon may read the new exit at once, so that turns first.
            Step::Redial(tunnel, country) => {
                self.exits[tunnel].turn(*country);
                match self.clients.get(tunnel) {
                    Some(client) => client.redial(*tunnel, before.host.carrier),
                    None => ipsec::exchange_keys(&before.host),
                }
            }
            Step::Connect(tunnel, lease) => self.connect(*tunnel, *lease),
            Step::Drop(tunnel) => self.disconnect(*tunnel),
            Step::Readdress(tunnel, lease) => {
                self.network.readdress(*tunnel, before.links[tunnel].lease, *lease)
            }
            Step::ExitTurns(tunnel, country) => self.exits[tunnel].turn(*country),
            Step::Roam(site) => self.network.roam(*site),
            Step::AddRoute(route) => self.network.change_route("add", *route, before.site.unwrap()),
            Step::RemoveRoute(route) => self.network.change_route("del", *route, before.site.unwrap()),
            Step::Start => {
                self.end_daemon(Signal::SIGTERM);
                self.daemon = Some(self.pump.across_a_new_config(Daemon::restart));
            }
            Step::Kill => self.end_daemon(Signal::SIGKILL),
            Step::Freeze => self.daemon.as_ref().unwrap().freeze(),
            Step::Thaw => self.daemon.as_ref().unwrap().signal(Signal::SIGCONT),
            Step::Flush => {
                HOST.sh("nft flush ruleset");
                self.at_proxy = before.host.proxy.then(proxy::arrivals);
            }
            Step::Reload(settings) => {
                configure(&settings.to_json(&before.host));
                self.pump.across_a_new_config(|| command("reload"))?;
            }
            Step::Pause | Step::PauseBriefly if before.settings.pause_max == PauseMax::Forbidden => {
                if command("pause 1s").is_ok() {
                    return Err("`dezhban pause` went through, though pauseMax is 0".into());
                }
            }
            Step::Pause => command("pause 14m")?,
            Step::PauseBriefly => {
                command("pause 1s")?;
                std::thread::sleep(Duration::from_secs(1));
            }
            Step::Resume => command("resume")?,
            Step::Block => command("block")?,
            Step::Unblock => command("unblock")?,
            // The caller keeps judging frames meanwhile.
            Step::Wait(_) => {}
        }
        Ok(())
    }

    /// Where the flow's socket is made. It has none while the host lacks the address to call or to bind to.
    pub fn source(&self, flow: &Flow, model: &Model) -> Option<Source> {
        let fixed_address = if flow.fixed_link().is_some() { Some(model.fixed_address(flow)?) } else { None };
        let node = match (flow.call(), flow.sender) {
            (Some((Door::Tunnel(tunnel), _)), _) => self.exits[&tunnel].node,
            (Some((Door::Bridge, _)), _) => self.network.guest?,
            (Some(_), _) => self.network.isp,
            (_, Sender::Guest | Sender::GuestFromPort(_)) => self.network.guest?,
            (_, Sender::Neighbour) => self.network.neighbour?,
            _ => HOST,
        };
        let maker = match flow.sender {
            Sender::App(app) => Some(self.apps.as_ref()?[app as usize].clone()),
            _ => None,
        };
        Some(Source { flow: *flow, node, fixed_address, maker })
    }

    fn connect(&mut self, tunnel: Tunnel, lease: Lease) {
        self.disconnect(tunnel);
        if self.network.host.ipsec {
            self.ipsec = Some(ipsec::Client::start(&self.network.host));
        } else {
            self.clients.insert(tunnel, Client::start(tunnel, self.network.host.carrier));
            self.capture.watch(tunnel.link());
        }
        self.network.bring_up(tunnel, lease);
    }

    fn disconnect(&mut self, tunnel: Tunnel) {
        self.ipsec = None;
        if self.clients.remove(&tunnel).is_some() && self.clients.is_empty() {
            self.network.remove_gateway_nat();
        }
    }

    fn end_daemon(&mut self, signal: Signal) {
        if let Some(mut daemon) = self.daemon.take() {
            daemon.end(signal);
        }
    }

    /// The scheduler's state of each of the daemon's threads, main first: `S` while it waits for news, and `Z` once it has ended.
    pub fn daemon_threads(&self) -> Vec<char> {
        let Some(daemon) = &self.daemon else { return Vec::new() };
        daemon.drain_notices();
        let tasks = fs::read_dir(format!("/proc/{}/task", daemon.child.id())).unwrap();
        let stats = tasks.flatten().filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
        stats.filter_map(|stat| stat.rsplit(") ").next()?.chars().next()).collect()
    }
}

fn start_app(app: App, known_by: KnownBy) -> Maker {
    let account_if = |kind| if known_by == kind { app.account() } else { 0 };
    Maker::start(&app.path(), account_if(KnownBy::User), account_if(KnownBy::Group))
}

fn command(arguments: &str) -> Result<(), String> {
    let output = attempt(arguments);
    if output.status.success() {
        Ok(())
    } else {
        Err(format!("`dezhban {arguments}` failed: {}", said(&output)))
    }
}
