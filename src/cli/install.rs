//! `install`, `uninstall` and `completion`: the files that make dezhban a service.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;

use super::output::{self, Output};
use super::{Arguments, Outcome, enforce};
use crate::config::DEFAULT_PATH;
use crate::host::service::UNIT;
use crate::host::units::Systemd;
use crate::host::{files, mounts};
use crate::other_firewalls;
use crate::programs::pins;
use crate::state::records::Switch;
use crate::state::{Context, Failure, Store};

const UNITS: [(&str, &str); 2] = [
    (UNIT, include_str!("../../systemd/dezhban.service")),
    ("dezhban-sshd.service", include_str!("../../systemd/dezhban-sshd.service")),
];
const OTHER_NAMES: [&str; 2] = ["blocklistctl", "blacklistctl"];

struct Layout {
    prefix: &'static str,
    units: &'static str,
    zsh: &'static str,
}

const PACKAGE: Layout = Layout { prefix: "usr", units: "lib/systemd/system", zsh: "vendor-completions" };
const LOCAL: Layout = Layout { prefix: "usr/local", units: "etc/systemd/system", zsh: "site-functions" };

pub fn completion(shell: Shell) -> Vec<u8> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "dezhban", &mut script);
    script
}

fn manual(command: clap::Command, pages: &mut Vec<(String, Vec<u8>)>) -> io::Result<()> {
    command
        .get_subcommands()
        .filter(|command| !command.is_hide_set())
        .try_for_each(|command| manual(command.clone(), pages))?;
    let (page, mut text) = (clap_mangen::Man::new(command).section("8"), Vec::new());
    page.render(&mut text)?;
    pages.push((page.get_filename(), text));
    Ok(())
}

impl Layout {
    fn binary(&self, root: &Path) -> PathBuf {
        root.join(self.prefix).join("bin/dezhban")
    }

    /// To wait for a mount that needs the network would be a circle, which systemd breaks by dropping any job in it.
    fn unit(&self, shipped: &str) -> String {
        let unit = shipped.replace("/usr/bin/dezhban", &format!("/{}/bin/dezhban", self.prefix));
        if self.prefix == LOCAL.prefix && mounts::late(&self.binary(Path::new("/"))).is_none() {
            unit.replace(
                "After=local-fs.target ",
                "After=local-fs.target usr-local.mount usr-local-bin.mount ",
            )
        } else {
            unit
        }
    }

    /// Every file but the binary and its other names.
    fn files(&self, root: &Path) -> io::Result<Vec<(PathBuf, Vec<u8>)>> {
        let (share, mut pages) = (root.join(self.prefix).join("share"), Vec::new());
        let mut command = Arguments::command().disable_help_subcommand(true);
        command.build();
        manual(command, &mut pages)?;
        let units = UNITS.map(|(name, text)| (root.join(self.units).join(name), self.unit(text).into()));
        let completions = [
            (share.join("bash-completion/completions/dezhban"), completion(Shell::Bash)),
            (share.join("zsh").join(self.zsh).join("_dezhban"), completion(Shell::Zsh)),
            (share.join("fish/vendor_completions.d/dezhban.fish"), completion(Shell::Fish)),
        ];
        Ok(pages
            .into_iter()
            .map(|(name, text)| (share.join("man/man8").join(name), text))
            .chain(units)
            .chain(completions)
            .collect())
    }

    fn write(&self, root: &Path) -> io::Result<()> {
        nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
        let binary = (self.binary(root), fs::read("/proc/self/exe")?);
        for ((path, contents), mode) in
            self.files(root)?.into_iter().map(|file| (file, 0o644)).chain([(binary, 0o755)])
        {
            fs::create_dir_all(path.parent().unwrap_or(root))?;
            files::replace(&path, |file| {
                file.write_all(&contents).and_then(|()| file.set_permissions(Permissions::from_mode(mode)))
            })?;
        }
        // A name that another program has is left to it.
        for name in &OTHER_NAMES {
            let _ = symlink("dezhban", self.binary(root).with_file_name(name));
        }
        Ok(())
    }

