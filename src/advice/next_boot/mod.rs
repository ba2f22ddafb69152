//! Whether the next boot would be guarded, from facts about the unit, the stored switch and the config.

mod gather;

use std::path::PathBuf;

use serde::Serialize;

pub use self::gather::foresee;
use crate::guard::Mode;
use crate::host::service::{Installation, UNIT, Unit};
use crate::state::State;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct NextBoot {
    /// `None` if that could not be checked.
    pub guarded: Option<bool>,
    /// Why it would not be, or why that is not known.
    pub cause: Option<String>,
    pub fix: Option<String>,
    #[serde(skip)]
    pub origin: Origin,
}

/// Where the cause lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The service would not start, or not with the config that it should.
    Service,
    /// It would, and the switch or the config asks for no guard.
    Choice,
    /// Nothing was seen to be wrong.
    Nowhere,
}

pub struct Facts {
    pub installation: Installation,
    pub has_binary: bool,
    /// The file that the service reads.
    pub config: PathBuf,
    /// The file that the running daemon reads, if it is another.
    pub other_config: Option<PathBuf>,
    /// A file that the service needs, and its mount point, which comes after the network.
    pub late_mount: Option<(PathBuf, PathBuf)>,
    pub switch: StoredSwitch,
    pub contents: Contents,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoredSwitch {
    Armed,
    Off,
    /// Armed for now, but stored as off until that is confirmed.
    Unconfirmed,
    Unknown,
}

/// What a start would make of the config file, going back to the last good one if it must.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Guards,
    GuardsNothing,
    /// It is missing or bad, and no good one is stored.
    Unusable,
    Unknown,
}

impl NextBoot {
    const GUARDED: Self = Self { guarded: Some(true), cause: None, fix: None, origin: Origin::Nowhere };

    /// What there is to warn of about the next boot, unless the posture shows it already.
    pub fn warning(&self, state: &State) -> Option<String> {
        let is_guarded_for_good =
            state.enforcing && state.mode != Some(Mode::Legacy) && state.reverts_at.is_none();
        let is_news = match self.origin {
            Origin::Service => true,
            Origin::Choice => is_guarded_for_good,
            Origin::Nowhere => false,
        };
        let verdict =
            if self.guarded == Some(false) { "would be UNGUARDED" } else { "may not be guarded as now" };
        self.cause.as_ref().filter(|_| is_news).map(|cause| format!("{verdict}: {cause}"))
    }

    fn unguarded(cause: impl Into<String>, fix: impl Into<String>) -> Self {
        Self {
            guarded: Some(false),
            cause: Some(cause.into()),
            fix: Some(fix.into()),
            origin: Origin::Service,
        }
    }

    fn chosen(cause: impl Into<String>, fix: &str) -> Self {
        Self { origin: Origin::Choice, ..Self::unguarded(cause, fix) }
    }

    fn unchecked(cause: impl Into<String>, fix: &str) -> Self {
        Self { guarded: None, origin: Origin::Nowhere, ..Self::unguarded(cause, fix) }
    }
}

impl Facts {
    pub fn judge(&self) -> NextBoot {
        match &self.installation {
            Installation::NoSystemd => NextBoot::unchecked(
                "systemd does not run this host",
                "have its init start `dezhban run` before the network",
            ),
            Installation::Missing => {
                NextBoot::unguarded(format!("{UNIT} is not installed"), "sudo dezhban install")
            }
            Installation::Masked => NextBoot::unguarded(
                format!("{UNIT} is masked"),
                "sudo systemctl unmask dezhban && sudo dezhban install",
            ),
            Installation::Unreadable(file) => {
                NextBoot::unchecked(format!("{} cannot be read", file.display()), "run this as root")
            }
            Installation::Found(unit) => self.fault_of(unit).unwrap_or_else(|| self.what_it_would_do()),
        }
    }

