//! Finds each application's cgroup, whose id is new each time that its folder is.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::firewall::{App, Cgroup, Owner};
use crate::ruleset::identifier;

/// The cgroup2 tree.
pub struct Tree(PathBuf);

impl Tree {
    pub fn find() -> Option<Self> {
        let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
        let mount = mounts
            .lines()
            .map(|line| line.split(' ').collect::<Vec<_>>())
            .find(|fields| fields.get(2) == Some(&"cgroup2"))?;
        Some(Self(mount[1].into()))
    }

    pub fn root(&self) -> &Path {
        &self.0
    }

    fn exec_folder(&self, app: &App) -> PathBuf {
        self.0.join("dezhban").join(format!("app-{}", identifier(&app.name)))
    }

    /// Makes the cgroup that `exec` will use, so that the rules know it before any program is in it.
    pub fn prepare(&self, app: &App) -> io::Result<()> {
        let folder = self.exec_folder(app);
        fs::create_dir_all(&folder)?;
        folder
            .ancestors()
            .take(2)
            .try_for_each(|folder| fs::set_permissions(folder, fs::Permissions::from_mode(0o755)))
    }

    pub fn admit(&self, app: &App, process: u32) -> io::Result<()> {
        fs::write(self.exec_folder(app).join("cgroup.procs"), process.to_string())
    }

    /// The cgroups that exist, by application. `watch` is given each folder in which a change would matter,
    /// before that folder is read.
    pub fn locate(&self, apps: &[App], watch: &mut dyn FnMut(&Path)) -> BTreeMap<String, Cgroup> {
        let mut units = BTreeMap::new();
        if apps.iter().any(|app| matches!(app.owner, Owner::Unit(_))) {
            find_units(&self.0, watch, &mut units);
        }
        let mut found = BTreeMap::new();
        for app in apps {
            let folder = match &app.owner {
                // systemd puts an underscore before a name that a controller's file could have.
                Owner::Unit(unit) => units.get(unit).or_else(|| units.get(&format!("_{unit}"))).cloned(),
                Owner::Cgroup(path) => Some(self.0.join(path)),
                Owner::Exec => Some(self.exec_folder(app)),
                Owner::User(_) | Owner::Group(_) | Owner::Program { .. } => None,
            };
            let Some(folder) = folder else { continue };
            let parents: Vec<_> =
                folder.ancestors().skip(1).take_while(|parent| parent.starts_with(&self.0)).collect();
            parents.iter().rev().for_each(|parent| watch(parent));
            if let Ok(id) = id_of(&folder) {
                let path = folder.strip_prefix("/sys/fs/cgroup").unwrap_or(&folder).to_string_lossy().into();
                found.insert(app.name.clone(), Cgroup { id, level: parents.len() as u32, path });
            }
        }
        found
    }
}

/// A 32-bit kernel's inode number is only half of the id. The file handle is all of it.
pub fn id_of(cgroup: &Path) -> io::Result<u64> {
    #[repr(C)]
    struct Handle {
        length: u32,
        kind: i32,
        id: u64,
    }
    let path = CString::new(cgroup.as_os_str().as_bytes())?;
    let (mut handle, mut mount) = (Handle { length: 8, kind: 0, id: 0 }, 0i32);
    // SAFETY: the path ends with a zero, and the kernel writes at most `length` bytes after the handle's header.
    let status = unsafe {
        let (call, flags) = (nix::libc::SYS_name_to_handle_at, nix::libc::AT_SYMLINK_FOLLOW);
        nix::libc::syscall(call, nix::libc::AT_FDCWD, path.as_ptr(), &raw mut handle, &raw mut mount, flags)
    };
    // A container may be refused the call.
    if status == 0 { Ok(handle.id) } else { Ok(fs::metadata(cgroup)?.ino()) }
}

/// Only through slices: below any other unit, its user may give a cgroup any name.
fn find_units(slice: &Path, watch: &mut dyn FnMut(&Path), units: &mut BTreeMap<String, PathBuf>) {
    watch(slice);
    for entry in fs::read_dir(slice)
        .into_iter()
        .flatten()
        .flatten()
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
    {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.ends_with(".slice") {
            find_units(&entry.path(), watch, units);
        }
        units.insert(name, entry.path());
    }
}