    fn remove(&self, root: &Path) -> io::Result<()> {
        let links = OTHER_NAMES
            .map(|name| self.binary(root).with_file_name(name))
            .into_iter()
            .filter(|link| link.read_link().is_ok_and(|to| to == Path::new("dezhban")));
        let paths: Vec<_> = self
            .files(root)?
            .into_iter()
            .map(|(path, _)| path)
            .chain(links)
            .chain([self.binary(root)])
            .collect();
        paths.iter().filter(|path| path.symlink_metadata().is_ok()).try_for_each(fs::remove_file)
    }
}

/// Whether this is the package's binary, whose files are the package manager's business.
fn is_packaged() -> bool {
    std::env::current_exe().is_ok_and(|own| own == PACKAGE.binary(Path::new("/")))
        && Path::new("/").join(PACKAGE.units).join(UNIT).exists()
}

pub fn install(stage: Option<&Path>, out: Output) -> Outcome {
    if let Some(root) = stage {
        return PACKAGE.write(root).cannot(&format!("write to {}", root.display()));
    }
    let has_rules = enable_service()?;
    let (found, next) = (
        other_firewalls::detect(),
        if has_rules { "The rules in force stay." } else { "Nothing is cut. Next: sudo dezhban setup" },
    );
    out.report(
        &serde_json::json!({ "installed": true, "firewalls": found }),
        format_args!("{found}.\nInstalled and enabled {UNIT}. {next}\n"),
    )
}

/// Installs, enables and (re)starts the unit without changing what is in force. Returns whether any rules are.
fn enable_service() -> Result<bool, Failure> {
    let has_rules = enforce::privileged_kernel()?.has_tables().cannot("read the rules")?;
    let mut systemd = Systemd::connect().cannot("reach systemd")?;
    let store = Store::from_environment();
    // A config that was never in force here has not been through the doctor.
    if !has_rules && Path::new(DEFAULT_PATH).exists() && !systemd.is_active(UNIT).cannot("ask systemd")? {
        store.save(&Switch { armed: false }).map_err(|cause| Failure::new(cause.to_string()))?;
        output::warn(format_args!(
            "{DEFAULT_PATH} exists but is not in force, so dezhban starts switched off; `sudo dezhban arm` switches it on"
        ));
    }
    start_service(&mut systemd)?;
    Ok(has_rules)
}

/// The same, for a host whose stored switch is to stand.
pub fn start_service(systemd: &mut Systemd) -> Outcome {
    if !is_packaged() {
        LOCAL.write(Path::new("/")).cannot("install the files")?;
    }
    systemd.reload().and_then(|()| systemd.enable(UNIT)).cannot("enable the unit")?;
    systemd
        .queue("RestartUnit", UNIT)
        .and_then(|()| systemd.queue("TryRestartUnit", UNITS[1].0))
        .cannot("start the unit")
}

pub fn uninstall(purge: bool, out: Output) -> Outcome {
    // The network comes back first, whatever else fails.
    enforce::switch_off()?;
    let mut systemd = Systemd::connect()
        .inspect_err(|error| output::warn(format_args!("the units are not stopped: {error}")))
        .ok();
    if let Some(systemd) = &mut systemd {
        // One that was never installed is as good as stopped.
        for (unit, _) in &UNITS {
            let _ = systemd.queue("StopUnit", unit);
            let _ = systemd.disable(unit);
        }
    }
    enforce::await_end();
    pins::remove_the_empty_folder();
    if !is_packaged() {
        LOCAL.remove(Path::new("/")).cannot("remove the files")?;
    }
    if let Some(systemd) = &mut systemd {
        systemd.reload().cannot("have systemd forget the units")?;
    }
    if purge {
        let folders = ["/etc/dezhban", "/var/lib/dezhban", "/run/dezhban"]
            .into_iter()
            .filter(|folder| Path::new(folder).exists());
        folders.into_iter().try_for_each(fs::remove_dir_all).cannot("remove the config and the state")?;
    }
    let (found, rest) = (
        other_firewalls::detect(),
        if is_packaged() { "The package's files are for apt to remove." } else { "Its files are removed." },
    );
    out.report(
        &serde_json::json!({ "installed": false, "firewalls": found }),
        format_args!("dezhban's rules are lifted and its units are disabled. {rest}\n{found}.\n"),
    )
}
