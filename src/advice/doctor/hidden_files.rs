//! The files that root can read and the service cannot.

use std::path::Path;

use crate::config::{Config, DEFAULT_PATH, Location};
use crate::host::service::Installation;
use crate::text::Diagnostic;

pub const FIX: &str =
    "move it to /etc/dezhban, or set ProtectHome=read-only with `sudo systemctl edit dezhban`";

/// Nothing for a config that is not the service's, since a daemon that is run by hand has no sandbox.
pub fn find(location: &Location, config: &Config) -> Vec<Diagnostic> {
    let Installation::Found(unit) = Installation::read() else { return Vec::new() };
    let own = unit.config().unwrap_or(DEFAULT_PATH.into());
    if own.canonicalize().ok().is_none_or(|own| location.path().canonicalize().ok() != Some(own)) {
        return Vec::new();
    }
    let mut files: Vec<&Path> = vec![&own];
    files.extend(config.firewall.zones.iter().filter_map(|zone| zone.file.as_deref()));
    files.extend(config.firewall.geo_database.iter().map(|file| file.as_path()));
    files.extend(config.access.iter().map(|list| list.file.as_path()));
    files.extend(config.bans.iter().map(|bans| bans.config.as_path()));
    let hidden = |file: &Path| {
        let folder = unit.hides(file)?;
        Some(Diagnostic::about(file, format!("the service cannot read under {}", folder.display())))
    };
    files.into_iter().filter_map(hidden).collect()
}
