//! Gets each answer from its flag, or else from the user, whose default is what the config already says.

use std::collections::BTreeSet;

use super::Answers;
use super::terminal::{DefaultAnswer, Terminal};
use crate::advice::setup::changes::{self, Choices, Offer};
use crate::advice::setup::facts::Facts;
use crate::advice::setup::needs;
use crate::advice::setup::written::Written;
use crate::cli::vpn;
use crate::import::Profile;
use crate::net::{Country, Endpoint, InterfacePattern};
use crate::state::Failure;
use crate::text::{self, printable};

pub async fn ask(
    answers: &Answers,
    facts: &Facts,
    earlier: &Written,
    terminal: &Terminal,
) -> Result<Choices, Failure> {
    let imported = if answers.import.is_empty() { Vec::new() } else { vpn::import(&answers.import)? };
    let tunnels = if !answers.tunnel.is_empty() {
        answers.tunnel.clone()
    } else if facts.has_vpn() || earlier.knows_tunnels() {
        changes::found_tunnels(facts, earlier)
    } else {
        changes::tunnels_of(&imported)
    };
    if tunnels.is_empty() && !earlier.knows_tunnels() && !facts.has_other_exit() {
        return Err(Failure::new(if facts.ssh_sessions.is_empty() {
            "no tunnel is up; connect your VPN first, or name its interface with --tunnel"
        } else {
            "no tunnel is up, and connecting one now may end your SSH session; give the VPN's file with --import, or its \
             interface with --tunnel, and connect afterwards"
        }));
    }
    if !tunnels.is_empty() {
        let names = text::abridged(tunnels.iter().map(ToString::to_string).collect());
        terminal.say(format_args!("The tunnel: {names}"))?;
    }
    for (client, _) in needs::recognised(facts) {
        terminal.say(format_args!("Recognised: {}", client.name))?;
    }
    let servers = servers(answers, imported, facts, earlier, &tunnels, terminal).await?;
    let countries = match &answers.countries {
        Some(given) => Some(given.clone()),
        None if terminal.asks => {
            let usual =
                if earlier.countries.is_empty() { "none".into() } else { earlier.countries.join(",") };
            Some(
                terminal
                    .input("Countries whose exits you refuse, like IR,RU", Some(usual), countries)
                    .await?,
            )
        }
        None => None,
    };
    let lan = match answers.lan {
        Some(given) => given,
        None => {
            let question = "Keep the local network reachable (printers, shared folders)?";
            let usual = if changes::usual_lan(earlier) { DefaultAnswer::Yes } else { DefaultAnswer::No };
            terminal.confirm(question.into(), usual).await?
        }
    };
    let ssh_ports = ssh_ports(answers, facts, earlier, terminal).await?;
    Ok(Choices { tunnels, servers, countries, lan, ssh_ports, needs: needs::changes(facts, earlier) })
}

pub fn countries(text: &str) -> Result<BTreeSet<Country>, String> {
    text.split([',', ' '])
        .filter(|code| !code.is_empty() && !code.eq_ignore_ascii_case("none"))
        .map(str::parse)
        .collect()
}

/// From the flags, else from the clients' files and the running clients, else from the user.
async fn servers(
    answers: &Answers,
    mut chosen: Vec<Profile>,
    facts: &Facts,
    earlier: &Written,
    tunnels: &[InterfacePattern],
    terminal: &Terminal,
) -> Result<Vec<Profile>, Failure> {
    chosen.extend(changes::given_servers(answers.endpoint.clone(), facts));
    if !chosen.is_empty() {
        return Ok(chosen);
    }
    let offers = changes::offers(facts, earlier, tunnels);
    let items = offers.iter().map(|offer| (label(offer), offer.is_in_use)).collect();
    let picks = terminal.pick("Which of these do you use? Space picks, Enter goes on", items).await?;
    chosen.extend(picks.into_iter().map(|n| offers[n].profile.clone()));
    if chosen.is_empty() && !earlier.knows_servers() && !facts.has_marked_client() {
        let question =
            "The VPN's server, by the name that your client uses if it has one, like vpn.example:443";
        chosen.extend(changes::given_servers(vec![terminal.input(question, None, server).await?], facts));
    }
    Ok(chosen)
}

fn label(Offer { profile, .. }: &Offer) -> String {
    match profile.file.to_string_lossy() {
        file if file.is_empty() => format!("the running client ({})", profile.endpoints[0]),
        file => format!("{} ({})", printable(&file), profile.endpoints[0]),
    }
}

fn server(text: &str) -> Result<Endpoint, String> {
    if text.is_empty() {
        return Err("the VPN's server is not known; give it, or pass --import or --endpoint".into());
    }
    text.parse()
}

async fn ssh_ports(
    answers: &Answers,
    facts: &Facts,
    earlier: &Written,
    terminal: &Terminal,
) -> Result<BTreeSet<u16>, Failure> {
    let stays_open = match answers.ssh {
        Some(given) => given,
        None if changes::cuts_an_ssh_session(facts, earlier) => {
            terminal
                .confirm(
                    "An SSH session is open. Keep answering SSH outside the tunnel?".into(),
                    DefaultAnswer::Yes,
                )
                .await?
        }
        None => false,
    };
    Ok(if stays_open { changes::ssh_ports(facts) } else { BTreeSet::new() })
}
