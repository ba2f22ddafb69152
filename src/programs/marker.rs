//! Loads `bpf/marks.c` with one registry of applications. Another registry takes another load.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::Ipv4Addr;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use aya::maps::{Array, HashMap};
use aya::programs::links::{FdLink, PinnedLink};
use aya::programs::{SocketFilter, TestRun, TestRunOptions};
use aya::{Btf, Ebpf, EbpfLoader, Pod, VerifierLogLevel};
use tracing::debug;

use super::cgroup::{Result, Root, describe, kernel_btf, network_cookie};
use super::pins;
use crate::firewall::marks::{self, OlderSocket};
use crate::firewall::{Entry, Registry};

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/marks.o"));

/// `forks` comes last, since it says that all are at work.
const HOOKS: [(&str, &str); 4] = [
    ("exits", "task_free"),
    ("exec_begins", "bprm_creds_for_exec"),
    ("exec_succeeds", "bprm_committed_creds"),
    ("forks", "task_alloc"),
];
const MUTE: &str = "mute";
const REDIRECTIONS: [&str; 3] = ["redirect_answer", "redirect_connect", "redirect_send"];

// SAFETY: it is `repr(C)`, and has only numbers and no padding.
unsafe impl Pod for Entry {}

pub struct Marker {
    bpf: Ebpf,
    root: Root,
    folder: PathBuf,
    /// By program, with its pin. They are held too, so that removing a pin detaches nothing while the daemon runs.
    links: BTreeMap<&'static str, (PinnedLink, PathBuf)>,
    resolvers: BTreeMap<Ipv4Addr, Ipv4Addr>,
    /// Whether the kernel tells of each fork and exec.
    pub hears_exec: bool,
}

impl Marker {
    /// It runs after any earlier one, until `take_over`. Until then, a socket that they mark differently is muted.
    pub fn load(registry: &Registry) -> std::result::Result<Self, String> {
        Self::try_to_load(registry).map_err(|error| describe(&*error))
    }

    fn try_to_load(registry: &Registry) -> Result<Self> {
        let folder = pins::make_folder()?;
        let (root, btf) = (Root::open()?, kernel_btf()?);
        let settings = [network_cookie()?, root.id, fs::metadata("/proc/self/ns/user")?.ino()];
        let lineages = folder.join(pins::LINEAGES);
        let mut bpf = EbpfLoader::new()
            .btf(Some(&btf))
            .verifier_log_level(VerifierLogLevel::DEBUG)
            .override_global("settings", &settings, true)
            .map_max_entries("edges", registry.automaton.edges.len() as u32)
            .map_pin_path("lineages", &lineages)
            .allow_unsupported_maps()
            .load(OBJECT)?;
        fill(&mut bpf, registry)?;
        <&mut SocketFilter>::try_from(bpf.program_mut("take_census").expect("the object has it"))?.load()?;

        let hooks = attach_hooks(&root, &mut bpf, &btf)
            .inspect_err(|error| debug!("no hooks: {}", describe(&**error)));
        let hears_exec = hooks.is_ok();
        let mut links = hooks.unwrap_or_default();
        for name in REDIRECTIONS.into_iter().filter(|_| registry.has_bypassing()).chain([MUTE, "mark_socket"])
        {
            links.push((name, root.attach(&mut bpf, name)?));
        }

        let (none, resolvers) = Default::default();
        let mut marker = Self { bpf, root, folder, links: none, resolvers, hears_exec };
        links.into_iter().try_for_each(|(name, link)| marker.keep(name, link))?;
        Ok(marker)
    }

    fn keep(&mut self, name: &'static str, link: FdLink) -> Result<()> {
        let path = self.folder.join(format!("{name}-{}", link.info()?.id()));
        self.links.insert(name, (link.pin(&path)?, path));
        Ok(())
    }

    /// Drops all that these sockets send, by their inodes.
    pub fn mute(&mut self, sockets: &BTreeSet<u32>) -> std::result::Result<(), String> {
        let mut mute = || -> Result<()> {
            let mut muted: HashMap<_, u32, u32> = map(&mut self.bpf, "muted").try_into()?;
            sockets.iter().try_for_each(|inode| muted.insert(inode, 0, 0))?;
            if !sockets.is_empty() && !self.links.contains_key(MUTE) {
                let link = self.root.attach(&mut self.bpf, MUTE)?;
                self.keep(MUTE, link)?;
            }
            Ok(())
        };
        mute().map_err(|error| describe(&*error))
    }

