//! The cases that are a little simpler than a given one.

use super::flow::{Flow, Sender};
use super::host::{Host, Layout, Routed, Routing};
use super::programs::KnownBy;
use super::settings::Settings;
use super::{Case, Step};

/// One way to simplify a case.
pub type Edit = Box<dyn Fn(&mut Case) + Sync>;

/// Removals of `length` steps in a row, last first, so that taking one moves none of those after it in the list.
pub fn removals(case: &Case, length: usize) -> Vec<Edit> {
    let starts = (0..case.steps.len()).step_by(length).rev();
    starts
        .map(|start| edit(move |case| drop(case.steps.drain(start..case.steps.len().min(start + length)))))
        .collect()
}

/// Takes away parts of the host, keys of the config and traits of the traffic.
pub fn plainer(case: &Case) -> Vec<Edit> {
    let of_host: [fn(&mut Host); 8] = [
        |host| host.apps = host.apps.and(Some(KnownBy::User)),
        |host| host.proxy = false,
        |host| host.layout = Layout::Single,
        |host| host.routing = Routing::ByMark,
        |host| host.routed = Routed::Nothing,
        |host| host.second_uplink = false,
        |host| host.guest = false,
        |host| host.gateway = false,
    ];
    let of_flows: [fn(&mut Flow); 2] = [|flow| flow.large = false, |flow| flow.sender = Sender::Host];
    let mut edits: Vec<Edit> = of_host.map(|change| edit(move |case| change(&mut case.host))).into();
    for change in of_flows {
        edits.push(edit(move |case| {
            for step in &mut case.steps {
                if let Step::Open(flow) = step {
                    change(flow);
                }
            }
        }));
    }
    let fields = serde_json::to_value(&case.settings).unwrap();
    for (field, _) in fields.as_object().unwrap().clone() {
        edits.push(edit(move |case| each_settings(case, |settings| reset(settings, &field))));
    }
    for exception in case.settings.exceptions.clone() {
        edits.push(edit(move |case| {
            each_settings(case, |settings| settings.exceptions.retain(|&e| e != exception))
        }));
    }
    let mut lines = case.settings.bypass.clone();
    for step in &case.steps {
        if let Step::Reload(settings) = step {
            lines.extend(&settings.bypass);
        }
    }
    lines.sort();
    lines.dedup();
    for line in lines {
        edits.push(edit(move |case| each_settings(case, |settings| settings.bypass.retain(|&l| l != line))));
    }
    edits
}

fn edit(change: impl Fn(&mut Case) + Sync + 'static) -> Edit {
    Box::new(change)
}

fn each_settings(case: &mut Case, change: impl Fn(&mut Settings)) {
    change(&mut case.settings);
    for step in &mut case.steps {
        if let Step::Reload(settings) = step {
            change(settings);
        }
    }
}

/// By way of JSON, so that a new field is shrunk without being listed here.
fn reset(settings: &mut Settings, field: &str) {
    let mut fields = serde_json::to_value(&*settings).unwrap();
    fields.as_object_mut().unwrap().remove(field);
    *settings = serde_json::from_value(fields).unwrap();
}
