//! `firewall.apps`, and the keys of the `vpn` block that name them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path};

use super::node::{Node, Object, Result};
use super::{Config, Depth};
use crate::firewall::{Action, App, Firewall, MOST_STATES, Owner, Program, Route, marks};
use crate::host::accounts::Account;
use crate::host::executables;
use crate::text::quoted;

const MOST_APPS: usize = 1024;
const MOST_PATHS: usize = 256;
const LONGEST_NAME: usize = 100;

pub fn check_name(name: &str, node: &Node) -> Result<()> {
    if name.is_empty() || name.len() > LONGEST_NAME || name.contains(char::is_control) {
        return Err(node.error(format!("a name is 1 to {LONGEST_NAME} bytes of printable text")));
    }
    Ok(())
}

/// After the rest of `firewall`.
pub fn read(list: &Node, find_rule: impl Fn(&Node) -> Result<usize>, firewall: &mut Firewall) -> Result<()> {
    let mut names = BTreeSet::new();
    let apps = list.list(MOST_APPS, |node| {
        let missing_before = node.missing_accounts();
        let (name, owner, action, rule) = node.object(|keys| {
            let rule = keys.get("rule").map(|rule| find_rule(&rule)).transpose()?;
            let action: Option<Action> = keys.get("action").map(|action| action.parsed()).transpose()?;
            // The number of an account that has gone may be another's by now, so it must open nothing.
            let is_privilege = action != Some(Action::Block) && firewall.may_block_unknown_apps();
            let look_up = if is_privilege { Node::account } else { Node::restricted_account };
            Ok((keys.get("name"), owner(keys, look_up)?, action.unwrap_or_default(), rule))
        })?;
        let name = name.ok_or_else(|| node.error("an application needs a \"name\""))?.text()?;
        check_name(name, &node)?;
        if !names.insert(name.to_lowercase()) {
            return Err(node.error(format!("an earlier application is also named {}", quoted(name))));
        }
        if owner.is_none() || node.missing_accounts() > missing_before {
            firewall.lacking_accounts.push(name.to_lowercase());
        }
        Ok(owner.map(|owner| App { name: name.into(), owner, action, rule, route: Route::Usual, id: 0 }))
    })?;
    firewall.apps = apps.into_iter().flatten().collect();
    // A blocked program is blocked, and what `exec` starts is that application, whichever user runs it.
    firewall.apps.sort_by_key(|app| match app.owner {
        Owner::Program { .. } if app.action == Action::Block => 0,
        Owner::Exec => 1,
        _ => 2,
    });
    let mut first_with = BTreeMap::new();
    for (app, path) in firewall.paths() {
        let first = *first_with.entry(path).or_insert(&app.name);
        if *first != app.name {
            list.warn(format!(
                "{} and {} both have the path {path}; only the rules of the former apply",
                quoted(first),
                quoted(&app.name)
            ));
        }
    }
    marks::assign_ids(&mut firewall.apps);
    if list.depth() == Depth::Whole
        && firewall.needs_marks()
        && firewall.registry(&executables::find(firewall, &mut |_| {}), None).is_err()
    {
        return Err(list.error(format!(
            "its paths take more than the limit of {MOST_STATES} states to tell apart; use fewer paths that have \
             several wildcards"
        )));
    }
    Ok(())
}

/// `vpn.onlyApps` and `vpn.bypassApps`.
pub fn read_routes(block: &mut Object, is_enabled: bool, config: &mut Config) -> Result<()> {
    let (firewall, vpn) = (&mut config.firewall, &mut config.guard.vpn);
    let (mut listed, mut are_all_held_known) = (BTreeSet::new(), true);
    for (key, route) in [("onlyApps", Route::Held), ("bypassApps", Route::Bypassing)] {
        block.list(key, MOST_APPS, |node| {
            let name = node.text()?.to_lowercase();
            if !listed.insert(name.clone()) {
                return Err(node.error("is listed twice, here or in onlyApps"));
            }
            let lacks_account = firewall.lacking_accounts.contains(&name);
            if !lacks_account {
                firewall.app(node.text()?).map_err(|cause| node.error(cause))?;
            }
            match firewall.apps.iter_mut().find(|app| app.name.to_lowercase() == name) {
                _ if !is_enabled || node.depth() != Depth::Whole => {}
                Some(app) if route == Route::Held || !lacks_account => {
                    app.route = route;
                    let names = if route == Route::Held { &mut vpn.only_apps } else { &mut vpn.bypass_apps };
                    names.insert(app.mark(), app.name.clone());
                }
                _ => are_all_held_known &= route != Route::Held,
            }
            Ok(())
        })?;
    }
    // The whole host is held in the place of an application that cannot be told.
    if !are_all_held_known {
        vpn.only_apps.clear();
    }
    Ok(())
}

