//! The `firewall` block.

use std::collections::BTreeMap;

use super::Depth;
use super::apps::{self, check_name};
use super::node::{Node, Object, Result};
use crate::firewall::{Action, Compiled, Filter, Firewall, Profiles, Remark, Rule, Zone};
use crate::net::InterfacePattern;
use crate::text::{Diagnostic, nearest, quoted};

const MOST_RULES: usize = 1024;
const MOST_GLOBAL: usize = 64;
const MOST_PRESETS: usize = 32;
const DEEPEST_PRESET: usize = 8;
const MOST_ZONES: usize = 32;
const MOST_PROFILES: usize = 64;
const MOST_LINES: usize = 200_000;

/// The entries of an object that others refer to by name.
struct Named<'a> {
    kind: &'static str,
    entries: Vec<(&'a str, Node<'a>)>,
    places: BTreeMap<String, usize>,
}

impl<'a> Named<'a> {
    fn read(block: &mut Object<'a>, key: &'static str, kind: &'static str, limit: usize) -> Result<Self> {
        let entries = block.get(key).map(|node| node.entries()).transpose()?.unwrap_or_default();
        if let Some((_, node)) = entries.get(limit) {
            return Err(node.error(format!("is one {kind} more than the limit of {limit}")));
        }
        entries.iter().try_for_each(|(name, node)| check_name(name, node))?;
        let places =
            entries.iter().enumerate().map(|(place, (name, _))| (name.to_lowercase(), place)).collect();
        Ok(Self { kind, entries, places })
    }

    fn find(&self, node: &Node) -> Result<usize> {
        let name = node.text()?;
        self.places.get(&name.to_lowercase()).copied().ok_or_else(|| {
            let hint = nearest(name, self.entries.iter().map(|(name, _)| *name))
                .map(|near| format!("; the nearest is {}", quoted(near)));
            node.error(format!(
                "there is no {} named {}{}",
                self.kind,
                quoted(name),
                hint.unwrap_or_default()
            ))
        })
    }

    fn list(&self, object: &mut Object, key: &'static str, limit: usize) -> Result<Vec<usize>> {
        let mut places = Vec::new();
        object.list(key, limit, |node| match self.find(&node)? {
            place if places.contains(&place) => Err(node.error("is listed twice")),
            place => {
                places.push(place);
                Ok(place)
            }
        })
    }
}

pub fn read(node: &Node) -> Result<(Firewall, Compiled)> {
    let firewall = node.object(|block| {
        let rules = Named::read(block, "rules", "rule", MOST_RULES)?;
        let zones = Named::read(block, "zones", "zone", MOST_ZONES)?;
        let mut unknown_apps = Action::default();
        block.set("unknownApps", &mut unknown_apps, Node::parsed)?;
        let after = rules.list(block, "after", MOST_GLOBAL)?;
        let mut firewall = Firewall {
            unknown_apps,
            rules: rules
                .entries
                .iter()
                .map(|(name, node)| rule(name, node, &rules, &zones))
                .collect::<Result<_>>()?,
            before: rules.list(block, "before", MOST_GLOBAL)?,
            after,
            geo_database: block.list("geoDatabase", 16, |node| node.path())?,
            ..Firewall::default()
        };
        if let Some(list) = block.get("apps") {
            apps::read(&list, |name| rules.find(name), &mut firewall)?;
        }
        for (name, node) in &zones.entries {
            firewall.zones.push(zone(name, node, !firewall.geo_database.is_empty())?);
        }
        block.set("published", &mut firewall.published, Node::boolean)?;
        block.set("profiles", &mut firewall.profiles, profiles)?;
        let mut depths = BTreeMap::new();
        (0..rules.entries.len())
            .try_for_each(|id| depth(id, &firewall.rules, &rules, &mut Vec::new(), &mut depths).map(drop))?;
        Ok(firewall)
    })?;
    if node.depth() != Depth::Whole {
        return Ok((firewall, Compiled::default()));
    }
    if !firewall.rules.is_empty() && !firewall.is_active() {
        node.warn("no rule is in use; name one in before, after or an application");
    }
    if firewall.published && !firewall.judges_published_ports() {
        node.warn("published has no effect, since only the rules in before and after judge a published port");
    }
    let compiled = firewall.compile().map_err(|_| too_complex(node))?;
    Ok((firewall, compiled))
}

pub fn too_complex(node: &Node) -> Diagnostic {
    node.error("is too complex: it would take more than the limit of 200,000 kernel rules; join lines that differ in one value into a list")
}

