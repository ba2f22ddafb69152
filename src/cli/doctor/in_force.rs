//! Whether what is in force, now and at the next boot, is what the config asks for.

use super::rehearsal;
use crate::cli::status;
use crate::config::{Config, Location, Source};
use crate::daemon::state::Fallback;
use crate::daemon::{State, Store};
use crate::guard::Posture;
use crate::host::doctor::Finding;
use crate::host::doctor::Severity::{Info, Leak, Warning};
use crate::host::mounts;
use crate::host::next_boot::{NextBoot, Origin};
use crate::host::service::Installation;

pub fn findings(location: &Location, config: &Config) -> Vec<Finding> {
    let store = Store::from_environment();
    let (state, mut findings) = (status::current(&store), Vec::new());
    let was_installed = state.fingerprint.as_ref().is_some_and(|fingerprint| fingerprint.has_table());
    match (&state.enforcement_err, state.posture) {
        (Some(fault), posture) if state.verified && (posture.is_some() || was_installed) => {
            findings.push(Leak.finding("table", fault, how_to_start()));
        }
        (_, Some(Posture::Off)) => findings.push(Warning.finding(
            "off",
            "dezhban is switched off",
            "sudo dezhban arm --revert-after 60s",
        )),
        _ if state.pid.is_none()
            && (config.guard.policy.guards_vpn || config.guard.policy.checks_exits()) =>
        {
            findings.push(Warning.finding("daemon", "the daemon is not running", how_to_start()));
        }
        _ => {}
    }
    let texts = [store.load::<Source>().ok().flatten(), location.read().ok().flatten()]
        .map(|source| source.map(|source| source.text));
    // Otherwise the config in force is not stored as the last good one.
    let is_stored = state.posture != Some(Posture::Off)
        && state.reverts_to != Some(Fallback::EarlierConfig)
        && state.not_in_force.is_empty();
    let is_the_daemons = state.pid.is_some() && state.reads(location.path());
    if is_the_daemons && is_stored && texts[0].is_some() && texts[0] != texts[1] {
        findings.push(Warning.finding(
            "table",
            "the rules in force come from another version of the config",
            "sudo dezhban reload",
        ));
    }
    findings.extend(
        state
            .config_err
            .iter()
            .chain(&state.storage_err)
            .map(|fault| Warning.finding("daemon", fault, "mend it, then: sudo dezhban reload")),
    );
    findings.extend(state.not_in_force.iter().map(|lacking| rehearsal::finding("not-in-force", lacking)));
    if let Some(point) = mounts::missing(&store.lasting) {
        findings.push(Warning.finding(
            "storage",
            format!("{} is not mounted, so the stored state is out of reach", point.display()),
            format!("sudo mount {} && sudo systemctl restart dezhban", point.display()),
        ));
    }
    findings.extend(next_boot(status::next_boot::foresee(&state, &store), &state));
    findings
}

fn how_to_start() -> &'static str {
    match Installation::read() {
        Installation::NoSystemd => "start `dezhban run` anew, as root",
        Installation::Missing => "sudo dezhban install",
        Installation::Masked => "sudo systemctl unmask dezhban && sudo systemctl restart dezhban",
        Installation::Unreadable(_) | Installation::Found(_) => "sudo systemctl restart dezhban",
    }
}

fn next_boot(boot: NextBoot, state: &State) -> Option<Finding> {
    let (cause, fix) = (boot.cause.as_ref()?, boot.fix.as_ref()?);
    if boot.origin == Origin::Nowhere {
        return Some(Info.finding("next-boot", format!("the next boot is not checked: {cause}"), fix));
    }
    let warning = status::boot_warning(&boot, state)?;
    // It is a leak where someone relies on the guard now.
    let severity = if state.enforcing && boot.guarded == Some(false) { Leak } else { Warning };
    Some(severity.finding("next-boot", format!("the next boot {warning}"), fix))
}
