//! A ruleset as text that `nft -f` loads.

use std::fmt::{self, Display, Formatter};
use std::time::{SystemTime, UNIX_EPOCH};

use super::{
    Base, Chain, ChainKind, Field, Hook, Key, Kind, Match, Operand, Part, Rule, Ruleset, Set, State, TABLE,
    Value, Verdict,
};
use crate::net::Transport;

impl Display for Ruleset {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        // Declaring the table first lets the delete succeed where there is none yet.
        writeln!(f, "table inet {TABLE}\ndelete table inet {TABLE}")?;
        if self.is_empty() {
            return Ok(());
        }
        write!(f, "\ntable inet {TABLE} {{")?;
        for (name, set) in &self.sets {
            write!(f, "\n\tset {name} {{\n{set}\t}}\n")?;
        }
        for chain in &self.chains {
            write!(f, "\n{chain}")?;
        }
        writeln!(f, "}}")
    }
}

impl Display for Set {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, "\t\ttype {}", joined(self.kinds()))?;
        match self {
            Self::Keys(_, keys) => elements(f, keys.iter().map(|key| joined(key))),
            Self::Timed(_, keys) => {
                writeln!(f, "\t\tflags timeout")?;
                let now = SystemTime::now();
                let left = |(key, end): (&Key, &SystemTime)| {
                    let seconds = end.duration_since(now).ok()?.as_secs() + 1;
                    Some(format!("{} timeout {seconds}s", joined(key)))
                };
                elements(f, keys.iter().filter_map(left))
            }
            Self::KeptTimed(_) => writeln!(f, "\t\tflags timeout"),
            Self::Learnt(..) => writeln!(f, "\t\tflags dynamic,timeout"),
            Self::KeptRanges(_) => writeln!(f, "\t\tflags interval"),
            Self::Ranges(kind, ranges) => {
                writeln!(f, "\t\tflags interval")?;
                elements(f, ranges.as_slice().iter().map(|&(first, last)| range(*kind, first, last)))
            }
        }
    }
}

fn elements(f: &mut Formatter, mut elements: impl Iterator<Item = String>) -> fmt::Result {
    let Some(first) = elements.next() else { return Ok(()) };
    write!(f, "\t\telements = {{ {first}")?;
    elements.try_for_each(|element| write!(f, ",\n\t\t\t     {element}"))?;
    writeln!(f, " }}")
}

fn range(kind: Kind, first: u128, last: u128) -> String {
    let show = |number| kind.value(number).to_string();
    let span = last - first;
    match kind {
        _ if span == 0 => show(first),
        Kind::Address(family) if span & span.wrapping_add(1) == 0 && first & span == 0 => {
            format!("{}/{}", show(first), family.pick(32, 128) - span.count_ones())
        }
        _ => Operand::Range(kind.value(first), kind.value(last)).to_string(),
    }
}

fn joined(parts: &[impl Display]) -> String {
    parts.iter().map(ToString::to_string).collect::<Vec<_>>().join(" . ")
}

impl Display for Chain {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(f, "\tchain {} {{", self.name)?;
        if let Some(Base { hook, priority, closed, kind }) = self.base {
            let hook = match hook {
                Hook::Prerouting => "prerouting",
                Hook::Input => "input",
                Hook::Forward => "forward",
                Hook::Output => "output",
                Hook::Postrouting => "postrouting",
            };
            let policy = if closed { "drop" } else { "accept" };
            let kind = match kind {
                ChainKind::Filter => "filter",
                ChainKind::Route => "route",
                ChainKind::Nat => "nat",
            };
            writeln!(f, "\t\ttype {kind} hook {hook} priority {priority}; policy {policy};")?;
        }
        self.rules.iter().try_for_each(|rule| writeln!(f, "\t\t{rule}"))?;
        writeln!(f, "\t}}")
    }
}

impl Display for Rule {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.matches.iter().try_for_each(|matched| write!(f, "{matched} "))?;
        if self.verdict.refuses() {
            f.write_str("counter ")?;
        }
        match &self.verdict {
            Verdict::Accept => f.write_str("accept"),
            Verdict::Drop => f.write_str("drop"),
            Verdict::Reject => f.write_str("reject with icmpx admin-prohibited"),
            Verdict::Reset => f.write_str("reject with tcp reset"),
            Verdict::Return => f.write_str("return"),
            Verdict::Jump(chain) => write!(f, "jump {chain}"),
            Verdict::Goto(chain) | Verdict::Refuse(chain) => write!(f, "goto {chain}"),
            Verdict::Log(group) => write!(f, "log prefix \"{}\" group {group}", self.comment),
            Verdict::Learn { set, parts, lasts: None } => write!(f, "add @{set} {{ {} }}", joined(parts)),
            Verdict::Learn { set, parts, lasts: Some(time) } => {
                write!(f, "update @{set} {{ {} timeout {}s }}", joined(parts), time.as_secs())
            }
            Verdict::RestoreMark => f.write_str("meta mark set socket mark"),
            Verdict::Mark { mark, kept } => {
                write!(f, "meta mark set meta mark & {kept:#010x} | {mark:#010x}")
            }
            Verdict::KeepDestination(family) => {
                write!(f, "dnat {} to {}", family.pick("ip", "ip6"), Field::Destination(*family))
            }
            Verdict::Label(label) => write!(f, "ct label set {label}"),
        }?;
        write!(f, " comment \"{}\"", self.comment)
    }
}