    fn fault_of(&self, unit: &Unit) -> Option<NextBoot> {
        let (binary, config) = (unit.binary().unwrap_or("".as_ref()).display(), self.config.display());
        let fault = if !unit.is_enabled {
            NextBoot::unguarded(format!("{UNIT} is not enabled"), "sudo systemctl enable dezhban")
        } else if !unit.is_plain() {
            NextBoot::unchecked(
                format!("{UNIT} has a condition or a command that only systemd can work out"),
                "read it with `systemctl cat dezhban`",
            )
        } else if unit.is_dry_run() {
            NextBoot::unguarded(
                format!("{UNIT} makes only a dry run"),
                "take --dry-run out: sudo systemctl edit dezhban",
            )
        } else if !self.has_binary {
            NextBoot::unguarded(
                format!("{UNIT} runs {binary}, which is missing or cannot be run"),
                "sudo dezhban install, or install the package again",
            )
        } else if let Some((file, point)) = &self.late_mount {
            NextBoot::unguarded(
                format!(
                    "{} is on {}, which is not mounted before the network",
                    file.display(),
                    point.display()
                ),
                "keep it on a local file system that /etc/fstab mounts at boot",
            )
        } else if let Some(other) = &self.other_config {
            NextBoot {
                guarded: matches!(self.contents, Contents::GuardsNothing | Contents::Unusable)
                    .then_some(false),
                ..NextBoot::unguarded(
                    format!("{UNIT} reads {config}, and the daemon that runs now reads {}", other.display()),
                    format!("sudo install -D -m 644 {} {config}", other.display()),
                )
            }
        } else if let Some(folder) = unit.hides(&self.config) {
            // A config that was good before it was moved there would still be used.
            NextBoot {
                guarded: (self.contents == Contents::Unusable).then_some(false),
                ..NextBoot::unguarded(
                    format!("{config} is under {}, where the service cannot read", folder.display()),
                    "move it to /etc/dezhban",
                )
            }
        } else {
            return None;
        };
        Some(fault)
    }

    fn what_it_would_do(&self) -> NextBoot {
        let config = self.config.display();
        match (self.switch, self.contents) {
            (_, Contents::GuardsNothing) => NextBoot::chosen(
                format!("{config} neither enables the VPN guard nor blocks a country"),
                "sudo dezhban setup",
            ),
            (_, Contents::Unusable) => {
                NextBoot::chosen(format!("{config} is missing or not valid"), "sudo dezhban setup")
            }
            (StoredSwitch::Off, _) => {
                NextBoot::chosen("dezhban is stored as switched off", "sudo dezhban arm")
            }
            (StoredSwitch::Unconfirmed, _) => {
                NextBoot::chosen("the arming is not confirmed", "sudo dezhban arm")
            }
            (StoredSwitch::Unknown, _) => {
                NextBoot::unchecked("the stored switch cannot be read", "run this as root")
            }
            (_, Contents::Unknown) => NextBoot::unchecked(
                format!("{config} is unreadable, not valid or not confirmed"),
                "sudo dezhban validate",
            ),
            (StoredSwitch::Armed, Contents::Guards) => NextBoot::GUARDED,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::service::tests::unit;

    fn healthy() -> Facts {
        Facts {
            installation: Installation::Found(unit("")),
            has_binary: true,
            config: "/etc/dezhban/dezhban.json".into(),
            other_config: None,
            late_mount: None,
            switch: StoredSwitch::Armed,
            contents: Contents::Guards,
        }
    }

    #[track_caller]
    fn says(facts: Facts, guarded: Option<bool>, cause: &str) {
        let boot = facts.judge();
        assert!(
            boot.guarded == guarded && boot.cause.as_ref().is_some_and(|said| said.contains(cause)),
            "{boot:?}"
        );
    }

    #[test]
    fn each_thing_that_would_leave_the_boot_unguarded_is_named() {
        assert_eq!(healthy().judge(), NextBoot::GUARDED);
        let dry = Installation::Found(unit("ExecStart=/usr/bin/dezhban run --dry-run"));
        for (facts, cause) in [
            (Facts { installation: Installation::Missing, ..healthy() }, "not installed"),
            (Facts { installation: Installation::Masked, ..healthy() }, "masked"),
            (Facts { installation: Installation::Found(Unit::default()), ..healthy() }, "not enabled"),
            (Facts { installation: dry, ..healthy() }, "dry run"),
            (Facts { has_binary: false, ..healthy() }, "/usr/bin/dezhban"),
            (
                Facts { late_mount: Some(("/var/lib/dezhban".into(), "/var".into())), ..healthy() },
                "not mounted",
            ),
            (
                Facts { other_config: Some("/srv/d".into()), contents: Contents::Unusable, ..healthy() },
                "/srv/d",
            ),
            (Facts { config: "/root/d".into(), contents: Contents::Unusable, ..healthy() }, "under /root"),
            (Facts { switch: StoredSwitch::Off, ..healthy() }, "switched off"),
            (Facts { switch: StoredSwitch::Unconfirmed, ..healthy() }, "not confirmed"),
            (Facts { contents: Contents::GuardsNothing, ..healthy() }, "neither"),
        ] {
            says(facts, Some(false), cause);
        }
    }

    #[test]
    fn what_is_not_known_is_called_neither_guarded_nor_unguarded() {
        says(
            Facts { installation: Installation::NoSystemd, switch: StoredSwitch::Off, ..healthy() },
            None,
            "systemd",
        );
        says(
            Facts { installation: Installation::Found(unit("ConditionHost=a")), ..healthy() },
            None,
            "condition",
        );
        says(Facts { switch: StoredSwitch::Unknown, ..healthy() }, None, "switch");
        says(Facts { other_config: Some("/srv/d".into()), ..healthy() }, None, "/srv/d");
    }
}
