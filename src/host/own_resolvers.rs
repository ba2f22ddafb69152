//! Gives this process, and what it starts, resolvers that the rest of the host does not see.

use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::{fs, io};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

const NONE: Option<&str> = None;

/// The files that stand in for the host's are written to `folder`.
pub fn use_only(resolvers: &[IpAddr], folder: &Path) -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNS)?;
    mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_SLAVE, NONE)?;
    let servers: String = resolvers.iter().map(|address| format!("nameserver {address}\n")).collect();
    cover("resolv.conf", &format!("{servers}options timeout:2\n"), folder)?;
    // systemd-resolved and nscd ask for everyone, by the VPN.
    if let Ok(switch) = crate::text::read(Path::new("/etc/nsswitch.conf"), 1 << 20) {
        let others = switch.lines().filter(|line| !line.trim_start().starts_with("hosts"));
        cover("nsswitch.conf", &others.chain(["hosts: files dns\n"]).collect::<Vec<_>>().join("\n"), folder)?;
    }
    if Path::new("/run/nscd").is_dir() {
        mount(Some("none"), "/run/nscd", Some("tmpfs"), MsFlags::MS_RDONLY, NONE)?;
    }
    Ok(())
}

fn cover(name: &str, contents: &str, folder: &Path) -> io::Result<()> {
    let own = folder.join(format!("portal-{name}"));
    fs::write(&own, contents)?;
    fs::set_permissions(&own, fs::Permissions::from_mode(0o644))?;
    Ok(mount(Some(&own), &Path::new("/etc").join(name), NONE, MsFlags::MS_BIND, NONE)?)
}
