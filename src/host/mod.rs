//! Facts from the host itself: its accounts, resolvers, cgroups, sockets, services and VPN clients.

pub mod accounts;
pub mod browsers;
mod bus;
pub mod cgroups;
pub mod dns;
pub mod echo;
pub mod endpoint_names;
pub mod executables;
pub mod files;
pub mod folders;
pub mod mounts;
pub mod names;
pub mod own_resolvers;
pub mod processes;
pub mod resolvers;
pub mod resolvers_by_link;
pub mod service;
pub mod sockets;
pub mod ssh;
pub mod sysctl;
pub mod units;
pub mod vpn_clients;
pub mod wireguard;