type LookUp<'a> = fn(&Node<'a>, fn(String) -> Account, &'static str) -> Result<Option<u32>>;

/// `None` for an account that is not known.
fn owner<'a>(keys: &mut Object<'a>, look_up: LookUp<'a>) -> Result<Option<Owner>> {
    const COST: &str = "that application is an unknown one";
    let kinds = ["path", "flatpak", "snap", "user", "group", "unit", "cgroup"];
    let given: Vec<_> = kinds.into_iter().filter_map(|kind| Some((keys.get(kind)?, kind))).collect();
    let children = keys.get("children");
    let program = |program| {
        let children = children.as_ref().map_or(Ok(true), Node::boolean)?;
        Ok(Some(Owner::Program { program, children }))
    };
    match (&given[..], &children) {
        ([_, (second, _), ..], _) => {
            Err(second
                .error("an application has only one of path, flatpak, snap, user, group, unit and cgroup"))
        }
        ([(node, "path")], _) => program(paths(node)?),
        (_, Some(children)) => Err(children.error("goes only with a \"path\"")),
        ([], _) => Ok(Some(Owner::Exec)),
        ([(node, "flatpak")], _) => program(node.parsed_by(flatpak)?),
        ([(node, "snap")], _) => program(node.parsed_by(snap)?),
        ([(node, "user")], _) => Ok(look_up(node, Account::User, COST)?.map(Owner::User)),
        ([(node, "group")], _) => Ok(look_up(node, Account::Group, COST)?.map(Owner::Group)),
        ([(node, "unit")], _) => unit(node.word()?).map(Some).map_err(|cause| node.error(cause)),
        ([(node, _)], _) => cgroup(node.word()?).map(Some).map_err(|cause| node.error(cause)),
    }
}

/// Text, or a list.
fn paths(node: &Node) -> Result<Program> {
    let nodes = if node.is_list() { node.list(MOST_PATHS, Ok)? } else { vec![node.clone()] };
    if nodes.is_empty() {
        node.warn("an empty list matches no program");
    }
    let path = |node: &Node| node.text()?.parse().map_err(|cause: String| node.error(cause));
    Ok(Program::Paths(nodes.iter().map(path).collect::<Result<_>>()?))
}

fn flatpak(id: &str) -> std::result::Result<Program, String> {
    let is_part = |part: &str| {
        !part.is_empty() && part.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
    };
    if id.len() > 255 || id.split('.').count() < 3 || !id.split('.').all(is_part) {
        return Err(format!(
            "{} is not an id like org.example.App; `flatpak list --app` shows them",
            quoted(id)
        ));
    }
    Ok(Program::Flatpak(id.into()))
}

fn snap(name: &str) -> std::result::Result<Program, String> {
    if !(1..=51).contains(&name.len())
        || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b))
    {
        return Err(format!("{} is not a Snap's name; `snap list` shows them", quoted(name)));
    }
    Ok(Program::Snap(name.to_ascii_lowercase()))
}

fn unit(name: &str) -> std::result::Result<Owner, String> {
    if name.is_empty()
        || name.len() > 255
        || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b":-_.\\@".contains(&b))
    {
        return Err(format!("{} is not a systemd unit's name", quoted(name)));
    }
    let has_type = [".service", ".scope", ".slice", ".socket", ".mount", ".swap"]
        .iter()
        .any(|kind| name.ends_with(kind));
    Ok(Owner::Unit(if has_type { name.into() } else { format!("{name}.service") }))
}

fn cgroup(text: &str) -> std::result::Result<Owner, String> {
    let mounts = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup", "/"];
    let path =
        mounts.iter().find_map(|mount| Path::new(text).strip_prefix(mount).ok()).unwrap_or(Path::new(text));
    let is_plain = path.components().all(|part| matches!(part, Component::Normal(_)))
        && !text.contains(|c: char| c.is_control() || "\"*$".contains(c));
    if !is_plain || !(1..=32).contains(&path.components().count()) {
        return Err(format!("{} is not a cgroup's path, like system.slice/backup.service", quoted(text)));
    }
    Ok(Owner::Cgroup(path.components().collect()))
}
