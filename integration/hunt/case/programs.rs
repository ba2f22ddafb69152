//! Two applications, the config keys that name them, and what a seed picks of both.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::addresses::Site;
use super::flow::{Flow, Sender};
use super::generate::{self, Dice};
use super::host::Host;
use super::settings::Settings;
use super::{Case, Step};
use crate::lab::WORK;

/// Either can be held in one config and bypass in the next.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum App {
    Torrent,
    Game,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum KnownBy {
    User,
    Group,
    Path,
}

impl App {
    pub const BOTH: [Self; 2] = [Self::Torrent, Self::Game];

    pub fn name(self) -> &'static str {
        ["torrent", "game"][self as usize]
    }

    /// Its user and its group: `daemon` or `bin`, which every distribution has.
    pub fn account(self) -> u32 {
        1 + self as u32
    }

    pub fn path(self) -> String {
        format!("{WORK}/{}", self.name())
    }

    pub fn ports(self) -> Range<u16> {
        match self {
            Self::Torrent => 6_000..8_000,
            Self::Game => 8_000..10_000,
        }
    }

    pub fn to_json(self, known_by: KnownBy) -> Value {
        match known_by {
            KnownBy::User => json!({ "name": self.name(), "user": self.account() }),
            KnownBy::Group => json!({ "name": self.name(), "group": self.account() }),
            KnownBy::Path => json!({ "name": self.name(), "path": self.path() }),
        }
    }
}

/// Adds the keys to each config, the applications' traffic, reloads that change nothing else, and roams.
pub(super) fn add(case: &mut Case, dice: &Dice) {
    case.host.apps = Some(dice.any("known by", &[KnownBy::User, KnownBy::Group, KnownBy::Path]));
    pick_keys(&mut case.settings, dice);
    let mut settings = case.settings.clone();
    let earlier = std::mem::take(&mut case.steps);
    let start = earlier.iter().position(|step| *step == Step::Start).unwrap_or_default();
    for (number, mut step) in earlier.into_iter().enumerate() {
        let dice = dice.child(&format!("step {number}"));
        if let Step::Reload(new) = &mut step {
            pick_keys(new, &dice);
            settings = new.clone();
        }
        let is_open = matches!(step, Step::Open(_));
        case.steps.push(step);
        if dice.chance("open", if is_open { 60 } else { 15 }) {
            case.steps.push(Step::Open(flow(&dice, &case.host)));
        }
        if number < start || is_open {
            continue;
        }
        if dice.chance("reload", 15) {
            pick_keys(&mut settings, &dice.child("reload"));
            case.steps.push(Step::Reload(settings.clone()));
        }
        if dice.chance("roam", 5) {
            case.steps.push(Step::Roam(Some(dice.any("site", &Site::OF_FIRST_UPLINK))));
        }
    }
}

fn pick_keys(settings: &mut Settings, dice: &Dice) {
    let (one, other) =
        dice.weighted("roles", &[(3, (App::Torrent, App::Game)), (1, (App::Game, App::Torrent))]);
    let keys =
        [(3, (Some(one), None)), (3, (None, Some(other))), (2, (Some(one), Some(other))), (1, (None, None))];
    (settings.held, settings.bypassing) = dice.weighted("keys", &keys);
    settings.lists_idle_apps = dice.chance("lists idle apps", 40);
}

fn flow(dice: &Dice, host: &Host) -> Flow {
    let sender = Sender::App(dice.any("app", &App::BOTH));
    let throw = |dice: &Dice| Flow { sender, ..generate::flow(dice, host) };
    dice.until("flow", throw, |flow| flow.fits(host) && !flow.is_inbound())
}
