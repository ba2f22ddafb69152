//! Reads the bans back from the kernel, for a daemon that cannot read its journal.

use std::collections::BTreeMap;
use std::io;

use ipnet::IpNet;

use crate::bans::{self, Entry, Key, Millis, Service, Shape, Target};
use crate::kernel::{Kernel, Object};
use crate::net::{Family, Transport};
use crate::ruleset::{Kind, Value};

pub fn bans_in_the_kernel(now: Millis) -> io::Result<BTreeMap<Key, Entry>> {
    let sets = every_set();
    let tables =
        Kernel::open()?.read(&|object| matches!(object, Object::Set(name) if sets.contains_key(name)))?;
    let mut entries = BTreeMap::new();
    for (set, shape) in &sets {
        let kinds = [Kind::Address(shape.family), Kind::Protocol, Kind::Port];
        let kinds = if shape.has_service { &kinds[..] } else { &kinds[..1] };
        for (values, left) in tables.iter().flat_map(|table| table.timed_keys(set, kinds)) {
            let Some(target) = target(&values, shape.length) else { continue };
            let seconds = left.map(|left| left.as_millis().div_ceil(1000) as u64);
            entries.insert(Key::recovered(target, seconds), Entry { count: 0, last: now });
        }
    }
    Ok(entries)
}

/// By name, each set that bans could have.
fn every_set() -> BTreeMap<String, Shape> {
    let mut sets = BTreeMap::new();
    for family in Family::BOTH {
        for length in 0..=family.pick(32, 128) {
            for service in [None, Some(Service { transport: Transport::Tcp, port: 0 })] {
                let example = Target { network: IpNet::new_assert(family.address(0), length), service };
                sets.insert(bans::element(&example).0, example.shape());
            }
        }
    }
    sets
}

fn target(values: &[Value], length: u8) -> Option<Target> {
    let (address, service) = match *values {
        [Value::Address(address)] => (address, None),
        [Value::Address(address), Value::Protocol(protocol), Value::Port(port)] => {
            let transport = Transport::BOTH.into_iter().find(|&transport| transport as u8 == protocol)?;
            (address, Some(Service { transport, port }))
        }
        _ => return None,
    };
    Some(Target { network: IpNet::new(address, length).ok()?.trunc(), service })
}
