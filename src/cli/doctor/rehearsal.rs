//! Asks the kernel whether it would take a config's rules. Nothing is changed.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::time::SystemTime;

use crate::bans::Ledger;
use crate::config::Config;
use crate::config::lists::Lists;
use crate::daemon::features::{Feature, NotInForce};
use crate::daemon::table::{self, Inputs};
use crate::firewall::{App, Cgroup};
use crate::guard::{Mode, Passage, Stance, Surroundings};
use crate::host::cgroups::Tree;
use crate::host::doctor::Finding;
use crate::host::doctor::Severity::{Info, Leak, Lockout, Warning};
use crate::kernel::Kernel;

pub fn rehearse(config: &Config, lists: &Lists, surroundings: &Surroundings) -> Vec<Finding> {
    let (mut findings, apps, tree) = (Vec::new(), &config.firewall.apps, Tree::find());
    if tree.is_none() && apps.iter().any(|app| app.owner.is_cgroup()) {
        let message = "cgroup2 is not mounted, so applications known by unit, cgroup or exec match nothing";
        findings.push(Leak.finding("kernel", message, "boot with systemd.unified_cgroup_hierarchy=1"));
    }
    let mode = if config.guard.policy.guards_vpn { Mode::Guard } else { Mode::Legacy };
    let inputs = Inputs {
        config,
        lists,
        // Closed and paused at once, which has every kind of rule that a posture can.
        stance: &Stance { paused_until: Some(SystemTime::now()), ..Stance::new(mode, Passage::Closed) },
        surroundings,
        cgroups: &tree.map(|tree| every_cgroup(&tree, apps)).unwrap_or_default(),
        ledger: &Ledger::default(),
        is_monitored: false,
    };
    let tried = Kernel::open().and_then(|mut kernel| {
        Ok((table::refused_features(&mut kernel, &inputs)?, kernel.protect_tables()?))
    });
    match tried {
        Ok((refused, protection)) => {
            findings.extend(
                refused.iter().map(|(feature, cause)| finding("kernel", &feature.not_in_force(cause))),
            );
            if let Some(shortfall) = protection.shortfall() {
                findings.push(Info.finding("kernel", shortfall, "Linux 6.9 and later need no stand-in"));
            }
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => findings.push(Info.finding(
            "kernel",
            "the kernel's support, its table and WireGuard's peers are not checked",
            "run this as root",
        )),
        Err(error) => findings.push(Leak.finding(
            "kernel",
            format!("this kernel refuses the guard itself: {error}"),
            "reboot if the kernel was upgraded; else use one with nf_tables for the inet family",
        )),
    }
    findings
}

/// An application that has no cgroup yet will have one, and its rule will then be of the same kind as any other's.
fn every_cgroup(tree: &Tree, apps: &[App]) -> BTreeMap<String, Cgroup> {
    let mut cgroups = tree.locate(apps, &mut |_| {});
    for app in apps.iter().filter(|app| app.owner.is_cgroup()) {
        cgroups.entry(app.name.clone()).or_insert(Cgroup { id: u64::MAX, level: 1, path: app.name.clone() });
    }
    cgroups
}

pub fn finding(check: &'static str, lacking: &NotInForce) -> Finding {
    let severity = match lacking.feature {
        Feature::Exceptions => Lockout,
        feature if feature.is_configured() => Leak,
        _ => Warning,
    };
    let fix = "reboot if the kernel was upgraded; else provide what it lacks, and the daemon picks that up by itself";
    severity.finding(check, &lacking.message, fix)
}
