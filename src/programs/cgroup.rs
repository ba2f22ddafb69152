//! Attaches programs to the top of the cgroup tree.

use std::error::Error;
use std::fs::File;
use std::os::unix::net::UnixDatagram;
use std::path::Path;

use aya::programs::links::FdLink;
use aya::programs::{CgroupAttachMode, CgroupSkbAttachType, LsmCgroup, Program, ProgramError};
use aya::{Btf, Ebpf};

use super::pins;
use crate::host::cgroups::{Tree, id_of};
use crate::host::sockets;

pub type Result<T> = std::result::Result<T, Box<dyn Error>>;

const NO_CGROUPS: &str = "cgroup2 is not mounted";
const NO_BTF: &str = "the kernel has no BTF, which CONFIG_DEBUG_INFO_BTF gives it";

/// What is missing for our programs, as far as that shows without loading one.
pub fn lack() -> Option<String> {
    let no_btf = (!Path::new("/sys/kernel/btf/vmlinux").exists()).then_some(NO_BTF);
    let lack = Tree::find().is_none().then_some(NO_CGROUPS).or(no_btf);
    lack.map(Into::into).or(pins::check_mount().err().map(|error| error.to_string()))
}

pub struct Root {
    folder: File,
    pub id: u64,
}

pub fn kernel_btf() -> Result<Btf> {
    Ok(Btf::from_sys_fs().map_err(|_| NO_BTF)?)
}

impl Root {
    pub fn open() -> Result<Self> {
        let tree = Tree::find().ok_or(NO_CGROUPS)?;
        Ok(Self { folder: File::open(tree.root())?, id: id_of(tree.root())? })
    }

    /// It stays attached for as long as the link is held or pinned.
    pub fn attach(&self, bpf: &mut Ebpf, name: &str) -> Result<FdLink> {
        // A link always shares its place with other programs, and takes no flag for that.
        let (cgroup, mode) = (&self.folder, CgroupAttachMode::Single);
        match bpf.program_mut(name).expect("the object has it") {
            Program::CgroupSock(program) => {
                program.load()?;
                let link = program.attach(cgroup, mode)?;
                Ok(program.take_link(link)?.try_into()?)
            }
            Program::CgroupSockAddr(program) => {
                program.load()?;
                let link = program.attach(cgroup, mode)?;
                Ok(program.take_link(link)?.try_into()?)
            }
            Program::CgroupSkb(program) => {
                if program.fd().is_err() {
                    program.load()?;
                }
                let link = program.attach(cgroup, CgroupSkbAttachType::Egress, mode)?;
                Ok(program.take_link(link)?.try_into()?)
            }
            _ => unreachable!("no other kind is attached"),
        }
    }

    pub fn attach_to_hook(&self, bpf: &mut Ebpf, name: &str, hook: &str, btf: &Btf) -> Result<FdLink> {
        let program: &mut LsmCgroup = bpf.program_mut(name).expect("the object has it").try_into()?;
        program.load(hook, btf)?;
        let link = program.attach(&self.folder)?;
        Ok(program.take_link(link)?.into())
    }
}

/// What the programs know our network namespace by.
pub fn network_cookie() -> Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    let mut cookie = [0; 8];
    sockets::read_option(&UnixDatagram::unbound()?, nix::libc::SOL_SOCKET, SO_NETNS_COOKIE, &mut cookie)?;
    Ok(u64::from_ne_bytes(cookie))
}

/// One line, without the verifier's log.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    if let Some(ProgramError::LoadError { io_error, verifier_log }) = error.downcast_ref() {
        tracing::debug!("the verifier says: {verifier_log}");
        return format!("the kernel refuses the program: {io_error}");
    }
    let first_line = error.to_string().lines().next().unwrap_or_default().to_owned();
    match error.source() {
        Some(cause) => format!("{first_line}: {}", describe(cause)),
        None => first_line,
    }
}