impl Display for Match {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let seconds = |time: &SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        match self {
            Self::Is { field, negated, operand } => {
                write!(f, "{field} {}{operand}", if *negated { "!= " } else { "" })
            }
            Self::In { parts, negated, set } => {
                write!(f, "{} {}@{set}", joined(parts), if *negated { "!= " } else { "" })
            }
            Self::Marked { field, mask, negated, value } => {
                write!(f, "{field} & {mask:#010x} {} {value:#010x}", if *negated { "!=" } else { "==" })
            }
            Self::State(state) => {
                write!(f, "ct state {}", if *state == State::New { "new" } else { "related" })
            }
            Self::Label(label) => write!(f, "ct label {label}"),
            Self::Opening => f.write_str("tcp flags & (syn | ack) == syn"),
            Self::Resetting => f.write_str("tcp flags & rst == rst"),
            Self::Accepting => f.write_str("tcp flags & (syn | ack) == syn | ack"),
            Self::Redirected => f.write_str("ct status dnat"),
            Self::Rate(rate) => write!(f, "limit rate {rate}/second burst {rate} packets"),
            Self::NoSyn => f.write_str("tcp flags & syn == 0"),
            Self::OutKind(kind) => write!(f, "meta oifkind \"{kind}\""),
            Self::Encrypted => f.write_str("rt ipsec exists"),
            Self::Decrypted => f.write_str("meta ipsec exists"),
            Self::ForeignSource => f.write_str("fib saddr type != local"),
            Self::ForeignDestination => f.write_str("fib daddr type != local"),
            Self::Cgroup { level, path, .. } => write!(f, "socket cgroupv2 level {level} \"{path}\""),
            Self::Bytes { offset, bytes } => {
                let hex = |bytes: &[u8]| bytes.iter().map(|b| format!("{b:02x}")).collect::<String>();
                write!(f, "@th,{},{} ", offset * 8, bytes.len() * 8)?;
                if bytes.iter().any(u8::is_ascii_alphabetic) {
                    write!(f, "& 0x{} == ", hex(&Self::caseless_mask(bytes)))?;
                }
                write!(f, "0x{}", hex(&bytes.to_ascii_uppercase()))
            }
            Self::Before(time) => write!(f, "meta time < {}", seconds(time)),
            Self::Since(time) => write!(f, "meta time >= {}", seconds(time)),
        }
    }
}

impl Display for Part {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.field.fmt(f)?;
        if let Some(mask) = self.mask {
            write!(f, " & {mask}")?;
        }
        Ok(())
    }
}

impl Display for Field {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let header = |transport: Option<Transport>| transport.map_or("th".into(), |t| t.to_string());
        match *self {
            Self::InIndex => f.write_str("iif"),
            Self::OutIndex => f.write_str("oif"),
            Self::InName => f.write_str("iifname"),
            Self::OutName => f.write_str("oifname"),
            Self::Family => f.write_str("meta nfproto"),
            Self::Protocol => f.write_str("meta l4proto"),
            Self::Mark => f.write_str("meta mark"),
            Self::SocketMark => f.write_str("socket mark"),
            Self::User => f.write_str("meta skuid"),
            Self::Group => f.write_str("meta skgid"),
            Self::Source(family) => write!(f, "{} saddr", family.pick("ip", "ip6")),
            Self::Destination(family) => write!(f, "{} daddr", family.pick("ip", "ip6")),
            Self::AskedAddress(family) => write!(f, "ct original {} daddr", family.pick("ip", "ip6")),
            Self::AskedPort => f.write_str("ct original proto-dst"),
            Self::NextHop(family) => write!(f, "rt {} nexthop", family.pick("ip", "ip6")),
            Self::EncryptedFor(family) => write!(f, "ipsec out {} daddr", family.pick("ip", "ip6")),
            Self::HopLimit => f.write_str("ip6 hoplimit"),
            Self::SourcePort(transport) => write!(f, "{} sport", header(transport)),
            Self::DestinationPort(transport) => write!(f, "{} dport", header(transport)),
            Self::IcmpType(family) => write!(f, "{} type", family.pick("icmp", "icmpv6")),
            Self::IcmpCode(family) => write!(f, "{} code", family.pick("icmp", "icmpv6")),
            Self::Direction => f.write_str("ct direction"),
        }
    }
}

impl Display for Operand {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match self {
            Self::Value(value) => value.fmt(f),
            // With names, nft would read `tcp-udp` as one word.
            Self::Range(Value::Protocol(first), Value::Protocol(last)) => write!(f, "{first}-{last}"),
            Self::Range(first, last) => write!(f, "{first}-{last}"),
            Self::Network(network) => network.fmt(f),
            Self::Name(pattern) => write!(f, "\"{pattern}\""),
        }
    }
}

impl Display for Value {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        match *self {
            Self::Address(address) => address.fmt(f),
            Self::Family(family) => f.write_str(family.pick("ipv4", "ipv6")),
            Self::Protocol(6) => f.write_str("tcp"),
            Self::Protocol(17) => f.write_str("udp"),
            Self::Protocol(number) | Self::Byte(number) => number.fmt(f),
            Self::Port(port) => port.fmt(f),
            Self::Id(id) => id.fmt(f),
            Self::Mark(mark) => write!(f, "{mark:#010x}"),
            Self::Loopback => f.write_str("\"lo\""),
            Self::Original => f.write_str("original"),
            Self::Reply => f.write_str("reply"),
        }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Address(family) => family.pick("ipv4_addr", "ipv6_addr"),
            Self::Family => "nf_proto",
            Self::Protocol => "inet_proto",
            Self::Port => "inet_service",
            Self::Interface => "iface_index",
            Self::Mark => "mark",
            Self::IcmpType(family) => family.pick("icmp_type", "icmpv6_type"),
            Self::IcmpCode(family) => family.pick("icmp_code", "icmpv6_code"),
        })
    }
}
