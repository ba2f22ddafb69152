//! What the host itself knows: its accounts, its resolvers and their answers, its WireGuard peers.

pub mod accounts;
pub mod cgroups;
pub mod folders;
pub mod names;
pub mod processes;
pub mod resolvers;
pub mod sockets;
pub mod wireguard;
