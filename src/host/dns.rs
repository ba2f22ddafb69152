//! Asks a DNS server itself, for what the system's resolver does not tell or cannot get.

use std::io;
use std::net::IpAddr;

use nix::sys::socket::{setsockopt, sockopt};
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::net::UdpSocket;

use crate::net::{Family, HostName};
use crate::text::link_name_in_kernel;

const MOST_ALIASES: usize = 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Records {
    /// The names that CNAME records lead through, in order.
    pub aliases: Vec<HostName>,
    pub addresses: Vec<IpAddr>,
}

/// Waits for ever if the server is silent.
pub async fn ask(server: IpAddr, link: Option<&str>, name: &HostName, family: Family) -> io::Result<Records> {
    let socket = UdpSocket::bind((Family::of(server).address(0), 0)).await?;
    if let Some(link) = link {
        setsockopt(&socket, sockopt::BindToDevice, &link_name_in_kernel(link))?;
    }
    socket.connect((server, 53)).await?;
    let id = u16::from_be_bytes(random_id()?);
    let mut query = Packet::new_query(id);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    let kind = family.pick(TYPE::A, TYPE::AAAA);
    query.questions.push(Question::new(
        Name::new_unchecked(name.as_str()),
        kind.into(),
        CLASS::IN.into(),
        false,
    ));
    socket.send(&query.build_bytes_vec().map_err(io::Error::other)?).await?;
    let mut reply = [0; 1500];
    loop {
        let length = socket.recv(&mut reply).await?;
        if reply[..length].starts_with(&id.to_be_bytes()) {
            return parse(&reply[..length], name)
                .ok_or_else(|| io::Error::other("the server gives no answer"));
        }
    }
}

pub fn random_id() -> io::Result<[u8; 2]> {
    let random = ring::rand::generate(&ring::rand::SystemRandom::new());
    Ok(random.map_err(|_| io::Error::other("there is no source of randomness"))?.expose())
}

/// Only what follows from `name` is taken, whatever else the reply holds.
pub fn parse(reply: &[u8], name: &HostName) -> Option<Records> {
    let reply = Packet::parse(reply).ok().filter(|reply| reply.rcode() == RCODE::NoError)?;
    let about = |name: &HostName| -> Vec<_> {
        let own =
            reply.answers.iter().filter(|record| record.name.to_string().eq_ignore_ascii_case(name.as_str()));
        own.map(|record| &record.rdata).collect()
    };
    let target = |data: &RData| match data {
        RData::CNAME(alias) => HostName::try_from(alias.0.to_string()).ok(),
        _ => None,
    };
    let mut records = Records::default();
    while let Some(alias) = about(records.aliases.last().unwrap_or(name)).into_iter().find_map(target) {
        if records.aliases.len() == MOST_ALIASES {
            return None;
        }
        records.aliases.push(alias);
    }
    let address = |data: &RData| match data {
        RData::A(record) => Some(Family::V4.address(record.address.into())),
        RData::AAAA(record) => Some(Family::V6.address(record.address)),
        _ => None,
    };
    records.addresses =
        about(records.aliases.last().unwrap_or(name)).into_iter().filter_map(address).collect();
    Some(records)
}

#[cfg(test)]
mod tests {
    use simple_dns::ResourceRecord;
    use simple_dns::rdata::{A, CNAME};

    use super::*;

    /// Each record leads to a name, or with none to 192.0.2.7.
    fn reply(records: &[(&str, Option<&str>)]) -> Vec<u8> {
        let mut reply = Packet::new_reply(1);
        for (name, target) in records {
            let data = match target {
                Some(target) => RData::CNAME(CNAME(Name::new_unchecked(target))),
                None => RData::A(A { address: 0xc000_0207 }),
            };
            reply.answers.push(ResourceRecord::new(Name::new_unchecked(name), CLASS::IN, 60, data));
        }
        reply.build_bytes_vec_compressed().unwrap()
    }

    fn parsed(reply: &[u8]) -> Option<Records> {
        parse(reply, &"vpn.example".to_owned().try_into().unwrap())
    }

    #[test]
    fn only_the_chain_from_the_question_counts_and_a_loop_is_no_answer() {
        let records =
            [("bank.example", Some("b.example")), ("a.example", None), ("VPN.example", Some("A.example"))];
        let found = parsed(&reply(&records)).unwrap();
        assert_eq!((found.aliases.len(), found.aliases[0].as_str()), (1, "a.example"));
        assert_eq!(found.addresses, [IpAddr::from([192, 0, 2, 7])]);
        assert_eq!(parsed(&reply(&[("vpn.example", Some("vpn.example"))])), None);
    }

    #[test]
    fn a_damaged_reply_gives_no_more_than_a_whole_one() {
        let (whole, mut rng) =
            (reply(&[("vpn.example", Some("a.example")), ("a.example", None)]), fastrand::Rng::with_seed(3));
        for _ in 0..20_000 {
            let mut damaged = whole[..rng.usize(1..=whole.len() * 4).min(whole.len())].to_vec();
            let at = rng.usize(..damaged.len());
            damaged[at] = rng.u8(..);
            assert!(
                parsed(&damaged).is_none_or(|found| found.aliases.len() <= 1 && found.addresses.len() <= 1)
            );
        }
    }
}
