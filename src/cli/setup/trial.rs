//! Puts the new config in force on the daemon's timer, and keeps it or goes back. The daemon can restore only the
//! rules; the file is restored here, and a copy of it lies beside it for when `setup` is no longer there to do so.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::cli::{Outcome, enforce, install};
use crate::config::edit::Editor;
use crate::config::{DEFAULT_PATH, Location, Source};
use crate::guard::Posture;
use crate::host::units::Systemd;
use crate::state::control::Request;
use crate::state::records::Switch;
use crate::state::{Context, Failure, Fallback, State, Store};
use crate::text::{self, printable};

use crate::advice::setup::fallback;
use crate::state;

const COPY_SUFFIX: &str = ".before-setup";
const PATIENCE_TO_START: Duration = Duration::from_secs(60);

pub struct Trial<'a> {
    editor: &'a Editor,
    file: &'a Path,
    fallback: Fallback,
    was_off: bool,
    /// The file to go back to. `None` if there was none.
    earlier: Option<Vec<u8>>,
    /// Where those bytes are kept, unless they are the new ones too.
    copy: Option<PathBuf>,
}

fn current_state() -> State {
    state::current(&Store::from_environment())
}

fn last_good() -> Option<Source> {
    Store::from_environment().load().ok().flatten()
}

fn is_last_good(file: &[u8]) -> bool {
    last_good().is_some_and(|source| source.text == text::decode(file.into()))
}

