//! Changes the config file and leaves the rest of it as it was: comments, layout, encoding, owner and mode.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use jsonc_parser::cst::{CstArray, CstInputValue, CstNode, CstObject, CstObjectProp, CstRootNode};
use serde_json::Value;

use super::node::{Document, Result, SYNTAX};
use super::{Config, Depth, LARGEST_FILE, Source};
use crate::text::{self, Diagnostic};

const NEW_FILE: &str = "// dezhban's config. After a change: sudo dezhban reload\n{\n}\n";

pub struct Editor {
    path: PathBuf,
    original: Vec<u8>,
    existed: bool,
    root: CstRootNode,
}

fn property(object: &CstObject, key: &str) -> Option<CstObjectProp> {
    object
        .properties()
        .into_iter()
        .find(|property| property.decoded_name().is_some_and(|name| name.trim().eq_ignore_ascii_case(key)))
}

fn property_or_new(object: &CstObject, key: &str) -> CstObjectProp {
    property(object, key).unwrap_or_else(|| object.append(key, CstInputValue::Null))
}

/// A value that lacks its brackets becomes the list's first entry, and is not lost.
fn list_in(place: &CstObjectProp) -> CstArray {
    match place.value().and_then(|value| value.to_serde_value()) {
        None | Some(Value::Null | Value::Array(_)) => {}
        Some(lone) => place.set_value(input(&Value::from([lone]))),
    }
    place.array_value_or_set()
}

fn add_entry(list: &CstArray, entry: &str) {
    if !list.elements().iter().any(|known| text_of(known).as_deref() == Some(entry)) {
        list.append(entry.into());
    }
}

fn input(value: &Value) -> CstInputValue {
    match value {
        Value::Null => CstInputValue::Null,
        Value::Bool(boolean) => CstInputValue::Bool(*boolean),
        Value::Number(number) => CstInputValue::Number(number.to_string()),
        Value::String(text) => CstInputValue::String(text.clone()),
        Value::Array(items) => CstInputValue::Array(items.iter().map(input).collect()),
        // A name reads best first.
        Value::Object(fields) => CstInputValue::Object(
            fields.iter().rev().map(|(key, value)| (key.clone(), input(value))).collect(),
        ),
    }
}

fn text_of(node: &CstNode) -> Option<String> {
    Some(node.as_string_lit()?.decoded_value().ok()?.trim().into())
}

fn name_of(profile: &CstNode) -> String {
    profile.as_object().and_then(|profile| text_of(&property(&profile, "name")?.value()?)).unwrap_or_default()
}

