//! The vocabulary that every feature shares, parsed once at the edge: addresses, names and countries.

mod address;
mod country;
mod endpoint;
mod interface;
mod ranges;

pub use address::{Addresses, Family, parse_address, parse_network};
pub use country::Country;
pub use endpoint::{Endpoint, Host, HostName, Transport};
pub use interface::InterfacePattern;
pub use ranges::Ranges;
