//! Commands that only read the config.

use std::time::Duration;

use futures::StreamExt;
use serde_json::json;

use super::Outcome;
use super::output::{self, Output};
use crate::config::{Config, Location};
use crate::daemon::store::Names;
use crate::daemon::survey::Survey;
use crate::daemon::{Context, Failure, Store, endpoints};
use crate::guard::{self, Mode, Passage, Stance};
use crate::links;

const RESOLVER_PATIENCE: Duration = Duration::from_secs(3);

fn load(location: &Location) -> Result<Config, Failure> {
    let config = location.load()?;
    config.warnings.iter().for_each(output::warn);
    Ok(config)
}

pub fn validate(location: &Location, out: Output) -> Outcome {
    let config = match location.load() {
        Ok(config) => config,
        Err(error) => {
            out.report(&json!({ "valid": false, "errors": [error], "warnings": [] }), "")?;
            return Err(error.into());
        }
    };
    if !out.json {
        config.warnings.iter().for_each(output::warn);
    }
    let (path, policy) = (location.path(), &config.guard.policy);
    let verdict = if path.exists() { "is valid" } else { "does not exist, so the defaults apply" };
    let mode = if policy.guards_vpn { "the VPN guard is on" } else { "the VPN guard is off" };
    let countries: Vec<_> = policy.blocked_countries.iter().map(ToString::to_string).collect();
    let countries = if countries.is_empty() { "none".into() } else { countries.join(", ") };
    out.report(
        &json!({ "valid": true, "errors": [], "warnings": config.warnings }),
        format_args!("{} {verdict}: {mode}; blocked countries: {countries}.\n", path.display()),
    )
}

pub async fn print_rules(location: &Location, mode: Option<Mode>, config_only: bool, out: Output) -> Outcome {
    let config = load(location)?;
    let settings = &config.guard;
    let mode = mode.unwrap_or(if settings.policy.guards_vpn { Mode::Guard } else { Mode::Legacy });
    if mode == Mode::Guard && settings.vpn.tunnels.is_empty() && !settings.vpn.autodetect {
        output::warn("the config names no tunnel, so these rules let nothing out");
    }
    let passage = match mode {
        Mode::Guard if settings.policy.verifies_tunnels() => Passage::Verified([].into()),
        Mode::Guard => Passage::Open,
        Mode::Fullblock | Mode::Legacy => Passage::Closed,
    };
    let survey = if config_only { Survey::default() } else { survey(&config, mode != Mode::Legacy).await? };
    let stance = Stance { mode, passage, paused_until: None, reverts_at: None };
    let rules = guard::ruleset(settings, &stance, &survey.surroundings(&settings.vpn)).to_string();
    out.report(&json!({ "mode": mode, "rules": rules }), &rules)
}

/// Learns once what the daemon keeps learning.
async fn survey(config: &Config, with_endpoints: bool) -> Result<Survey, Failure> {
    let mut survey = Survey::default();
    survey.read_resolvers();
    if !with_endpoints {
        return Ok(survey);
    }
    let vpn = &config.guard.vpn;
    survey.book = Store::from_environment().load::<Names>().ok().flatten().unwrap_or_default().endpoints;
    let mut answers = endpoints::resolve_all(vpn.endpoint_names().into_iter().cloned().collect());
    let deadline = tokio::time::Instant::now() + RESOLVER_PATIENCE;
    while let Ok(Some((name, answer))) = tokio::time::timeout_at(deadline, answers.next()).await {
        survey.book.add(&name, &answer.unwrap_or_default());
    }
    for name in vpn.endpoint_names().into_iter().filter(|name| survey.book.addresses(name).next().is_none()) {
        output::warn(format_args!("the endpoint {name} does not resolve, so it has no address here"));
    }
    survey.observe(&config.guard, &links::snapshot().await.cannot("read the links")?);
    if vpn.discover_endpoints {
        survey.peers = endpoints::peers_of(survey.tunnels.links.clone()).await.unwrap_or_default();
    }
    Ok(survey)
}
