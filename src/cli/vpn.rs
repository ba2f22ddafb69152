//! `vpn`: the servers in the config, changed without editing it by hand.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::PathBuf;

use serde_json::{Value, json};

use super::output::{self, Output};
use super::{Outcome, enforce};
use crate::advice::config_in_force;
use crate::config::Location;
use crate::config::edit::Editor;
use crate::host::vpn_clients;
use crate::import::Profile;
use crate::net::{Endpoint, Host};
use crate::state::control::Request;
use crate::state::records::Unconfirmed;
use crate::state::{Context, Failure, State, Store};
use crate::text::{printable, quoted};

#[derive(clap::Subcommand)]
pub enum Vpn {
    /// Take the servers, and nothing else, from WireGuard, OpenVPN, NetworkManager, networkd, swanctl, Xray, sing-box or mihomo files
    Import {
        /// Files, or folders of them. Each becomes a profile with the file's name
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
        /// Only show what would be added
        #[arg(long)]
        dry_run: bool,
    },
    /// Add servers to a profile, which is made if it is new
    Add {
        name: String,
        /// Like 203.0.113.7:51820/udp or vpn.example:443/tcp
        #[arg(required = true, value_name = "ENDPOINT")]
        endpoints: Vec<Endpoint>,
    },
    /// Let the host reach this place inside a closed tunnel, as some apps must before anything else passes
    Inside {
        /// Like 10.64.0.1:1337/tcp
        place: Endpoint,
    },
    /// List the profiles and their servers
    List,
    /// Remove profiles, or entries of vpn.endpoints
    Remove {
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
}

pub fn vpn(command: Vpn, location: &Location, out: Output) -> Outcome {
    let open = || Editor::open(location.path());
    let (editor, shown) = match command {
        Vpn::List => return show(&open()?.profiles(), out),
        Vpn::Inside { place } => {
            let (editor, line) = (open()?, filter_line(&place)?);
            editor.add("vpn.tunnelExceptions", &line);
            save(&editor, location)?;
            return out
                .report(&json!({ "added": line }), format_args!("Added {line} to vpn.tunnelExceptions.\n"));
        }
        Vpn::Import { files, dry_run } => {
            let profiles = import(&files)?;
            let shown: Vec<_> = profiles
                .iter()
                .map(|p| (p.name.clone(), p.endpoints.iter().map(Endpoint::to_string).collect()))
                .collect();
            if dry_run {
                return show(&shown, out);
            }
            (open()?, shown)
        }
        Vpn::Add { name, endpoints } => {
            let editor = open()?;
            let mut all =
                editor.profiles().into_iter().find(|(known, _)| *known == name).unwrap_or_default().1;
            all.extend(
                endpoints
                    .iter()
                    .map(Endpoint::to_string)
                    .filter(|new| !all.contains(new))
                    .collect::<Vec<_>>(),
            );
            (editor, vec![(name, all)])
        }
        Vpn::Remove { names } => {
            let editor = open()?;
            if let Some(missing) = names.iter().find(|name| !editor.remove(name)) {
                return Err(Failure::new(format!(
                    "there is no profile or endpoint {}; see `dezhban vpn list`",
                    quoted(missing)
                )));
            }
            save(&editor, location)?;
            return out.report(
                &json!({ "removed": names }),
                format_args!("Removed {}.\n", printable(&names.join(", "))),
            );
        }
    };
    if shown.iter().any(|(name, _)| name.trim().is_empty()) {
        return Err(Failure::usage("a profile needs a name"));
    }
    editor.put_profiles(shown.iter().map(|(name, endpoints)| (name.clone(), json!(endpoints))));
    save(&editor, location)?;
    show(&shown, out)
}

fn filter_line(place: &Endpoint) -> Result<String, Failure> {
    match (&place.host, place.port, place.transport) {
        (Host::Address(IpAddr::V4(address)), Some(port), Some(transport)) => {
            Ok(format!("{address}:{transport}({port})"))
        }
        (Host::Address(IpAddr::V6(address)), Some(port), Some(transport)) => {
            Ok(format!("[{address}]:{transport}({port})"))
        }
        _ => Err(Failure::usage("give an address, a port and a protocol, like 10.64.0.1:1337/tcp")),
    }
}

/// All of the files or none: a server that is silently missing is a lock-out later.
pub fn import(paths: &[PathBuf]) -> Result<Vec<Profile>, Failure> {
    let files = paths
        .iter()
        .flat_map(|path| if path.is_dir() { vpn_clients::files_in(path) } else { vec![path.clone()] });
    let (mut profiles, mut names, mut failed) = (Vec::new(), BTreeSet::new(), 0);
    for file in files {
        match vpn_clients::read(&file) {
            Ok(mut profile) => {
                profile.warnings.iter().for_each(output::warn);
                let mut candidates =
                    [profile.name.clone()].into_iter().chain((2..).map(|n| format!("{}-{n}", profile.name)));
                profile.name = candidates.find(|name| names.insert(name.clone())).unwrap_or_default();
                profiles.push(profile);
            }
            Err(fault) => {
                output::complain(fault);
                failed += 1;
            }
        }
    }
    match failed {
        0 if profiles.is_empty() => Err(Failure::new("there is no VPN client's file there")),
        0 => Ok(profiles),
        _ => Err(Failure::new("nothing was imported")),
    }
}

fn show(profiles: &[(String, Vec<String>)], out: Output) -> Outcome {
    let line = |(name, endpoints): &(String, Vec<String>)| {
        format!(
            "{}: {}\n",
            if name.is_empty() { "vpn.endpoints".into() } else { printable(name) },
            printable(&endpoints.join(", "))
        )
    };
    let listed: Value =
        profiles.iter().map(|(name, endpoints)| json!({ "name": name, "endpoints": endpoints })).collect();
    out.report(
        &listed,
        if profiles.is_empty() {
            "No server is configured.\n".into()
        } else {
            profiles.iter().map(line).collect::<String>()
        },
    )
}

/// Writes the config if it is valid, and has the daemon take it up if it is the daemon's.
fn save(editor: &Editor, location: &Location) -> Outcome {
    if config_in_force::passed_over(location).is_some() {
        return Err(Failure::new(format!("nothing was changed: {}", Unconfirmed::advice(location.path()))));
    }
    let config =
        editor.check().map_err(|fault| Failure::bad_config(format!("{fault}; nothing was changed")))?;
    config.warnings.iter().for_each(output::warn);
    editor.save().cannot(&format!("write {}", location.path().display()))?;
    if State::read(&Store::from_environment())
        .is_some_and(|state| state.pid.is_some() && state.reads(location.path()))
    {
        enforce::ask(&Request::Reload)?;
    }
    Ok(())
}
