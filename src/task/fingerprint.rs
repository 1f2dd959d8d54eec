//! The parts of a task's key. One structure gives both the key and the reason for a new one.

use serde::{Deserialize, Serialize};

use super::tree::{self, Flat};
use super::{Outcome, Reason, Site, Spec};
use crate::stamp::Snapshot;
use crate::store::record::pack_to_vec;

pub type Hash = [u8; 32];

/// Its encoding is what the key is a digest of, so its shape is fixed.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fingerprint {
    pub version: Hash,
    pub values: Vec<(String, Hash)>,
    /// `None` for one that is unset.
    pub variables: Vec<(String, Option<Hash>)>,
    pub used: Vec<(String, Hash)>,
    pub files: Hash,
    pub declaration: Hash,
}

pub fn digest(fields: &impl Serialize) -> Hash {
    blake3::hash(&pack_to_vec(fields)).into()
}

impl Fingerprint {
    pub fn new(site: &Site, spec: &Spec, dependencies: &[&Outcome], files: Hash) -> Fingerprint {
        let task = spec.task;
        let variable = |name: &String| {
            let value = std::env::var_os(name);
            (name.clone(), value.map(|value| digest(&(name, value.as_encoded_bytes()))))
        };
        let mut variables: Vec<_> = task.variables.iter().map(variable).collect();
        variables.sort_unstable();
        variables.dedup();
        let mut used: Vec<_> = (task.used.iter().chain(dependencies.iter().copied()))
            .map(|used| (used.id().to_owned(), used.details.state.head.output_hash))
            .collect();
        // Stable, so that two outcomes of one task keep their order.
        used.sort_by(|(a, _), (b, _)| a.cmp(b));
        used.dedup();

        let executable = spec.executable.as_ref().map(|hash| hash.as_bytes());
        let (outputs, areas) =
            (Vec::from_iter(spec.outputs.iter()), Vec::from_iter(spec.areas.iter()));
        let mut dirs = Vec::from_iter(&spec.output_dirs);
        dirs.sort_unstable();
        dirs.dedup();
        Fingerprint {
            version: digest(&(site.cache.dir().settings().version, &task.version, executable)),
            values: spec.values.iter().map(|(name, hash)| ((*name).to_owned(), *hash)).collect(),
            variables,
            used,
            files,
            declaration: digest(&(outputs, dirs, areas, task.is_reproducible)),
        }
    }

    pub fn key(&self, id: &str) -> Hash {
        digest(&("restamp task key 1", id, self))
    }

    /// The first way in which `self` differs from `old`. `files` gives both sides' input files.
    pub fn change_from(&self, old: &Fingerprint, files: [&Snapshot; 2]) -> Option<Reason> {
        if self.version != old.version {
            return Some(Reason::VersionChanged);
        }
        let other_files = || Reason::FilesChanged(tree::differences(files[0], files[1]));
        (first_difference(&old.values, &self.values).map(Reason::InputChanged))
            .or_else(|| first_difference(&old.variables, &self.variables).map(Reason::EnvChanged))
            .or_else(|| first_difference(&old.used, &self.used).map(Reason::DependencyChanged))
            .or_else(|| (self.files != old.files).then(other_files))
            .or_else(|| (self.declaration != old.declaration).then_some(Reason::DeclarationChanged))
    }
}

/// Both lists are sorted by name.
fn first_difference<T: PartialEq>(old: &[(String, T)], new: &[(String, T)]) -> Option<String> {
    let same = old.iter().zip(new).take_while(|(old, new)| old == new).count();
    [old.get(same), new.get(same)].into_iter().flatten().map(|(name, _)| name).min().cloned()
}

/// Covers each file's name, kind, executable bit and content.
pub fn digest_files(snapshot: &Snapshot) -> Hash {
    let mut bytes = Vec::new();
    for (key, stamp) in Flat::of(snapshot).0 {
        let (kind, is_executable, hash) = tree::identity(&stamp);
        bytes.extend((key.len() as u64).to_le_bytes());
        bytes.extend_from_slice(key);
        bytes.extend([kind as u8, is_executable.into()]);
        bytes.extend(hash.unwrap_or_default());
    }
    blake3::hash(&bytes).into()
}

/// The key under which a result goes to a remote store.
pub fn shared_key(key: &Hash, is_portable: bool) -> Hash {
    let platform = (!is_portable).then_some((std::env::consts::OS, std::env::consts::ARCH));
    digest(&("restamp shared key 1", key, platform))
}