impl Editor {
    /// A file that does not exist yet is an empty config.
    pub fn open(path: &Path) -> Result<Self> {
        let (original, existed) = match text::read_bytes(path, LARGEST_FILE) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => (NEW_FILE.into(), false),
            bytes => (bytes.map_err(|error| Diagnostic::unreadable(path, &error))?, true),
        };
        let text = text::decode(original.clone());
        Document::parse(path, &text)?.root().entries()?;
        let root =
            CstRootNode::parse(&text, &SYNTAX).map_err(|error| Diagnostic::about(path, error.to_string()))?;
        Ok(Self { path: path.into(), original, existed, root })
    }

    /// The key at the end of a dotted path, made if it is missing.
    fn place(&self, path: &str) -> CstObjectProp {
        let (parents, key) = path.rsplit_once('.').map_or((None, path), |(parent, key)| (Some(parent), key));
        property_or_new(
            &parents.map_or_else(
                || self.root.object_value_or_set(),
                |parent| self.place(parent).object_value_or_set(),
            ),
            key,
        )
    }

    fn existing(&self, key: &str) -> Vec<CstNode> {
        let list = || -> Option<CstArray> {
            property(&property(&self.root.object_value()?, "vpn")?.object_value()?, key)?.array_value()
        };
        list().map(|list| list.elements()).unwrap_or_default()
    }

    pub fn set(&self, path: &str, value: &Value) {
        self.place(path).set_value(input(value));
    }

    /// What the file says at a dotted path, whether or not the config is valid. `null` is as good as absent.
    pub fn get(&self, path: &str) -> Option<Value> {
        let mut value = self.root.value()?;
        for key in path.split('.') {
            value = property(&value.as_object()?, key)?.value()?;
        }
        value.to_serde_value().filter(|value| !value.is_null())
    }

    /// Adds to the list at a dotted path, unless the entry is there.
    pub fn add(&self, path: &str, entry: &str) {
        add_entry(&list_in(&self.place(path)), entry);
    }

    pub fn append(&self, path: &str, value: &Value) {
        list_in(&self.place(path)).append(input(value));
    }

    /// Adds to a profile's endpoints. The profile is made if it is new.
    pub fn add_endpoints(&self, name: &str, endpoints: &[String]) {
        let profiles = list_in(&self.place("vpn.profiles"));
        let known = profiles.elements().into_iter().find(|profile| name_of(profile) == name);
        match known.as_ref().and_then(CstNode::as_object) {
            Some(profile) => {
                let list = list_in(&property_or_new(&profile, "endpoints"));
                for endpoint in endpoints {
                    add_entry(&list, endpoint);
                }
            }
            None => _ = profiles.append(input(&serde_json::json!({ "name": name, "endpoints": endpoints }))),
        }
    }

    /// Each profile's name and endpoints. `vpn.endpoints` comes first, with an empty name.
    pub fn profiles(&self) -> Vec<(String, Vec<String>)> {
        let texts = |nodes: Vec<CstNode>| nodes.iter().filter_map(text_of).collect::<Vec<_>>();
        let endpoints = |profile: &CstNode| {
            Some(texts(property(&profile.as_object()?, "endpoints")?.array_value()?.elements()))
        };
        let loose = Some((String::new(), texts(self.existing("endpoints"))))
            .filter(|(_, endpoints)| !endpoints.is_empty());
        loose
            .into_iter()
            .chain(self.existing("profiles").iter().map(|p| (name_of(p), endpoints(p).unwrap_or_default())))
            .collect()
    }

    /// Adds each profile, or replaces the endpoints of the one that has its name.
    pub fn put_profiles(&self, profiles: impl Iterator<Item = (String, Value)>) {
        let list = list_in(&self.place("vpn.profiles"));
        let known: std::collections::BTreeMap<_, _> =
            self.existing("profiles").into_iter().map(|node| (name_of(&node), node)).collect();
        for (name, endpoints) in profiles {
            match known.get(&name).and_then(CstNode::as_object) {
                Some(profile) => property_or_new(&profile, "endpoints").set_value(input(&endpoints)),
                None => _ = list.append(input(&serde_json::json!({ "name": name, "endpoints": endpoints }))),
            }
        }
    }

    /// Removes the profile with this name, or this entry of `vpn.endpoints`. Returns whether there was one.
    pub fn remove(&self, name: &str) -> bool {
        let profiles = self.existing("profiles").into_iter().filter(|profile| name_of(profile) == name);
        let loose = self
            .existing("endpoints")
            .into_iter()
            .filter(|endpoint| text_of(endpoint).as_deref() == Some(name));
        profiles.chain(loose).map(CstNode::remove).count() > 0
    }

    /// The config as it now stands.
    pub fn check(&self) -> Result<Config> {
        let text = self.root.to_string();
        if text::encode_like(&self.original, &text).len() as u64 > LARGEST_FILE {
            return Err(Diagnostic::about(
                &self.path,
                format!("would be over the limit of {} MiB", LARGEST_FILE >> 20),
            ));
        }
        Source { path: self.path.clone(), text }.parse_to(Depth::Whole)
    }

    /// The file's bytes when it was opened. `None` if there was no file.
    pub fn original(&self) -> Option<&[u8]> {
        self.existed.then_some(&self.original)
    }

    /// The bytes that `save` writes.
    pub fn edited(&self) -> Vec<u8> {
        text::encode_like(&self.original, &self.root.to_string())
    }

    pub fn save(&self) -> io::Result<()> {
        self.replace(&self.original, Some(&self.edited()))
    }

    /// Undoes `save`: the file gets these bytes, or with none is removed.
    pub fn put_back(&self, earlier: Option<&[u8]>) -> io::Result<()> {
        self.replace(&self.edited(), earlier)
    }

    /// Writes the original to another file, which no one can read who cannot read the config.
    pub fn copy_original(&self, copy: &Path) -> io::Result<()> {
        write_like(fs::metadata(&self.path).ok(), copy, &self.original)
    }

    fn replace(&self, expected: &[u8], contents: Option<&[u8]>) -> io::Result<()> {
        let path = self.path.canonicalize().or_else(|_| std::path::absolute(&self.path))?;
        let folder = path.parent().unwrap_or(&path);
        fs::create_dir_all(folder)?;
        let turn = File::open(folder)?;
        turn.lock()?;
        let old = fs::metadata(&path).ok();
        if old.is_some() && fs::read(&path)? != expected {
            return Err(io::Error::other("it was changed meanwhile; run the command again"));
        }
        match contents {
            Some(contents) => write_like(old, &path, contents)?,
            None => fs::remove_file(&path)?,
        }
        turn.sync_all()
    }
}

/// With the owner and the mode of `model`, if there is one.
fn write_like(model: Option<Metadata>, path: &Path, contents: &[u8]) -> io::Result<()> {
    crate::host::files::replace(path, |file| {
        file.write_all(contents)?;
        if let Some(model) = &model {
            fchown(&*file, Some(model.uid()), Some(model.gid()))?;
        }
        file.set_permissions(model.map_or(Permissions::from_mode(0o644), |model| model.permissions()))?;
        file.sync_all()
    })?;
    Ok(())
}
