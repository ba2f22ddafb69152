//! Whether what is in force, now and at the next boot, is what the config asks for.

use std::path::PathBuf;

use super::Severity::{Info, Leak, Warning};
use super::{Finding, rehearsal};
use crate::advice::next_boot::{NextBoot, Origin};
use crate::guard::{Policy, Posture};
use crate::host::service::Installation;
use crate::state::{Fallback, State};

pub struct InForce<'a> {
    pub policy: &'a Policy,
    pub state: State,
    /// A running daemon reads the config that is being examined.
    pub is_the_daemons_config: bool,
    /// The texts of the last good config and of the file.
    pub last_good: Option<String>,
    pub on_disk: Option<String>,
    /// The mount point of the stored files, if nothing is mounted there.
    pub missing_mount: Option<PathBuf>,
    pub installation: Installation,
    pub next_boot: NextBoot,
}

impl InForce<'_> {
    pub fn findings(&self) -> Vec<Finding> {
        let (state, mut findings) = (&self.state, Vec::new());
        let was_installed = state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table());
        match (&state.enforcement_err, state.posture) {
            (Some(fault), posture) if state.verified && (posture.is_some() || was_installed) => {
                findings.push(Leak.finding("table", fault, self.how_to_start()));
            }
            (_, Some(Posture::Off)) => findings.push(Warning.finding(
                "off",
                "dezhban is switched off",
                "sudo dezhban arm --revert-after 60s",
            )),
            _ if state.pid.is_none() && (self.policy.guards_vpn || self.policy.checks_exits()) => {
                findings.push(Warning.finding("daemon", "the daemon is not running", self.how_to_start()));
            }
            _ => {}
        }
        if state.posture.is_some_and(Posture::is_blocked) {
            let message = format!("traffic is blocked now: {}", state.reason);
            findings.push(Warning.finding(
                "blocked",
                message,
                "`dezhban status` shows the exit and any problem",
            ));
        }
        findings.extend(state.portal_until.as_ref().map(|until| {
            let message = format!("a portal's browser may use the uplink until {until}");
            Info.finding("portal", message, "close it when you have signed in")
        }));
        // Otherwise the config in force is not stored as the last good one.
        let is_stored = state.posture != Some(Posture::Off)
            && state.reverts_to != Some(Fallback::EarlierConfig)
            && state.not_in_force.is_empty()
            && state.config_err.is_none();
        if self.is_the_daemons_config
            && is_stored
            && self.last_good.is_some()
            && self.last_good != self.on_disk
        {
            findings.push(Warning.finding(
                "table",
                "the rules in force come from another version of the config",
                "sudo dezhban reload",
            ));
        }
        findings.extend(state.config_err.iter().map(|fault| {
            let fault: Vec<_> = fault.lines().map(str::trim).filter(|line| *line != "^").collect();
            Warning.finding(
                "daemon",
                fault.join(" "),
                "mend it, then: sudo dezhban reload --revert-after 60s",
            )
        }));
        findings.extend(
            state
                .storage_err
                .iter()
                .map(|fault| Warning.finding("daemon", fault, "mend it; the daemon tries again by itself")),
        );
        findings.extend(state.not_in_force.iter().map(|lacking| rehearsal::finding("not-in-force", lacking)));
        if let Some(point) = &self.missing_mount {
            findings.push(Warning.finding(
                "storage",
                format!("{} is not mounted, so the stored state is out of reach", point.display()),
                format!("sudo mount {} && sudo systemctl restart dezhban", point.display()),
            ));
        }
        findings.extend(next_boot(&self.next_boot, state));
        findings
    }

    fn how_to_start(&self) -> &'static str {
        match self.installation {
            Installation::NoSystemd => "start `dezhban run` anew, as root",
            Installation::Missing => "sudo dezhban install",
            Installation::Masked => "sudo systemctl unmask dezhban && sudo systemctl restart dezhban",
            Installation::Unreadable(_) | Installation::Found(_) => "sudo systemctl restart dezhban",
        }
    }
}

fn next_boot(boot: &NextBoot, state: &State) -> Option<Finding> {
    let (cause, fix) = (boot.cause.as_ref()?, boot.fix.as_ref()?);
    if boot.origin == Origin::Nowhere {
        return Some(Info.finding("next-boot", format!("the next boot is not checked: {cause}"), fix));
    }
    let warning = boot.warning(state)?;
    // It is a leak where someone relies on the guard now.
    let severity = if state.enforcing && boot.guarded == Some(false) { Leak } else { Warning };
    Some(severity.finding("next-boot", format!("the next boot {warning}"), fix))
}
