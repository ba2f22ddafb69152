//! The browsers that `portal` knows, and how each is given a profile of its own.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::{fs, io};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Engine {
    Chromium,
    Firefox,
}

const KNOWN: [(&str, Engine); 10] = [
    ("chromium", Engine::Chromium),
    ("chromium-browser", Engine::Chromium),
    ("google-chrome", Engine::Chromium),
    ("google-chrome-stable", Engine::Chromium),
    ("brave-browser", Engine::Chromium),
    ("microsoft-edge", Engine::Chromium),
    ("vivaldi", Engine::Chromium),
    ("firefox", Engine::Firefox),
    ("firefox-esr", Engine::Firefox),
    ("librewolf", Engine::Firefox),
];

/// A portal needs plain DNS and plain HTTP, with no proxy between.
const FIREFOX_SETTINGS: &str = r#"user_pref("network.proxy.type", 0);
user_pref("network.trr.mode", 5);
user_pref("dom.security.https_first", false);
user_pref("datareporting.policy.dataSubmissionEnabled", false);
user_pref("browser.shell.checkDefaultBrowser", false);
user_pref("browser.aboutwelcome.enabled", false);
"#;
const CHROMIUM_OPTIONS: &str = "--no-first-run --no-default-browser-check --no-proxy-server --disable-sync \
    --disable-background-networking --disable-component-update --password-store=basic";

pub struct Browser {
    pub program: PathBuf,
    engine: Engine,
}

impl Browser {
    pub fn called(program: &Path) -> Option<Self> {
        let (_, engine) = KNOWN.into_iter().find(|(name, _)| program.ends_with(name))?;
        Some(Self { program: program.into(), engine })
    }

    pub fn installed() -> Option<Self> {
        let folders: Vec<_> =
            std::env::split_paths(&std::env::var_os("PATH")?).chain(["/snap/bin".into()]).collect();
        let mut programs =
            KNOWN.iter().flat_map(|(name, _)| folders.iter().map(move |folder| folder.join(name)));
        Self::called(&programs.find(|program| program.is_file())?)
    }

    /// Where its profile can be. A Snap has a /tmp of its own.
    pub fn scratch_folder(&self, home: Option<&Path>) -> PathBuf {
        let name = self.program.file_name().unwrap_or_default().to_string_lossy();
        let name = name.trim_end_matches("-browser");
        match home.filter(|_| Path::new("/snap/bin").join(name).exists()) {
            Some(home) => home.join("snap").join(name).join("common"),
            None => "/tmp".into(),
        }
    }

    /// Prepares the empty folder, and returns the options that have the browser use it.
    pub fn use_profile(&self, profile: &Path) -> io::Result<Vec<OsString>> {
        if self.engine == Engine::Firefox {
            fs::write(profile.join("user.js"), FIREFOX_SETTINGS)?;
            return Ok(vec!["--no-remote".into(), "--profile".into(), profile.into()]);
        }
        let mut folder = OsString::from("--user-data-dir=");
        folder.push(profile);
        let mut options: Vec<_> =
            [folder].into_iter().chain(CHROMIUM_OPTIONS.split(' ').map(Into::into)).collect();
        // It refuses to start as root without.
        options.extend(nix::unistd::geteuid().is_root().then(|| "--no-sandbox".into()));
        Ok(options)
    }
}
