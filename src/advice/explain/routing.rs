//! Fills in what a question leaves open, by looking routes up as the socket or the guest would.

use std::net::{IpAddr, SocketAddr};

use super::{Case, Guest, first_packet};
use crate::firewall::{Bypass, Connection, Direction, marks};
use crate::links::{Link, Network, Sent, detour};
use crate::net::Family;
use crate::other_firewalls::nat::{Asked, Forwarding, Nat};
use crate::plan::{HostFacts, Users};
use crate::ruleset::Packet;

const NO_ROUTE: &str = "(no route)";

pub struct Router<'a> {
    bypass: Option<&'a Bypass>,
    host: &'a HostFacts,
    network: &'a Network,
    pub nat: Nat,
    /// The kernel lacks the routes of this config's `vpn.bypass`, so they are foreseen.
    foresees: bool,
}

/// A connection of which the local address may be unspecified, and the interface empty.
pub struct Question {
    pub connection: Connection,
    /// That of the application's sockets.
    pub mark: u32,
    pub guest: Option<IpAddr>,
}

impl<'a> Router<'a> {
    /// `bypass` is what is in force, or is to be.
    pub fn new(bypass: Option<&'a Bypass>, host: &'a HostFacts, network: &'a Network) -> Self {
        let wanted = host.detour(&Users { has_marked_sockets: false, bypass }, network);
        let nat = if network.forwards_nothing { Nat::default() } else { Nat::read() };
        Self { bypass, host, network, nat, foresees: wanted.is_some_and(|wanted| !detour::holds(&wanted)) }
    }

    pub async fn case(&self, question: Question) -> Case {
        match question.connection.direction {
            Direction::Out => self.outbound(question).await,
            Direction::In => self.inbound(question).await,
        }
    }

    fn is_tunnel(&self, link: &Link) -> bool {
        self.host.tunnels.links.iter().any(|tunnel| tunnel.index == link.index)
    }

    fn has_inbound_lines(&self) -> bool {
        self.bypass.is_some_and(|bypass| bypass.has_inbound)
    }

    /// Of what goes to the peer from `from`, which is the host's or else a guest's behind `by`.
    async fn look_up(
        &self,
        c: &Connection,
        from: SocketAddr,
        mark: u32,
        by: Option<&Link>,
    ) -> Option<(&'a Link, Option<IpAddr>)> {
        let by = by.map(|link| link.index);
        self.network.way_to(c.ip, Sent::Flow { protocol: c.protocol, from, port: c.port, mark, by }).await
    }

