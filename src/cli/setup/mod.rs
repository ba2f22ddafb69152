//! `setup`: from a working VPN to a guarded host, by questions or by flags. This file has the order of its steps.

mod questions;
mod terminal;
mod trial;

use std::collections::BTreeSet;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use self::terminal::{DefaultAnswer, Signals, Terminal};
use self::trial::Trial;
use super::output::{self, Output};
use super::{Outcome, doctor, enforce, read_config, restore, status};
use crate::advice::config_in_force;
use crate::advice::doctor::Finding;
use crate::advice::setup::facts::Facts;
use crate::advice::setup::traffic::{self, Check, Traffic};
use crate::advice::setup::written::Written;
use crate::config::edit::Editor;
use crate::config::list_files::Lists;
use crate::config::{Config, Location};
use crate::net::{Country, Endpoint, InterfacePattern};
use crate::state::control::Request;
use crate::state::{self, Context, Failure, Store};
use crate::text::{printable, show_duration};

use crate::advice;
use crate::advice::setup::{changes, summary};

/// The daemon's timer outlasts the question by this, so that it is `setup` that ends the trial, file and all.
const HEAD_START: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Answers {
    /// A tunnel's interface, to add to those in the config [default: the one that is up]
    #[arg(long, value_name = "NAME")]
    tunnel: Vec<InterfacePattern>,
    /// A VPN client's file to take the servers from [default: the one that fits the tunnel]
    #[arg(long, value_name = "FILE")]
    import: Vec<PathBuf>,
    /// A VPN server as your client names it, like vpn.example:51820/udp
    #[arg(long)]
    endpoint: Vec<Endpoint>,
    /// Countries to refuse exits in, like IR,RU, or "none". Any turns verifyFirst on, unless the config sets it
    #[arg(long, value_name = "CODES", value_parser = questions::countries)]
    countries: Option<BTreeSet<Country>>,
    /// Whether the local network stays reachable [default: as the config has it, and yes for a new guard]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    lan: Option<bool>,
    /// Whether inbound SSH stays open, if a session is [default: yes]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    ssh: Option<bool>,
    /// Go back after this long, unless you or `dezhban arm` confirm: to the earlier config, or with none to off
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = super::length)]
    revert_after: Duration,
    /// Print the rules that the new config makes
    #[arg(long)]
    show_rules: bool,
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

/// A valid config that the user has agreed to, and that is not written yet.
struct Proposal {
    editor: Editor,
    config: Config,
    lists: Lists,
    findings: Vec<Finding>,
    /// The VPN is to be connected afterwards, over an SSH session that it would otherwise have ended.
    is_ahead_of_the_vpn: bool,
}

/// How the user's part in a trial ends.
enum Verdict {
    Keep,
    /// No one was asked, so `dezhban arm` is to confirm.
    LeaveOnTimer,
    Declined,
}

pub async fn setup(location: &Location, answers: Answers, out: Output) -> Outcome {
    if !answers.yes && !std::io::stdin().is_terminal() {
        return Err(Failure::usage("there is no terminal to ask in; pass --yes, with flags for the answers"));
    }
    if !answers.no_arm {
        enforce::privileged_kernel()?;
    }
    if let Some(unconfirmed) = config_in_force::passed_over(location).filter(|trial| trial.earlier.is_some())
    {
        output::complain(restore::restore(location, unconfirmed)?);
        enforce::ask(&Request::Reload)?;
    }
    let terminal = Terminal { asks: !answers.yes, out };
    let mut signals = Signals::catch().cannot("catch signals")?;
    let unchanged = |stop: Failure| Failure::new(format!("{}; nothing was changed", stop.message));
    let proposal = signals.interrupt(propose(location, &answers, &terminal)).await.map_err(unchanged)??;
    if answers.no_arm {
        proposal.editor.save().cannot(&format!("write {}", location.path().display()))?;
        return out.report(
            &json!({ "armed": false, "findings": proposal.findings }),
            format_args!("Wrote {}.\n", printable(&location.path().to_string_lossy())),
        );
    }
    let prepare = async {
        trial::ensure_daemon(location).await?;
        if proposal.is_ahead_of_the_vpn {
            return Ok(None);
        }
        Check::prepare(&proposal.config, &proposal.lists).await.map(Some)
    };
    let check = signals.interrupt(prepare).await.map_err(unchanged)??;

    let trial = Trial::write(&proposal.editor, location.path())?;
    let mut traffic = None;
    let tried = try_out(&trial, check.as_ref(), &mut traffic, answers.revert_after, &terminal);
    let verdict = signals.interrupt(tried).await.flatten();
    // The terminal may be gone, so the host is seen to before anything is printed.
    let ending = match verdict {
        Ok(Verdict::Keep) => trial.confirm(),
        Ok(Verdict::LeaveOnTimer) => Ok(trial.leave_on_timer()),
        Ok(Verdict::Declined) => trial.go_back(),
        Err(cause) => Err(trial.abandon(cause)),
    };
    let state = state::current(&Store::from_environment());
    if ending.is_ok() {
        status::warn_of_next_boot(&state);
    }
    out.report(
        &json!({ "armed": state.enforcing, "findings": proposal.findings, "state": state, "traffic": traffic }),
        format_args!("{}{}", status::headline(&state), ending.as_deref().unwrap_or_default()),
    )?;
    ending.map(drop)
}

