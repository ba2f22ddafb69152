//! `validate` and `print-rules`, and how the commands that only read the config load it.

use serde_json::json;

use super::Outcome;
use super::output::{self, Output};
use crate::advice::{self, doctor::hidden_files};
use crate::config::list_files::Lists;
use crate::config::{Config, Location};
use crate::guard::{Mode, Stance};
use crate::plan::{self, HostFacts, Inputs};
use crate::ruleset::Ruleset;
use crate::text::Diagnostic;

#[derive(clap::Args)]
pub struct PrintRules {
    /// The posture [default: the one at rest, which without a VPN refuses nothing]
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
    /// Leave out what comes from this host: resolved names, resolvers and tunnels
    #[arg(long)]
    config_only: bool,
}

/// The config and the lists that it names, or the first fault in them.
pub fn load(location: &Location) -> Result<(Config, Lists), Diagnostic> {
    let config = location.load()?;
    let lists = Lists::load_all(&config)?;
    Ok((config, lists))
}

/// For the commands that a locked-out person needs.
pub fn load_in_force(location: &Location) -> Result<(Config, Lists), Diagnostic> {
    let Some((config, caveat)) = advice::config_in_force::despite_a_fault(location)? else {
        return load(location);
    };
    output::warn(caveat);
    let lists = Lists::load(&config);
    Ok((config, lists))
}

/// For a config that is in force, whose lists the kernel still has if their files have gone bad.
pub fn load_despite_its_lists(location: &Location) -> Result<(Config, Lists), Diagnostic> {
    load_in_force(location).or_else(|fault| {
        let config = location.load()?;
        output::warn(fault);
        let lists = Lists::load(&config);
        Ok((config, lists))
    })
}

pub fn validate(location: &Location, out: Output) -> Outcome {
    let (config, lists) = match load(location) {
        Ok(loaded) => loaded,
        Err(error) => {
            out.report(&json!({ "valid": false, "errors": [error], "warnings": [] }), "")?;
            return Err(error.into());
        }
    };
    let mut hidden = hidden_files::find(location, &config);
    for file in &mut hidden {
        file.message += &format!("; {}", hidden_files::FIX);
    }
    let warnings: Vec<_> = config.warnings.iter().chain(&lists.warnings).chain(&hidden).collect();
    if !out.json {
        warnings.iter().for_each(output::warn);
    }
    let (path, policy) = (location.path(), &config.guard.policy);
    let verdict = if path.exists() { "is valid" } else { "does not exist, so the defaults apply" };
    let mode = if policy.guards_vpn { "the VPN guard is on" } else { "the VPN guard is off" };
    let countries: Vec<_> = policy.blocked_countries.iter().map(ToString::to_string).collect();
    let countries = if countries.is_empty() { "none".into() } else { countries.join(", ") };
    out.report(
        &json!({ "valid": true, "errors": [], "warnings": warnings }),
        format_args!("{} {verdict}: {mode}; blocked countries: {countries}.\n", path.display()),
    )
}

pub async fn print_rules(location: &Location, options: PrintRules, out: Output) -> Outcome {
    let (config, lists) = load(location)?;
    config.warnings.iter().for_each(output::warn);
    let host = if options.config_only { None } else { Some(advice::look_at_host(&config).await?.0) };
    let rules = rules(&config, &lists, host.as_ref(), options.mode);
    if out.json { out.report(&json!({ "rules": rules.to_string() }), "") } else { output::print(rules) }
}

/// With no mode, at rest. It warns of what the rules lack.
pub fn rules(config: &Config, lists: &Lists, host: Option<&HostFacts>, mode: Option<Mode>) -> Ruleset {
    let (policy, vpn) = (&config.guard.policy, &config.guard.vpn);
    let stance = mode.map_or_else(|| Stance::at_rest(policy), |mode| Stance::of_mode(mode, policy));
    if stance.mode == Mode::Guard && vpn.tunnels.is_empty() && !vpn.autodetect {
        output::warn("the config names no tunnel, so these rules let nothing out");
    }
    if let Some(host) = host.filter(|_| stance.mode != Mode::Legacy) {
        for name in vpn.endpoint_names().into_iter().filter(|name| host.book.addresses(name).next().is_none())
        {
            output::warn(format_args!("the endpoint {name} does not resolve, so it has no address here"));
        }
    }
    let unknown = HostFacts::default();
    let host = host.unwrap_or(&unknown);
    for app in config.firewall.apps.iter().filter(|app| app.owner.is_cgroup()) {
        if !host.cgroups.contains_key(&app.name) {
            let name = &app.name;
            output::warn(format_args!(
                "the application {name} has no cgroup just now, so no rule leads to its own"
            ));
        }
    }
    if config.firewall.needs_marks() {
        output::warn(
            "these rules know applications by the marks of the daemon's BPF program, and hold none without it",
        );
    }
    plan::tables(&Inputs::new(config, lists, host, stance)).tables.whole
}
