//! MaxMind's database format, which DB-IP and IPinfo use too.

use std::collections::HashMap;

use ipnet::IpNet;
use maxminddb::{PathElement::Key, Reader};

use super::{MOST_ENTRIES, Span};
use crate::net::Country;

pub fn has_marker(bytes: &[u8]) -> bool {
    const MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";
    let tail = &bytes[bytes.len().saturating_sub(128 << 10)..];
    tail.windows(MARKER.len()).any(|part| part == MARKER)
}

pub fn parse(bytes: Vec<u8>, found: &mut dyn FnMut(Country, Span)) -> Result<(), Box<dyn std::error::Error>> {
    // MaxMind's and DB-IP's layout, and then IPinfo's.
    const PLACES: [&[maxminddb::PathElement]; 4] = [
        &[Key("country"), Key("iso_code")],
        &[Key("registered_country"), Key("iso_code")],
        &[Key("country_code")],
        &[Key("country")],
    ];
    let (reader, mut countries) = (Reader::from_source(bytes)?, HashMap::new());
    for (count, entry) in reader.networks(Default::default())?.enumerate() {
        if count > 5 * MOST_ENTRIES {
            return Err("it has more networks than the limit of 20 million".into());
        }
        let entry = entry?;
        let country = *countries.entry(entry.offset()).or_insert_with(|| {
            PLACES.iter().find_map(|place| Country::from_code(entry.decode_path::<&str>(place).ok()??))
        });
        if let Some(country) = country {
            let network = entry.network()?;
            let network = IpNet::new(network.ip(), network.prefix())?;
            found(country, (network.network(), network.broadcast()));
        }
    }
    if countries.values().any(Option::is_some) { Ok(()) } else { Err("it names no country".into()) }
}
