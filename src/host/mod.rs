//! What the host itself knows: its accounts, resolvers, cgroups, sockets, VPN clients and other firewalls.

pub mod accounts;
mod bus;
pub mod cgroups;
pub mod clients;
pub mod doctor;
pub mod files;
pub mod firewalls;
pub mod folders;
pub mod mounts;
pub mod name_servers;
pub mod names;
pub mod next_boot;
pub mod processes;
pub mod resolvers;
pub mod saved_rules;
pub mod service;
pub mod sockets;
pub mod ssh;
pub mod units;
pub mod wireguard;
