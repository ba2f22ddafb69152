//! Checks of the applications that are known by path, and of those that are split from the rest.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::Finding;
use super::Severity::{Info, Leak, Warning};
use crate::config::Config;
use crate::firewall::{Action, App, Executables, PathPattern, Route};
use crate::host::executables::{HOMES, resolve};
use crate::host::resolvers::SharedResolver;

#[derive(Default)]
pub struct ProgramFacts<'a> {
    pub paths: Vec<PathFacts<'a>>,
    pub executables: Executables,
    /// Every resolver that is known is behind a tunnel.
    pub lacks_uplink_resolver: bool,
    /// Why no BPF could be loaded, as far as that shows without loading any.
    pub kernel_lacks: Option<String>,
    pub shared_resolver: Option<SharedResolver>,
    /// With the VPN up, some resolver is asked by the uplink.
    pub resolves_outside: bool,
    /// The daemon has this config, and its bypassing sockets are routed into this tunnel.
    pub bypass_tunnel: Option<String>,
}

pub struct PathFacts<'a> {
    pub app: &'a App,
    pub pattern: &'a PathPattern,
    /// Of its fixed start.
    pub real: PathBuf,
    pub found: Found,
    /// A user other than root could put another program there.
    pub is_writable: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    File,
    Folder,
    Nothing,
    Unreadable,
}

impl<'a> PathFacts<'a> {
    pub fn gather((app, pattern): (&'a App, &'a PathPattern)) -> Self {
        let real = resolve(pattern.fixed_start(), &mut |_| {});
        let found = match fs::metadata(&real) {
            Ok(found) if found.is_dir() => Found::Folder,
            Ok(_) => Found::File,
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => Found::Unreadable,
            Err(_) => Found::Nothing,
        };
        let is_open = |place: &Path| {
            fs::metadata(place).is_ok_and(|found| found.uid() != 0 || found.mode() & 0o002 != 0)
        };
        let is_writable =
            real == Path::new("/") || real.starts_with("/home") || real.ancestors().any(is_open);
        Self { app, pattern, real, found, is_writable }
    }

    fn findings(&self, config: &Config, executables: &Executables) -> Vec<Finding> {
        let Self { app, pattern, real, .. } = self;
        let (subject, mut findings) = (format!("the path {pattern} of {}", app.name), Vec::new());
        let is_exact = pattern.fixed_start() == Path::new(&pattern.to_string());
        let unmatched = if app.route == Route::Held { Leak } else { Warning };
        let is_hidden = HOMES.iter().any(|home| pattern.fixed_start().starts_with(home));
        match self.found {
            Found::Folder if is_exact => {
                findings.push(unmatched.finding(
                    "path",
                    format!("{subject} is a folder"),
                    format!("write {pattern}/**"),
                ));
            }
            _ if self.found == Found::Nothing || executables.unmatched.contains(pattern) => {
                let others = || config.firewall.paths().filter(|(other, _)| other.name == app.name);
                let has_another =
                    others().any(|(_, other)| other != *pattern && !executables.unmatched.contains(other));
                findings.push(if has_another { Warning } else { unmatched }.finding(
                    "path",
                    format!("{subject} matches nothing that is there now"),
                    "start the program, and take its path from `ls -l /proc/PID/exe`",
                ));
            }
            _ if real == pattern.fixed_start() || real == Path::new("/") => {}
            _ if is_hidden
                && !pattern.fixed_start().strip_prefix("/").is_ok_and(|rest| real.ends_with(rest)) =>
            {
                findings.push(unmatched.finding(
                    "path",
                    format!("{subject} is a link in a home folder, which the service cannot follow"),
                    format!("write {}", real.display()),
                ));
            }
            _ if real.file_name() != pattern.fixed_start().file_name() => findings.push(Info.finding(
                "path",
                format!("{subject} leads to {}, so all that runs that file is {}", real.display(), app.name),
                "nothing, unless other commands lead there too",
            )),
            _ => {}
        }
        let is_privileged = app.action == Action::Allow && config.firewall.may_block_unknown_apps();
        if self.is_writable && (is_privileged || app.route == Route::Bypassing) {
            findings.push(Warning.finding(
                "path",
                format!("{subject} opens the network, and users can put any program there"),
                "name a file that only root can replace",
            ));
        }
        findings
    }
}

impl ProgramFacts<'_> {
    pub fn findings(&self, config: &Config) -> Vec<Finding> {
        let mut findings: Vec<_> =
            self.paths.iter().flat_map(|path| path.findings(config, &self.executables)).collect();
        let vpn = &config.guard.vpn;
        if let Some(lack) = self.kernel_lacks.as_ref().filter(|_| config.firewall.needs_marks()) {
            let cost = if vpn.only_apps.is_empty() { "" } else { ", and the whole host is held to the VPN" };
            let message = format!("programs cannot be known{cost}: {lack}");
            findings.push(Leak.finding(
                "programs",
                message,
                "provide that, and the daemon picks it up by itself",
            ));
        }
        findings.extend(
            self.shared_resolver.filter(|_| !vpn.only_apps.is_empty()).map(|shared| self.lookups(shared)),
        );
        if self.lacks_uplink_resolver && !vpn.bypass_apps.is_empty() {
            findings.push(Warning.finding(
                "bypass-resolver",
                "no resolver on the uplink is listed now, so vpn.bypassApps may resolve nothing while the VPN is down",
                "add your router or another resolver to vpn.resolvers",
            ));
        }
        if let Some(tunnel) = &self.bypass_tunnel {
            findings.push(Warning.finding(
                "bypass",
                format!("vpn.bypassApps are routed into {tunnel}"),
                "`ip rule` must show the rules for table 25722 first; give the VPN's own rules priorities above 3",
            ));
        }
        findings
    }

    fn lookups(&self, shared: SharedResolver) -> Finding {
        const CHECK: &str = "shared-resolver";
        let (cause, fix) = match shared {
            SharedResolver::NssResolve => {
                ("systemd-resolved", "take `resolve` out of the hosts line in /etc/nsswitch.conf")
            }
            SharedResolver::Nscd => ("nscd", "stop nscd, or set `enable-cache hosts no` in /etc/nscd.conf"),
            SharedResolver::Loopback if self.resolves_outside => {
                let message = "the resolver on this host asks by the uplink for vpn.onlyApps too, also while the VPN is up";
                return Leak.finding(
                    CHECK,
                    message,
                    "have the VPN client set a resolver inside the VPN, for all names",
                );
            }
            SharedResolver::Loopback => {
                let message = "vpn.onlyApps ask the resolver on this host, which may ask the ISP: while the VPN is up if it is \
                    set to, and after a drop until a running daemon has noticed";
                return Warning.finding(CHECK, message, "list only the VPN's resolver in /etc/resolv.conf");
            }
        };
        let message =
            format!("{cause} looks names up for vpn.onlyApps too, and asks the ISP while the VPN is down");
        Leak.finding(CHECK, message, fix)
    }
}
