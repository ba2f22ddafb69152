//! The vocabulary that every feature shares, parsed once at the edge: addresses, names and countries.

mod address;
mod country;
mod endpoint;
mod interface;
mod proxy;
mod ranges;

pub use address::{
    Addresses, Family, all_mapped, canonical_network, canonical_span, number, parse_address, parse_network,
    parse_span,
};
pub use country::Country;
pub use endpoint::{Endpoint, Host, HostName, IKE_PORTS, Transport};
pub use interface::InterfacePattern;
pub use proxy::{Proxy, ProxyProtocol};
pub use ranges::Ranges;
