//! Loads `bpf/senders.c`, for as long as `monitor` runs.

use std::ffi::{CStr, OsStr};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use aya::maps::{HashMap, MapData};
use aya::programs::links::FdLink;
use aya::{EbpfLoader, Pod};

use super::cgroup::{Result, Root, describe, kernel_btf, network_cookie};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/senders.o"));

/// `struct sender`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Sender {
    process: u32,
    count: u32,
    names: [[u8; 64]; 16],
}

// SAFETY: it is `repr(C)`, and has only numbers and no padding.
unsafe impl Pod for Sender {}

pub struct Senders {
    by_destination: HashMap<MapData, [u32; 5], Sender>,
    _links: Vec<FdLink>,
}

impl Senders {
    pub fn follow() -> std::result::Result<Self, String> {
        Self::load().map_err(|error| describe(&*error))
    }

    fn load() -> Result<Self> {
        let (root, network) = (Root::open()?, network_cookie()?);
        let mut bpf = EbpfLoader::new()
            .btf(Some(&kernel_btf()?))
            .override_global("network", &network, true)
            .load(OBJECT)?;
        let links = ["connects4", "connects6", "sends4", "sends6"].map(|name| root.attach(&mut bpf, name));
        Ok(Self {
            _links: links.into_iter().collect::<Result<_>>()?,
            by_destination: bpf.take_map("senders").expect("the object has it").try_into()?,
        })
    }

    /// The program that last connected or sent there.
    pub fn last_to(&self, destination: SocketAddr) -> Option<PathBuf> {
        let address = match destination.ip() {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
            IpAddr::V6(v6) => v6.octets(),
        };
        let word = |n: usize| u32::from_ne_bytes(std::array::from_fn(|byte| address[4 * n + byte]));
        let key = [word(0), word(1), word(2), word(3), destination.port().to_be().into()];
        let sender = self.by_destination.get(&key, 0).ok().filter(|sender| sender.process != 0)?;
        let mut path = PathBuf::from(if sender.count as usize > sender.names.len() { "..." } else { "/" });
        for name in sender.names.iter().take(sender.count as usize).rev() {
            path.push(OsStr::from_bytes(CStr::from_bytes_until_nul(name).ok()?.to_bytes()));
        }
        Some(path)
    }
}