    async fn guest_link(&self, guest: IpAddr) -> Option<&'a Link> {
        self.network.way_to(guest, Sent::Plain).await.map(|(link, _)| link)
    }

    /// The uplink, if `vpn.bypass` is to take this connection there.
    fn foreseen(&self, c: &Connection) -> Option<&'a Link> {
        let uplink = self.network.links.get(&self.host.bypassing_link(c.ip, self.network)?)?;
        let is_a_tunnels = self.network.link_with(c.local_ip).is_some_and(|link| self.is_tunnel(link));
        let packet = first_packet(&Connection { interface: uplink.name.clone(), ..c.clone() });
        (self.foresees && !is_a_tunnels && self.bypass?.lets_out(&packet)).then_some(uplink)
    }

    async fn outbound(&self, Question { connection: mut c, mark, guest }: Question) -> Case {
        let by = match guest {
            Some(guest) => self.guest_link(guest).await,
            None => None,
        };
        c.local_ip = guest.unwrap_or(c.local_ip);
        if guest.is_some() && self.network.link_with(c.ip).is_none() {
            let packet = Packet { from_link: name(by), ..first_packet(&c) };
            if let Forwarding::To(to) = self.nat.forwarding(&packet, Asked::Another) {
                c.ip = to.ip();
                c.port = to.port();
            }
        }
        let mut routed = self.look_up(&c, (c.local_ip, c.local_port).into(), mark, by).await;
        if routed.is_none() && guest.is_none() {
            // The address may be one that the host does not have.
            routed = self.look_up(&c, (Family::of(c.ip).address(0), c.local_port).into(), mark, None).await;
        }
        // As `connect` does, once it has chosen the source.
        if let Some((_, Some(source))) = routed.filter(|_| c.local_ip.is_unspecified()) {
            routed = self.look_up(&c, (source, c.local_port).into(), mark, None).await.or(routed);
        }
        let routed = self.foreseen(&c).map(|link| (link, None)).or(routed);
        self.complete(&mut c, routed);
        let guest = guest.map(|address| Guest { address: (address, c.local_port).into(), link: name(by) });
        Case { guest, ..Case::plain(c) }
    }

    fn complete(&self, c: &mut Connection, routed: Option<(&Link, Option<IpAddr>)>) {
        let is_own = c.ip.is_loopback() || c.local_ip == c.ip;
        if c.interface.is_empty() {
            c.interface = if is_own { "lo".into() } else { name(routed.map(|(link, _)| link)) };
        }
        let chosen = routed.filter(|(link, _)| link.name == c.interface).and_then(|(_, source)| source);
        let link = self.network.link_named(&c.interface);
        let links_own =
            link.and_then(|link| link.routable_addresses().find(|own| own.is_ipv4() == c.ip.is_ipv4()));
        if c.local_ip.is_unspecified() {
            c.local_ip = chosen.or(links_own).or(is_own.then_some(c.ip)).unwrap_or(c.local_ip);
        }
    }

    /// The link that a connection from this peer is likeliest to come in by.
    async fn arrival(&self, c: &Connection) -> Option<(&'a Link, Option<IpAddr>)> {
        let routed = self.network.way_to(c.ip, Sent::Plain).await;
        let uplink =
            self.host.bypassing_link(c.ip, self.network).and_then(|index| self.network.links.get(&index));
        let owner = self.network.link_with(c.local_ip);
        let from_afar = match owner {
            Some(owner) if self.is_tunnel(owner) => Some(owner),
            Some(_) => {
                let answering =
                    self.host.answering_link(c.local_ip).and_then(|index| self.network.links.get(&index));
                uplink.map(|best| answering.unwrap_or(best))
            }
            None => uplink.filter(|_| self.has_inbound_lines()),
        };
        from_afar.map(|link| (link, None)).or(routed)
    }

    async fn inbound(&self, Question { connection: mut c, mark, guest }: Question) -> Case {
        let routed = self.arrival(&c).await;
        self.complete(&mut c, routed);
        let forwarding = self.nat.forwarding(&first_packet(&c), Asked::ThisHost);
        let forwarded = match (guest, &forwarding) {
            (Some(given), Forwarding::To(to)) if given == to.ip() => Some(*to),
            (Some(given), _) => Some((given, c.local_port).into()),
            (None, Forwarding::To(to))
                if self.network.link_with(to.ip()).is_none() && c.interface != "lo" =>
            {
                Some(*to)
            }
            (None, _) => None,
        };
        let by = match forwarded {
            Some(to) => self.guest_link(to.ip()).await,
            None => None,
        };
        let from = forwarded.unwrap_or((c.local_ip, c.local_port).into());
        let came_by = self.network.link_named(&c.interface);
        let stays_inside = forwarded.is_some() && came_by.is_some_and(|link| self.is_tunnel(link));
        let mark = if stays_inside { marks::IN_THE_TUNNEL } else { mark };
        let looked_up = self.look_up(&c, from, mark, by).await.map(|(link, _)| link);
        // No lookup shows the mark that a published port's replies are given.
        let is_routed_by_us = self.has_inbound_lines()
            && (self.foresees || forwarded.is_some() && came_by.is_some_and(|link| !self.is_tunnel(link)))
            && self.host.bypassing_link(c.ip, self.network).is_some();
        let ours = self.host.answering_link(c.local_ip).filter(|_| is_routed_by_us);
        let answered_by = ours.and_then(|index| self.network.links.get(&index)).or(looked_up);
        Case {
            guest: forwarded.map(|address| Guest { address, link: name(by) }),
            answered_by: answered_by
                .filter(|_| came_by.is_some() && c.interface != "lo")
                .map(|link| link.name.clone()),
            may_be_forwarded: forwarded.is_none() && forwarding == Forwarding::NotKnown,
            connection: c,
        }
    }
}

fn name(link: Option<&Link>) -> String {
    link.map_or(NO_ROUTE, |link| &link.name).into()
}