fn rule(name: &str, node: &Node, rules: &Named, zones: &Named) -> Result<Rule> {
    let mut rule = Rule { name: name.into(), ..Rule::default() };
    node.object(|keys| {
        keys.set("action", &mut rule.action, Node::parsed)?;
        keys.set("filter", &mut rule.filter, filter)?;
        keys.set("enabled", &mut rule.disabled, |node| node.boolean().map(|enabled| !enabled))?;
        keys.set("exclusive", &mut rule.exclusive, Node::boolean)?;
        keys.set("terminate", &mut rule.terminate, |node| node.parsed().map(Some))?;
        keys.set("inlineZones", &mut rule.inline_zones, Node::boolean)?;
        rule.presets = rules.list(keys, "presets", MOST_PRESETS)?;
        rule.accept_zones = zones.list(keys, "acceptZones", MOST_ZONES)?;
        rule.reject_zones = zones.list(keys, "rejectZones", MOST_ZONES)?;
        Ok(())
    })?;
    let traps = [
        (
            !rule.inline_zones && rule.accept_zones.is_empty() && !rule.reject_zones.is_empty(),
            "reject zones alone never match: they only cut holes in acceptZones; to block a zone, put it in a block rule's acceptZones",
        ),
        (rule.exclusive && rule.action == Action::Block, "exclusive has no effect on a block rule"),
        (
            rule.exclusive && rule.action == Action::Allow && rule.presets.is_empty(),
            "an exclusive rule with no presets allows nothing: its filter only decides whether its presets are tried",
        ),
        (
            rule.filter.asks_zones() && !rule.inline_zones,
            "zones() is never true without \"inlineZones\": true",
        ),
    ];
    for (_, warning) in traps.into_iter().filter(|(applies, _)| *applies) {
        node.warn(warning);
    }
    Ok(rule)
}

/// Text, or a list of lines.
pub fn filter(node: &Node) -> Result<Filter> {
    let parts = if node.is_list() { node.list(MOST_LINES, Ok)? } else { vec![node.clone()] };
    let mut lines = Vec::new();
    for part in &parts {
        lines.extend(part.exact_text()?.split('\n').map(|line| (line, part)));
    }
    let text = lines.iter().map(|(line, _)| *line).collect::<Vec<_>>().join("\n");
    let placed = |Remark { line, column, message }| {
        let (text, part) = lines[line - 1];
        part.error(format!("line {line}, column {column}: {message}")).pointing(text, column)
    };
    let (filter, warnings) = Filter::parse(&text).map_err(placed)?;
    warnings.into_iter().take(20).for_each(|warning| node.warn_of(placed(warning)));
    Ok(filter)
}

/// How many levels of presets lie below a rule. `trail` is the way to it.
fn depth(
    id: usize,
    rules: &[Rule],
    named: &Named,
    trail: &mut Vec<usize>,
    known: &mut BTreeMap<usize, usize>,
) -> Result<usize> {
    if let Some(start) = trail.iter().position(|&earlier| earlier == id) {
        let cycle: Vec<_> =
            trail[start..].iter().chain([&id]).take(12).map(|&id| quoted(&rules[id].name)).collect();
        return Err(named.entries[id].1.error(format!("its presets form a cycle: {}", cycle.join(" -> "))));
    }
    if let Some(&depth) = known.get(&id) {
        return Ok(depth);
    }
    trail.push(id);
    let mut deepest = 0;
    for &preset in &rules[id].presets {
        deepest = deepest.max(1 + depth(preset, rules, named, trail, known)?);
    }
    trail.pop();
    if deepest > DEEPEST_PRESET {
        return Err(named.entries[id]
            .1
            .error(format!("its presets nest deeper than the limit of {DEEPEST_PRESET}")));
    }
    Ok(*known.entry(id).or_insert(deepest))
}

fn zone(name: &str, node: &Node, has_database: bool) -> Result<Zone> {
    let (file, countries) =
        node.object(|keys| Ok((keys.get("file"), keys.list("countries", 1000, |node| node.parsed())?)))?;
    match (file, countries.is_empty()) {
        (None, true) => Err(node.error("a zone needs a \"file\" or \"countries\"")),
        (_, false) if !has_database => Err(node.error(
            "countries need firewall.geoDatabase, like [\"/usr/share/tor/geoip\", \"/usr/share/tor/geoip6\"]",
        )),
        (file, _) => {
            Ok(Zone { name: name.into(), file: file.map(|file| file.path()).transpose()?, countries })
        }
    }
}

fn profiles(node: &Node) -> Result<Profiles> {
    let entries = node.entries()?;
    if entries.len() > MOST_PROFILES {
        return Err(node.error(format!("has more interfaces than the limit of {MOST_PROFILES}")));
    }
    let entry = |(name, node): &(&str, Node)| {
        Ok((name.parse::<InterfacePattern>().map_err(|cause| node.error(cause))?, node.parsed()?))
    };
    let mut profiles = entries.iter().map(entry).collect::<Result<Profiles>>()?;
    // Exact names, and then the longer wildcards.
    profiles.sort_by_key(|(pattern, _)| pattern.prefix().map(|prefix| std::cmp::Reverse(prefix.len())));
    Ok(profiles)
}