    /// Once the rules go with this load. The earlier ones are removed, and only these sockets stay muted.
    pub fn take_over(&mut self, still_muted: &BTreeSet<u32>) -> std::result::Result<(), String> {
        let mut take_over = || -> Result<()> {
            Array::try_from(map(&mut self.bpf, "is_in_force"))?.set(0, 1u32, 0)?;
            let mut muted: HashMap<_, u32, u32> = map(&mut self.bpf, "muted").try_into()?;
            let all: BTreeSet<u32> = muted.keys().collect::<std::result::Result<_, _>>()?;
            all.difference(still_muted).try_for_each(|inode| muted.remove(inode))?;
            if still_muted.is_empty() {
                self.links.remove(MUTE);
            }
            let pins = self.links.values().map(|(_, path)| path.clone());
            Ok(pins::remove_all_but(&pins.chain([self.folder.join(pins::LINEAGES)]).collect::<Vec<_>>())?)
        };
        take_over().map_err(|error| describe(&*error))
    }

    pub fn older_sockets(&mut self) -> std::result::Result<Vec<OlderSocket>, String> {
        self.take_census().map_err(|error| describe(&*error))
    }

    fn take_census(&mut self) -> Result<Vec<OlderSocket>> {
        const COMPLETE: u32 = 1;
        // The walk is cut short by a process that ends under it.
        for _ in 0..10 {
            let census =
                <&SocketFilter>::try_from(self.bpf.program("take_census").expect("the object has it"))?;
            let outcome =
                census.test_run(TestRunOptions { data_in: Some(&[0; 64]), ..TestRunOptions::new() })?;
            let mut older: HashMap<_, [u32; 5], u32> = map(&mut self.bpf, "older").try_into()?;
            let keys: Vec<_> = older.keys().collect::<std::result::Result<_, _>>()?;
            keys.iter().try_for_each(|key| older.remove(key))?;
            if outcome.return_value == COMPLETE {
                let socket = |[mark, former_mark, protocol, port, inode]: [u32; 5]| OlderSocket {
                    mark,
                    former_mark,
                    protocol: protocol as u8,
                    port: port as u16,
                    portless: (inode != 0).then_some(inode),
                };
                return Ok(keys.into_iter().map(socket).collect());
            }
        }
        Err("the applications have more sockets open already than the limit of 65,536".into())
    }

    /// For each resolver, the one that a bypassing socket asks instead.
    pub fn redirect_queries(
        &mut self,
        instead: BTreeMap<Ipv4Addr, Ipv4Addr>,
    ) -> std::result::Result<(), String> {
        let mut update = || -> Result<()> {
            let mut resolvers: HashMap<_, [u8; 4], [u8; 4]> = map(&mut self.bpf, "resolvers").try_into()?;
            for gone in self.resolvers.keys().filter(|asked| !instead.contains_key(asked)) {
                let _ = resolvers.remove(&gone.octets());
            }
            for (asked, other) in
                instead.iter().filter(|(asked, other)| self.resolvers.get(asked) != Some(other))
            {
                resolvers.insert(asked.octets(), other.octets(), 0)?;
            }
            Ok(())
        };
        update().map_err(|error| describe(&*error))?;
        self.resolvers = instead;
        Ok(())
    }
}

fn map<'a>(bpf: &'a mut Ebpf, name: &str) -> &'a mut aya::maps::Map {
    bpf.map_mut(name).expect("the object has it")
}

fn fill(bpf: &mut Ebpf, registry: &Registry) -> Result<()> {
    let mut apps: Array<_, Entry> = map(bpf, "apps").try_into()?;
    registry.entries.iter().try_for_each(|entry| apps.set(marks::id_in(entry.mark), entry, 0))?;
    let mut edges: Array<_, u32> = map(bpf, "edges").try_into()?;
    registry.automaton.edges.iter().zip(0..).try_for_each(|(edge, place)| edges.set(place, edge, 0))?;
    let mut accounts: HashMap<_, u64, u32> = map(bpf, "accounts").try_into()?;
    Ok(registry.accounts.iter().try_for_each(|(account, id)| accounts.insert(account, id, 0))?)
}

/// A kernel that does not have BPF among its security modules takes these, and never runs them.
fn attach_hooks(root: &Root, bpf: &mut Ebpf, btf: &Btf) -> Result<Vec<(&'static str, FdLink)>> {
    let mut links = Vec::new();
    for (name, hook) in HOOKS {
        links.push((name, root.attach_to_hook(bpf, name, hook, btf)?));
    }
    let _ = std::thread::Builder::new().spawn(|| {})?.join();
    let since: Array<_, u64> = map(bpf, "hooked_since").try_into()?;
    if since.get(&0, 0)? == 0 { Err("BPF is not among the security modules".into()) } else { Ok(links) }
}
