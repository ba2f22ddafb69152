//! `setup`: from a working VPN to a guarded host, by questions or by flags.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use dialoguer::{Confirm, Input, MultiSelect};
use serde_json::json;

use super::output::{self, Output};
use super::{Outcome, detect, doctor, enforce, install, look, status, vpn};
use crate::config::edit::Editor;
use crate::config::lists::Lists;
use crate::config::{DEFAULT_PATH, Location};
use crate::daemon::control::Request;
use crate::daemon::store::Switch;
use crate::daemon::{Context, Failure, State, Store, endpoints};
use crate::host::clients::{self, Profile};
use crate::host::ssh;
use crate::links::{self, Link};
use crate::net::{Country, Endpoint, Host, InterfacePattern};
use crate::text::{printable, show_duration};

#[derive(clap::Args)]
pub struct Answers {
    /// The tunnel's interface [default: the one that is up]
    #[arg(long, value_name = "NAME")]
    tunnel: Vec<InterfacePattern>,
    /// A VPN client's file to take the servers from [default: the one that fits the tunnel]
    #[arg(long, value_name = "FILE")]
    import: Vec<PathBuf>,
    /// A VPN server, like 203.0.113.7:51820/udp
    #[arg(long)]
    endpoint: Vec<Endpoint>,
    /// Countries to refuse exits in, like IR,RU, or "none". Any turns verifyFirst on
    #[arg(long, value_name = "CODES", value_parser = countries)]
    countries: Option<std::collections::BTreeSet<Country>>,
    /// Whether the local network stays reachable [default: yes]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    lan: Option<bool>,
    /// Whether inbound SSH stays open, if a session is [default: yes]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    ssh: Option<bool>,
    /// Switch off again after this long, unless `dezhban arm` confirms
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = super::length)]
    revert_after: Duration,
    /// Write the config, and arm nothing
    #[arg(long)]
    no_arm: bool,
    /// Go on though the doctor finds a lock-out or a leak
    #[arg(long)]
    force: bool,
    /// Ask nothing: take the default wherever no flag answers
    #[arg(long, short)]
    yes: bool,
}

fn countries(text: &str) -> Result<std::collections::BTreeSet<Country>, String> {
    text.split([',', ' '])
        .filter(|code| !code.is_empty() && !code.eq_ignore_ascii_case("none"))
        .map(str::parse)
        .collect()
}

struct Dialogue {
    asks: bool,
    out: Output,
}

impl Dialogue {
    fn say(&self, text: impl std::fmt::Display) -> Outcome {
        if self.out.json { Ok(()) } else { output::print(format_args!("{text}\n")) }
    }

    fn confirm(&self, question: &str, usual: bool) -> Result<bool, Failure> {
        if !self.asks {
            return Ok(usual);
        }
        Confirm::new()
            .with_prompt(question)
            .default(usual)
            .wait_for_newline(true)
            .interact()
            .map_err(interrupted)
    }

