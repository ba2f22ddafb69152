//! Which exits the host has now, and the paths over which each is located.

use super::HostFacts;
use crate::geo::{Path, Via};
use crate::guard::{Exit, Settings};
use crate::links::{Link, LinkKind};
use crate::net::Family;

impl HostFacts {
    pub fn paths(&self, settings: &Settings) -> Vec<(Exit, Path)> {
        if !settings.policy.guards_vpn {
            let exit = Exit { index: 0, generation: self.default_route_changes };
            return Family::BOTH.map(|family| (exit, Path { via: Via::Routes, family })).into();
        }
        let mut paths = Vec::new();
        for link in self.tunnels.up() {
            let exit = Exit { index: link.index, generation: link.generation };
            for family in link.families() {
                paths.push((exit, Path { via: self.via(link, family), family }));
            }
        }
        paths
    }

    fn via(&self, link: &Link, family: Family) -> Via {
        let source = link.routable_addresses().find(|&own| Family::of(own) == family);
        match link.kind {
            LinkKind::IpsecPolicies => Via::Ipsec(source),
            _ => Via::Link(link.name.clone()),
        }
    }
}