async fn propose(location: &Location, answers: &Answers, terminal: &Terminal) -> Result<Proposal, Failure> {
    let editor = Editor::open(location.path())?;
    let earlier = Written::read(&editor)?;
    let facts = Facts::gather(&earlier).await?;
    let choices = questions::ask(answers, &facts, &earlier, terminal).await?;
    changes::apply(&changes::needed(&earlier, &choices), &editor);

    let config = editor.check()?;
    let lists = Lists::load_all(&config)?;
    if answers.show_rules {
        let (host, _) = advice::look_at_host(&config).await?;
        terminal.say(format_args!(
            "\nThe rules:\n\n{}",
            read_config::rules(&config, &lists, Some(&host), None)
        ))?;
    }
    terminal.say(format_args!("\n{}", summary::summary(&earlier, &Written::read(&editor)?)))?;
    let mut findings = advice::doctor::examine(&config, &lists).await?;
    let is_ahead_of_the_vpn =
        !facts.has_vpn() && !facts.ssh_sessions.is_empty() && config.guard.vpn.bypass.has_inbound;
    findings.retain(|finding| !(is_ahead_of_the_vpn && finding.check == "no-tunnel"));
    terminal.say(doctor::described(&findings))?;

    let is_grave = findings.iter().any(|finding| finding.severity.is_grave()) && !answers.force;
    let action = if answers.no_arm { "Write the config" } else { "Write the config and arm" };
    let question = format!("{action}{}?", if is_grave { " all the same" } else { "" });
    if !terminal.confirm(question, if is_grave { DefaultAnswer::No } else { DefaultAnswer::Yes }).await? {
        terminal.out.report(&json!({ "armed": false, "findings": findings }), "")?;
        let advice = if is_grave { "; mend that, or pass --force" } else { "" };
        return Err(Failure::new(format!("nothing was changed{advice}")));
    }
    Ok(Proposal { editor, config, lists, findings, is_ahead_of_the_vpn })
}

async fn try_out(
    trial: &Trial<'_>,
    check: Option<&Check<'_>>,
    traffic: &mut Option<Traffic>,
    length: Duration,
    terminal: &Terminal,
) -> Result<Verdict, Failure> {
    trial.start(traffic::LONGEST_CHECK + length)?;
    let found = traffic.insert(match check {
        Some(check) => {
            terminal.say("Armed on trial. Waiting for the tunnel to open and to carry traffic.")?;
            check.run().await
        }
        None => Traffic::NotChecked(
            "no tunnel is up; connect the VPN once you have kept this, and SSH stays".into(),
        ),
    });
    if let Traffic::Cut(cause) = found {
        return Err(Failure::new(cause.clone()));
    }
    terminal.say(&found)?;
    if !terminal.asks {
        trial.restart_timer(length)?;
        return Ok(Verdict::LeaveOnTimer);
    }
    trial.restart_timer(length + HEAD_START)?;
    let shown = show_duration(length);
    let question = format!("Try your connection; without a yes in {shown} this is undone. Keep it armed?");
    let usual = if matches!(found, Traffic::Flows(_)) { DefaultAnswer::Yes } else { DefaultAnswer::No };
    terminal.discard_typed_keys();
    match tokio::time::timeout(length, terminal.confirm(question, usual)).await {
        Ok(keeps) => Ok(if keeps? { Verdict::Keep } else { Verdict::Declined }),
        Err(_) if trial.is_confirmed_elsewhere() => Ok(Verdict::Keep),
        Err(_) => Err(Failure::new(format!("there was no answer in {shown}"))),
    }
}
