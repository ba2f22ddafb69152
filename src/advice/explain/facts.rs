//! What decides about a connection besides the config and the routes: the posture, and the lists in the kernel.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;

use ipnet::IpNet;

use super::applies;
use crate::access;
use crate::bans::{self, Service, Target};
use crate::config::Config;
use crate::config::list_files::{Lists, access_rules};
use crate::firewall::{Connection, zone_set};
use crate::guard::Posture;
use crate::kernel::Kernel;
use crate::net::{Addresses, Family, Transport};
use crate::plan::features::Features;
use crate::ruleset::Value;
use crate::state::{State, ban_journal};

#[derive(Default)]
pub struct Facts {
    /// With none, the guard is taken to be at rest.
    pub posture: Option<Posture>,
    /// The tunnels that the rules do not pass.
    pub closed_tunnels: Vec<String>,
    /// What the daemon says is not in force.
    pub left_out: Features,
    /// The bans that cover the peer, each with its rule's name if that is known. `None` if they cannot be read.
    pub bans: Option<Vec<(Target, Option<String>)>>,
    /// The daemon says that there are some.
    pub has_bans: bool,
    /// The rules of the access lists that apply, by their file.
    pub access: BTreeMap<PathBuf, access::Rules>,
}

impl Facts {
    /// `state` is given if this config is in force. The kernel's word on the peer then takes the place of `lists`.
    pub fn gather(
        state: Option<&State>,
        config: &Config,
        lists: &mut Lists,
        connection: &Connection,
    ) -> Self {
        let read = |list: &access::List| Some((list.file.clone(), access_rules(&list.file).ok()?.0));
        let mut facts = Self {
            bans: stored_bans(connection),
            access: config.access.iter().filter(|list| applies(list, connection)).filter_map(read).collect(),
            ..Self::default()
        };
        let Some(state) = state else { return facts };
        facts.has_bans = state.bans > 0;
        facts.posture = state.posture;
        facts.closed_tunnels = state.tunnels.iter().filter(|t| !t.passed).map(|t| t.name.clone()).collect();
        facts.left_out = state.not_in_force.iter().map(|lacking| lacking.feature).collect();
        // Only root may ask, and the files do for anyone else.
        let _ = facts.ask_the_kernel(config, lists, connection);
        facts
    }

    fn ask_the_kernel(&mut self, config: &Config, lists: &mut Lists, c: &Connection) -> io::Result<()> {
        let (mut kernel, family) = (Kernel::open()?, Family::of(c.ip));
        let transport = Transport::BOTH.into_iter().find(|&transport| transport as u8 == c.protocol);
        let service = transport.map(|transport| Service { transport, port: c.local_port });
        let mut held = Vec::new();
        for network in (0..=128).rev().filter_map(|length| IpNet::new(c.ip, length).ok()) {
            for service in service.map(Some).into_iter().chain([None]) {
                let target = Target { network: network.trunc(), service };
                let (set, key) = bans::element(&target);
                if kernel.holds(&set, &key)? {
                    let stored = self.bans.iter().flatten().find(|(stored, _)| *stored == target);
                    held.push(stored.cloned().unwrap_or((target, None)));
                }
            }
        }
        self.bans = Some(held);
        let mut peer_if_in = |set: String| -> io::Result<Addresses> {
            Ok(kernel.holds(&set, &vec![Value::Address(c.ip)])?.then_some((c.ip, c.ip)).into_iter().collect())
        };
        for zone in &config.firewall.zones {
            lists.zones.insert(zone.name.clone(), peer_if_in(zone_set(zone, family))?);
        }
        for list in config.access.iter().filter(|list| applies(list, c)) {
            lists.access.insert(list.file.clone(), peer_if_in(list.set(family))?);
        }
        Ok(())
    }
}

fn stored_bans(c: &Connection) -> Option<Vec<(Target, Option<String>)>> {
    let mut entries = ban_journal::stored(None).ok()?;
    entries.retain(|key, entry| key.bans(*entry) && key.target.covers(c.ip, c.protocol, c.local_port));
    Some(entries.into_keys().map(|key| (key.target, Some(key.name.into()))).collect())
}