    /// Asks until `parse` takes the answer.
    fn input<T>(
        &self,
        question: &str,
        usual: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<T, Failure> {
        let prompt = Input::<String>::new()
            .with_prompt(question)
            .allow_empty(true)
            .validate_with(|text: &String| parse(text.trim()).map(drop));
        let prompt = if usual.is_empty() { prompt } else { prompt.default(usual.into()) };
        let answer = if self.asks { prompt.interact().map_err(interrupted)? } else { usual.into() };
        parse(answer.trim()).map_err(Failure::usage)
    }
}

fn interrupted(error: dialoguer::Error) -> Failure {
    Failure::new(format!("cannot ask: {error}"))
}

pub async fn setup(location: &Location, answers: Answers, out: Output) -> Outcome {
    if !answers.yes && !std::io::stdin().is_terminal() {
        return Err(Failure::usage("there is no terminal to ask in; pass --yes, with flags for the answers"));
    }
    if !answers.no_arm {
        enforce::privileged_kernel()?;
    }
    let (dialogue, editor) = (Dialogue { asks: !answers.yes, out }, Editor::open(location.path())?);
    draft(&editor, &answers, &dialogue).await?;

    let config = editor.check()?;
    let lists = Lists::load(&config);
    lists.errors.first().cloned().map_or(Ok(()), Err)?;
    dialogue.say(format_args!("\nThe rules:\n\n{}", look::rules(&config, &lists, None, false).await?))?;
    let findings = doctor::examine(&config, &lists).await?;
    dialogue.say(format_args!("The doctor:\n\n{}", doctor::described(&findings)))?;
    let is_grave = findings.iter().any(|finding| finding.severity.is_grave()) && !answers.force;
    let question = if answers.no_arm { "Write the config" } else { "Write the config and arm" };
    if !dialogue.confirm(&format!("{question}{}?", if is_grave { " all the same" } else { "" }), !is_grave)? {
        out.report(&json!({ "armed": false, "findings": findings }), "")?;
        return Err(Failure::new(if is_grave {
            "nothing was changed; mend that, or pass --force"
        } else {
            "nothing was changed"
        }));
    }

    let save = || editor.save().cannot(&format!("write {}", location.path().display()));
    if answers.no_arm {
        save()?;
        return out.report(
            &json!({ "armed": false, "findings": findings }),
            format_args!("Wrote {}.\n", location.path().display()),
        );
    }
    // The timer runs before the new rules can, so that no moment of a lock-out is without it.
    ensure_daemon(location)?;
    let trial = Request::Arm { revert_after_millis: Some(answers.revert_after.as_millis() as u64) };
    let was_off = status::current(&Store::from_environment()).posture == Some(crate::guard::Posture::Off);
    save()?;
    for request in if was_off { [&Request::Reload, &trial] } else { [&trial, &Request::Reload] } {
        enforce::ask(request)?.ok_or_else(enforce::no_daemon)?;
    }
    let question = format!(
        "Armed for {}. Check that your connection works. Keep it armed?",
        show_duration(answers.revert_after)
    );
    if dialogue.asks {
        let decision = if dialogue.confirm(&question, true)? {
            Request::Arm { revert_after_millis: None }
        } else {
            Request::Panic
        };
        // A late yes must not arm for good what has already been found wanting and switched off.
        if status::current(&Store::from_environment()).reverts_at.is_some() {
            enforce::ask(&decision)?;
        }
    }
    let state = status::current(&Store::from_environment());
    out.report(
        &json!({ "armed": state.enforcing, "findings": findings, "state": state }),
        status::headline(&state),
    )
}

async fn draft(editor: &Editor, answers: &Answers, dialogue: &Dialogue) -> Outcome {
    let network = links::snapshot().await.cannot("read the links")?;
    let (found, _overlays) = detect::tunnels(&network);
    // OpenVPN takes the next free number.
    let pattern = |link: &Link| {
        if link.name.strip_prefix("tun").is_some_and(|n| n.parse::<u8>().is_ok()) {
            "tun*".into()
        } else {
            link.name.clone()
        }
    };
    let mut names: Vec<String> = answers.tunnel.iter().map(ToString::to_string).collect();
    if names.is_empty() {
        names.extend(found.iter().map(pattern));
        names.dedup();
    }
    if names.is_empty() {
        return Err(Failure::new(
            "no tunnel is up; connect your VPN first, or name its interface with --tunnel",
        ));
    }
    dialogue.say(format_args!("The tunnel: {}", printable(&names.join(", "))))?;
    let old = editor.check().unwrap_or_default().guard;
    editor.set("vpn.enabled", &json!(true));
    editor.set("vpn.tunnelInterfaces", &json!(names));

    let has_servers =
        !editor.profiles().is_empty() || old.vpn.discover_endpoints || !old.vpn.clients.is_empty();
    let profiles = servers(answers, dialogue, &names, found, has_servers).await?;
    for profile in &profiles {
        dialogue.say(format_args!(
            "Its servers, from {}: {}",
            printable(&profile.name),
            status::abridged(profile.endpoints.iter().map(ToString::to_string).collect())
        ))?;
    }
    editor.put_profiles(profiles.into_iter().map(|profile| (profile.name, json!(profile.endpoints))));

    let usual = old.policy.blocked_countries.iter().map(Country::to_string).collect::<Vec<_>>().join(",");
    let ask = || {
        dialogue.input(
            "Countries whose exits you refuse, like IR,RU",
            if usual.is_empty() { "none" } else { &usual },
            countries,
        )
    };
    let blocked = answers.countries.clone().map_or_else(ask, Ok)?;
    editor.set("blockedCountries", &json!(blocked));
    if !blocked.is_empty() {
        editor.set("vpn.verifyFirst", &json!(true));
    }
    let ask = || {
        dialogue.confirm(
            "Keep the local network reachable (printers, shared folders)?",
            old.vpn.allow_local_network || !old.policy.guards_vpn,
        )
    };
    editor.set("vpn.allowLocalNetwork", &json!(answers.lan.map_or_else(ask, Ok)?));

    let mut ports: std::collections::BTreeSet<_> =
        ssh::sessions().into_iter().map(|(_, port)| port).collect();
    if ports.is_empty() && answers.ssh == Some(true) {
        ports = ssh::ports();
    }
    if !ports.is_empty()
        && answers.ssh.map_or_else(
            || dialogue.confirm("An SSH session is open. Keep answering SSH outside the tunnel?", true),
            Ok,
        )?
    {
        ports.iter().for_each(|port| editor.add_exception(&format!("dir(in):proto(tcp):local_port({port})")));
    }
    Ok(())
}

/// From the flags, else from the client's files, else from the running client, else from the user.
async fn servers(
    answers: &Answers,
    dialogue: &Dialogue,
    names: &[String],
    tunnels: Vec<Link>,
    has_servers: bool,
) -> Result<Vec<Profile>, Failure> {
    let named = |name: &str, endpoints: Vec<Endpoint>| {
        (!endpoints.is_empty()).then(|| Profile { name: name.into(), endpoints, ..Profile::default() })
    };
    let mut chosen = if answers.import.is_empty() { Vec::new() } else { vpn::import(&answers.import)? };
    chosen.extend(named("setup", answers.endpoint.clone()));
    if !chosen.is_empty() {
        return Ok(chosen);
    }
    let peers = endpoints::peers_of(tunnels)
        .await
        .into_iter()
        .flatten()
        .map(Endpoint::udp)
        .map(|peer| peer.at(Host::Address(peer.host)));
    let live: Vec<_> =
        peers.chain(clients::running_openvpn().into_iter().flat_map(|client| client.endpoints)).collect();
    let mut offered = clients::on_this_host();
    let fits = |profile: &Profile| {
        profile.link.as_ref().is_some_and(|link| names.contains(link) && !link.ends_with('*'))
            || profile.endpoints.iter().any(|server| live.contains(server))
    };
    if !offered.iter().any(fits) {
        offered.extend(named("live", live.clone()));
    }
    let mut picks: Vec<_> = (0..offered.len()).filter(|&n| fits(&offered[n])).collect();
    if dialogue.asks && !offered.is_empty() {
        let label = |profile: &Profile| match profile.file.to_string_lossy() {
            file if file.is_empty() => format!("the running client ({})", profile.endpoints[0]),
            file => format!("{} ({})", printable(&file), profile.endpoints[0]),
        };
        let items = offered.iter().enumerate().map(|(n, profile)| (label(profile), picks.contains(&n)));
        picks = MultiSelect::new()
            .with_prompt("Which of these do you use? Space picks, Enter goes on")
            .items_checked(items)
            .interact()
            .map_err(interrupted)?;
    }
    chosen.extend(picks.into_iter().map(|n| offered[n].clone()));
    if chosen.is_empty() && !has_servers {
        let parse = |text: &str| {
            if text.is_empty() {
                Err("the VPN's server is not known; give it, or pass --import or --endpoint".into())
            } else {
                text.parse()
            }
        };
        chosen.extend(named(
            "setup",
            vec![dialogue.input("The VPN's server, like 203.0.113.7:51820/udp", "", parse)?],
        ));
    }
    Ok(chosen)
}

/// Has a daemon running that reads `location`. One that is started here puts nothing new in force.
fn ensure_daemon(location: &Location) -> Outcome {
    let store = Store::from_environment();
    let running = || State::read(&store).filter(|state| state.pid.is_some());
    if running().is_none() {
        if location.path() != std::path::Path::new(DEFAULT_PATH) {
            return Err(Failure::new(format!(
                "the service reads {DEFAULT_PATH}; for another file, start `dezhban run` first or pass --no-arm"
            )));
        }
        if enforce::privileged_kernel()?.read(&|_| false).cannot("read the rules")?.is_empty() {
            store.save(&Switch { armed: false }).map_err(|cause| Failure::new(cause.to_string()))?;
        }
        install::enable_service()?;
    }
    let deadline = Instant::now() + Duration::from_secs(60);
    while running().is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(100));
    }
    match running() {
        Some(state) if state.reads(location.path()) => Ok(()),
        Some(state) => Err(Failure::new(format!(
            "the daemon reads {}; pass that as --config",
            state.config.unwrap_or_default()
        ))),
        None => Err(Failure::new("the daemon did not start; see `journalctl -u dezhban`")),
    }
}
