//! Our BPF programs on the cgroup tree, which know the program behind a socket. Their source is in `bpf/`.

mod cgroup;
mod marker;
pub mod pins;
mod senders;

pub use self::cgroup::lack;
pub use self::marker::Marker;
pub use self::senders::Senders;
