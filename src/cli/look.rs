//! Commands that only read the config.

use serde_json::json;

use super::Outcome;
use super::output::{self, Output};
use crate::bans::Ledger;
use crate::config::lists::Lists;
use crate::config::{Config, Location};
use crate::daemon::store::Names;
use crate::daemon::survey::Survey;
use crate::daemon::table::Inputs;
use crate::daemon::{Context, Failure, Store, endpoints};
use crate::guard::{Mode, Passage, Stance};
use crate::host::cgroups::Tree;
use crate::links::{self, Network};
use crate::ruleset::Ruleset;
use crate::text::Diagnostic;

/// The config and the lists that it names, or the first fault in them.
pub fn load(location: &Location) -> Result<(Config, Lists), Diagnostic> {
    let config = location.load()?;
    let lists = Lists::load(&config);
    lists.errors.first().cloned().map_or(Ok((config, lists)), Err)
}

pub fn validate(location: &Location, out: Output) -> Outcome {
    let (config, lists) = match load(location) {
        Ok(loaded) => loaded,
        Err(error) => {
            out.report(&json!({ "valid": false, "errors": [error], "warnings": [] }), "")?;
            return Err(error.into());
        }
    };
    let mut hidden = super::doctor::sandbox::hidden_files(location, &config);
    for file in &mut hidden {
        file.message += &format!("; {}", super::doctor::sandbox::FIX);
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

pub async fn print_rules(location: &Location, mode: Option<Mode>, config_only: bool, out: Output) -> Outcome {
    let (config, lists) = load(location)?;
    config.warnings.iter().for_each(output::warn);
    let rules = rules(&config, &lists, mode, config_only).await?;
    if out.json { out.report(&json!({ "rules": rules.to_string() }), "") } else { output::print(rules) }
}

/// With no mode, at rest.
pub async fn rules(
    config: &Config,
    lists: &Lists,
    mode: Option<Mode>,
    config_only: bool,
) -> Result<Ruleset, Failure> {
    let settings = &config.guard;
    let is_at_rest = mode.is_none();
    let mode = mode.unwrap_or(if settings.policy.guards_vpn { Mode::Guard } else { Mode::Legacy });
    if mode == Mode::Guard && settings.vpn.tunnels.is_empty() && !settings.vpn.autodetect {
        output::warn("the config names no tunnel, so these rules let nothing out");
    }
    let passage = match mode {
        Mode::Guard if settings.policy.verifies_tunnels() => Passage::Verified([].into()),
        Mode::Guard => Passage::Open,
        Mode::Legacy if is_at_rest => Passage::Open,
        Mode::Fullblock | Mode::Legacy => Passage::Closed,
    };
    let survey = if config_only { Survey::default() } else { survey(config).await?.0 };
    let unresolved =
        settings.vpn.endpoint_names().into_iter().filter(|name| survey.book.addresses(name).next().is_none());
    for name in unresolved.filter(|_| !config_only && mode != Mode::Legacy) {
        output::warn(format_args!("the endpoint {name} does not resolve, so it has no address here"));
    }
    let tree = Tree::find().filter(|_| !config_only);
    let inputs = Inputs {
        config,
        lists,
        stance: &Stance::new(mode, passage),
        surroundings: &survey.surroundings(&settings.vpn),
        cgroups: &tree.map(|tree| tree.locate(&config.firewall.apps, &mut |_| {})).unwrap_or_default(),
        ledger: &Ledger::default(),
        is_monitored: false,
    };
    for app in config
        .firewall
        .apps
        .iter()
        .filter(|app| app.owner.is_cgroup() && !inputs.cgroups.contains_key(&app.name))
    {
        output::warn(format_args!(
            "the application {} has no cgroup just now, so no rule leads to its own",
            app.name
        ));
    }
    Ok(inputs.plan().tables.whole)
}

/// Learns once what the daemon keeps learning.
pub async fn survey(config: &Config) -> Result<(Survey, Network), Failure> {
    let mut survey = Survey::default();
    survey.read_resolvers();
    let vpn = &config.guard.vpn;
    let store = Store::from_environment();
    survey.book = store.load::<Names>().ok().flatten().unwrap_or_default().endpoints;
    survey.history = store.load().ok().flatten().unwrap_or_default();
    let names = vpn.endpoint_names().into_iter().filter(|_| config.guard.policy.guards_vpn);
    endpoints::resolve_into(&mut survey.book, names.cloned().collect()).await;
    let network = links::snapshot().await.cannot("read the links")?;
    survey.observe(&config.guard, &network);
    let peers = endpoints::live_peers(vpn, &survey.tunnels).await;
    survey.learn_peers(vpn, peers);
    Ok((survey, network))
}