fn ask(request: &Request) -> Outcome {
    enforce::ask(request)?.map(drop).ok_or_else(enforce::no_daemon)
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

impl<'a> Trial<'a> {
    /// Writes the new config, after a copy of the earlier one. Nothing new is in force yet.
    pub fn write(editor: &'a Editor, file: &'a Path) -> Result<Self, Failure> {
        let state = current_state();
        let mut copy = file.as_os_str().to_owned();
        copy.push(COPY_SUFFIX);
        let copy = PathBuf::from(copy);
        // While an earlier run's trial goes on, the file is that run's, and its copy is the one to go back to.
        let inherited =
            fs::read(&copy).ok().filter(|bytes| state.reverts_at.is_some() && is_last_good(bytes));
        let needs_copy =
            inherited.is_none() && editor.original().is_some_and(|bytes| bytes != editor.edited());
        if needs_copy {
            editor.copy_original(&copy).cannot(&format!("write {}", shown(&copy)))?;
        }
        editor.save().cannot(&format!("write {}", shown(file)))?;
        Ok(Self {
            editor,
            file,
            fallback: fallback(&state, last_good().as_ref()),
            was_off: state.posture == Some(Posture::Off),
            copy: (needs_copy || inherited.is_some()).then_some(copy),
            earlier: inherited.or_else(|| editor.original().map(Into::into)),
        })
    }

    /// The timer runs before the new rules can, so that no moment of a lock-out is without it.
    pub fn start(&self, length: Duration) -> Outcome {
        let timer = self.timer(length);
        match self.fallback {
            Fallback::EarlierConfig => ask(&timer),
            Fallback::Off if self.was_off => ask(&Request::Reload).and_then(|()| ask(&timer)),
            Fallback::Off => ask(&timer).and_then(|()| ask(&Request::Reload)),
        }
    }

    fn timer(&self, length: Duration) -> Request {
        let millis = length.as_millis() as u64;
        match self.fallback {
            Fallback::EarlierConfig => Request::TryConfig { millis },
            Fallback::Off => Request::Arm { revert_after_millis: Some(millis) },
        }
    }

    /// A trial that has ended meanwhile, by `panic` for one, is not begun again.
    pub fn restart_timer(&self, length: Duration) -> Outcome {
        if self.is_confirmed_elsewhere() {
            return Ok(());
        }
        self.must_be_running()?;
        ask(&self.timer(length))
    }

    fn must_be_running(&self) -> Outcome {
        match current_state().reverts_at {
            Some(_) => Ok(()),
            None => Err(Failure::new("the trial had ended already")),
        }
    }

    /// By `dezhban arm` in another terminal.
    pub fn is_confirmed_elsewhere(&self) -> bool {
        let state = current_state();
        state.reverts_at.is_none()
            && state.posture != Some(Posture::Off)
            && is_last_good(&self.editor.edited())
    }

    /// This and the other endings return what is left to tell the user.
    pub fn confirm(self) -> Result<String, Failure> {
        if !self.is_confirmed_elsewhere() {
            let confirmed =
                self.must_be_running().and_then(|()| ask(&Request::Arm { revert_after_millis: None }));
            if let Err(cause) = confirmed {
                return Err(self.abandon(cause));
            }
        }
        self.remove_copy();
        Ok(String::new())
    }

    pub fn leave_on_timer(self) -> String {
        match (&self.copy, self.fallback) {
            (Some(copy), Fallback::EarlierConfig) => format!(
                "If it goes back, put the earlier file back too: sudo mv {} {}\n",
                shown(copy),
                shown(self.file)
            ),
            (Some(copy), Fallback::Off) => format!("The earlier config is kept as {}.\n", shown(copy)),
            (None, _) => String::new(),
        }
    }

    pub fn go_back(self) -> Result<String, Failure> {
        Ok(format!("It is undone: {}.\n", self.undo()?))
    }

    /// Goes back, and returns the failure that says why and to what.
    pub fn abandon(self, cause: Failure) -> Failure {
        let outcome = self.undo().unwrap_or_else(|failure| failure.message);
        Failure { message: format!("{}; {outcome}", cause.message), ..cause }
    }

    fn undo(&self) -> Result<String, Failure> {
        let file = shown(self.file);
        if self.is_confirmed_elsewhere() {
            return Err(Failure::new("the new config stays in force, since it is no longer on trial"));
        }
        if self.fallback == Fallback::Off {
            if enforce::ask(&Request::Panic)?.is_none() {
                enforce::switch_off()?;
            }
            let copy = self.copy.as_ref().map(|copy| format!(", and the earlier config in {}", shown(copy)));
            return Ok(format!(
                "dezhban is off, with your answers kept in {file}{}",
                copy.unwrap_or_default()
            ));
        }
        // The file first, so that no reload from here on finds the abandoned one.
        let restored = self.editor.put_back(self.earlier.as_deref());
        // A daemon that is not running starts on the earlier config.
        let reverted = enforce::ask(&Request::RevertConfig)?;
        // One that went back before the file did goes on saying that the file is not in force.
        let is_as_in_force = self.earlier.as_ref().is_some_and(|bytes| is_last_good(bytes));
        if restored.is_ok()
            && is_as_in_force
            && reverted.is_some_and(|reply| reply.state.config_err.is_some())
        {
            let _ = ask(&Request::Reload);
        }
        if let Err(error) = restored {
            let copy = self.copy.as_ref().map(|copy| format!("; the earlier file is {}", shown(copy)));
            let copy = copy.unwrap_or_default();
            return Err(Failure::new(format!(
                "the earlier rules are back, but {file} is not ({error}){copy}"
            )));
        }
        self.remove_copy();
        Ok(format!("the earlier config is back, in the daemon and in {file}"))
    }

    fn remove_copy(&self) {
        if let Some(copy) = &self.copy {
            let _ = fs::remove_file(copy);
        }
    }
}

/// Has a daemon running that reads `location`. One that is started here puts nothing new in force.
pub async fn ensure_daemon(location: &Location) -> Outcome {
    let store = Store::from_environment();
    let running = || State::read(&store).filter(|state| state.pid.is_some());
    if running().is_none() {
        if location.path() != Path::new(DEFAULT_PATH) {
            return Err(Failure::new(format!(
                "the service reads {DEFAULT_PATH}; for another file, start `dezhban run` first or pass --no-arm"
            )));
        }
        let mut systemd = Systemd::connect().map_err(|error| {
            Failure::new(format!(
                "cannot reach systemd ({error}); start `dezhban run` as root first, or pass --no-arm"
            ))
        })?;
        // A config that has been in force before is nothing new, and a host that is armed on it stays so.
        let is_known = fs::read(location.path()).is_ok_and(|file| is_last_good(&file));
        if !is_known && !enforce::privileged_kernel()?.has_tables().cannot("read the rules")? {
            store.save(&Switch { armed: false }).map_err(|cause| Failure::new(cause.to_string()))?;
        }
        install::start_service(&mut systemd)?;
    }
    let deadline = Instant::now() + PATIENCE_TO_START;
    while running().is_none() && Instant::now() < deadline {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    match running() {
        Some(state) if state.reads(location.path()) => Ok(()),
        Some(state) => Err(Failure::new(format!(
            "the daemon reads {}; pass that as --config",
            printable(&state.config.unwrap_or_default())
        ))),
        None => Err(Failure::new("the daemon did not start; see `journalctl -u dezhban`")),
    }
}
