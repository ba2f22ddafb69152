//! Checks of the kernel: what it said when it was asked whether it would take the config's rules.

use std::io::{self, ErrorKind};

use super::Finding;
use super::Severity::{Info, Leak, Lockout, Warning};
use crate::config::Config;
use crate::kernel::Protection;
use crate::plan::features::{Feature, NotInForce, Refused};

pub struct Rehearsal {
    pub has_cgroup2: bool,
    /// An error is about the guard itself.
    pub answer: io::Result<(Refused, Protection)>,
}

pub fn findings(config: &Config, rehearsal: &Rehearsal) -> Vec<Finding> {
    let mut findings = Vec::new();
    if !rehearsal.has_cgroup2 && config.firewall.apps.iter().any(|app| app.owner.is_cgroup()) {
        let message = "cgroup2 is not mounted, so applications known by unit, cgroup or exec match nothing";
        findings.push(Leak.finding("kernel", message, "boot with systemd.unified_cgroup_hierarchy=1"));
    }
    match &rehearsal.answer {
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

pub fn finding(check: &'static str, lacking: &NotInForce) -> Finding {
    let severity = match lacking.feature {
        Feature::Exceptions | Feature::Ipsec | Feature::OnlyApps => Lockout,
        feature if feature.is_configured() => Leak,
        _ => Warning,
    };
    let fix = if lacking.message.contains("lsm=") {
        "boot with lsm= set to what /sys/kernel/security/lsm has now, and ,bpf after it"
    } else {
        "reboot if the kernel was upgraded; else provide what it lacks, and the daemon picks that up by itself"
    };
    severity.finding(check, &lacking.message, fix)
}
