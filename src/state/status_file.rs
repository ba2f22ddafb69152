//! `state.json`: what the daemon last read back from the kernel, for anyone to read.

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::{Store, lock};
use crate::guard::{Mode, Posture, Suspect};
use crate::host::files;
use crate::kernel::Fingerprint;
use crate::net::Country;
use crate::plan::features::NotInForce;

const FILE: &str = "state.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct State {
    pub version: Version,
    pub time: String,
    pub pid: Option<u32>,
    pub mode: Option<Mode>,
    pub posture: Option<Posture>,
    pub reason: String,
    /// The file that the daemon reads.
    pub config: Option<String>,
    /// Of the text that is in force, to tell whether the file has been edited since.
    pub config_digest: Option<String>,
    /// The kernel was seen to hold what the posture calls for, and that posture is neither paused nor off.
    pub enforcing: bool,
    /// Whether anything vouches for `posture` and `enforcing`: a live daemon, or root's own look at the kernel.
    pub verified: bool,
    pub ip: Option<IpAddr>,
    pub country_code: Option<Country>,
    pub provider: Option<String>,
    pub lookup_err: Option<String>,
    pub enforcement_err: Option<String>,
    pub config_err: Option<String>,
    pub storage_err: Option<String>,
    /// What the kernel has refused. The rest of the table is in force without it.
    pub not_in_force: Vec<NotInForce>,
    /// What the guard has refused in the last minute that looks like the VPN's own traffic.
    pub refusing: Vec<Suspect>,
    /// Why a change of server is not met as promptly as the config asks.
    pub carrier_err: Option<String>,
    pub tunnels: Vec<Tunnel>,
    pub endpoints: Vec<String>,
    /// What the config lets out besides the tunnels and the endpoints, in words.
    pub open: Vec<String>,
    /// If there are any, only these applications are held to the VPN.
    pub only_apps: Vec<String>,
    /// When the browser of `dezhban portal` loses the uplink.
    pub portal_until: Option<String>,
    pub bans: usize,
    pub paused_until: Option<String>,
    /// The posture that a pause gives way to.
    pub resumes_to: Option<Posture>,
    pub reverts_at: Option<String>,
    pub reverts_to: Option<Fallback>,
    /// How often this daemon has undone someone's change to its table.
    pub repairs: u64,
    pub fingerprint: Option<Fingerprint>,
}

/// What a trial gives way to if no one confirms it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fallback {
    Off,
    EarlierConfig,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tunnel {
    pub name: String,
    pub up: bool,
    /// Whether the rules let traffic into it.
    pub passed: bool,
}

/// Of `state.json`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version(u32);

impl Default for Version {
    fn default() -> Self {
        Self(1)
    }
}

pub fn timestamp(time: SystemTime) -> String {
    humantime::format_rfc3339_millis(time).to_string()
}

pub fn unix_millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

impl State {
    /// Whether this is the daemon's config file.
    pub fn reads(&self, file: &Path) -> bool {
        let whole = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        self.config.as_ref().is_some_and(|own| whole(Path::new(own)) == whole(file))
    }

    /// The state on file. Its `pid` is kept only if that daemon is alive and still stands by the file.
    pub fn read(store: &Store) -> Option<Self> {
        let path = store.runtime.join(FILE);
        for _ in 0..100 {
            let mut file = File::open(&path).ok()?;
            let is_live = lock::holder(&file).is_some();
            // The daemon lets go of a file when it has replaced it.
            if is_live || file.metadata().ok()?.nlink() > 0 {
                let mut text = String::new();
                Read::by_ref(&mut file).take(32 << 20).read_to_string(&mut text).ok()?;
                let state: Self = serde_json::from_str(&text).ok()?;
                return Some(Self { pid: state.pid.filter(|_| is_live), ..state });
            }
        }
        None
    }
}

/// Writes `state.json`, and holds a lock on it as the sign that it is current.
pub struct Publisher {
    path: PathBuf,
    current: Option<(State, File)>,
}

impl Publisher {
    pub fn new(store: &Store) -> Self {
        Self { path: store.runtime.join(FILE), current: None }
    }

    /// Does nothing if the file already says this, its time aside.
    pub fn publish(&mut self, state: &State) -> io::Result<()> {
        if self.current.as_ref().is_some_and(|(published, _)| published == state) {
            return Ok(());
        }
        let mut bytes =
            serde_json::to_vec_pretty(&State { time: timestamp(SystemTime::now()), ..state.clone() })?;
        bytes.push(b'\n');
        let written = files::replace(&self.path, |file| {
            lock::hold(file)?;
            file.write_all(&bytes)?;
            file.set_permissions(Permissions::from_mode(0o644))
        });
        self.current = None;
        // No file is better than one that is no longer true.
        let file = written.inspect_err(|_| self.withdraw())?;
        self.current = Some((state.clone(), file));
        Ok(())
    }

    pub fn withdraw(&self) {
        let _ = fs::remove_file(&self.path);
    }

    /// Has the next `publish` write the file even if only its time differs.
    pub fn touch(&mut self) {
        if let Some((published, _)) = &mut self.current {
            published.time = "outdated".into();
        }
    }
}
