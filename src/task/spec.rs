//! A task's description, checked and turned into keys.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::builder::OutputKind;
use super::inputs::{Inputs, Overlap};
use super::state::Home;
use super::{CacheLevel, Task, TaskCache, tree};
use crate::changes::PathNormalizer;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::{ByteList, FollowSymlinks, Scanner, Style};
use crate::store::executable_hash;
use crate::value::Digest;

/// A cache, and its root as that resolves now.
pub struct Site {
    pub cache: TaskCache,
    normalizer: PathNormalizer,
    pub(super) base: Arc<Path>,
    /// The cache's directories, as spelled.
    pub(super) cache_keys: Vec<Vec<u8>>,
}

impl Site {
    pub fn new(cache: &TaskCache) -> Result<Site> {
        let normalizer = PathNormalizer::new(Some(cache.dir().root()))?;
        let cache_keys =
            cache.directories().map(|dir| normalizer.normalize(dir)).collect::<Result<_>>()?;
        Ok(Site { cache: cache.clone(), base: normalizer.base().into(), normalizer, cache_keys })
    }

    /// The root, with every link resolved.
    pub fn base(&self) -> &Path {
        &self.base
    }

    pub fn path_of(&self, key: &[u8]) -> PathBuf {
        platform::join(self.base(), key)
    }

    /// The key of a path that is absolute or relative to the root.
    pub fn key(&self, path: &Path) -> Result<Vec<u8>> {
        let bytes = platform::as_bytes(path);
        if platform::is_plain(bytes) && path.is_relative() && platform::representable(bytes) {
            return Ok(bytes.to_vec());
        }
        self.normalizer.normalize(&self.base().join(path))
    }

    pub(super) fn input_scanner(&self) -> Scanner<'_> {
        let on_progress = self.cache.dir().settings().on_progress.as_ref();
        Scanner { on_progress, ..Scanner::new(self.base(), Style::Hash) }
    }

    pub(super) fn output_scanner(&self) -> Scanner<'_> {
        Scanner { follow_symlinks: FollowSymlinks::Never, ..self.input_scanner() }
    }
}

/// The module and the name of a task.
pub fn split_id(id: &str) -> (&str, &str) {
    id.rsplit_once('/').unwrap_or(("", id))
}

pub struct Spec<'a> {
    pub task: &'a Task,
    pub(super) level: CacheLevel,
    pub(super) executable: Option<Digest>,
    /// Sorted by name.
    pub(super) values: Vec<(&'a str, [u8; 32])>,
    pub inputs: Inputs,
    /// None lies below another.
    pub outputs: ByteList,
    pub(super) output_dirs: Vec<Vec<u8>>,
    pub areas: ByteList,
}

impl<'a> Spec<'a> {
    pub fn new(task: &'a Task, site: &Site) -> Result<Spec<'a>> {
        let invalid = |kind, cause: &dyn Display| {
            Error::new(kind, format_args!("cannot run the task `{}`: {cause}", task.id))
        };
        if split_id(&task.id).1.is_empty() {
            return Err(invalid(ErrorKind::Task, &"its id must be `module/task`, or a name"));
        }
        let is_unusable = |name: &&String| name.is_empty() || name.contains(['=', '\0']);
        if let Some(name) = task.variables.iter().find(is_unusable) {
            // What follows a `=` is likely a value, and those are never shown.
            let name = name.split_inclusive('=').next().unwrap_or_default();
            return Err(invalid(ErrorKind::Task, &format!("`{name}` is not a variable's name")));
        }
        let mut values = Vec::with_capacity(task.values.len());
        for (name, digest) in &task.values {
            let unfit = |cause| invalid(ErrorKind::Value, &format!("its input `{name}`: {cause}"));
            values.push((name.as_str(), *digest.as_ref().map_err(unfit)?));
        }
        // Stable, so that values given under one name keep their order.
        values.sort_by_key(|(name, _)| *name);

        let (mut outputs, mut output_dirs, mut areas) = (Vec::new(), Vec::new(), Vec::new());
        for (path, kind) in &task.outputs {
            let key = site.key(path)?;
            if *kind == OutputKind::Dir {
                output_dirs.push(key.clone());
            }
            if *kind == OutputKind::Area { areas.push(key) } else { outputs.push(key) }
        }
        let spec = Spec {
            task,
            level: task.level.unwrap_or(site.cache.level()),
            executable: task.is_versioned_by_executable.then(executable_hash).transpose()?,
            values,
            inputs: Inputs::new(task, site)?,
            outputs: tree::outermost(&outputs),
            output_dirs,
            areas: tree::outermost(&areas),
        };
        for key in &outputs {
            spec.check_output(key, &site.cache_keys)?;
        }
        areas.iter().try_for_each(|key| spec.check_name(key, &[]))?;
        Ok(spec)
    }

    pub fn id(&self) -> &'a str {
        &self.task.id
    }

    /// The outputs that its last run named in its areas, even if that run failed or was killed.
    pub fn named_outputs(&self, site: &Site) -> ByteList {
        if self.areas.is_empty() {
            return ByteList::default();
        }
        let home = Home::of(&site.cache, self.id());
        let last = home.read().ok().flatten().map(|last| last.state.outputs.listed.paths);
        let (last, unrecorded) = (last.unwrap_or_default(), home.journal().read());
        tree::sorted(last.iter().chain(unrecorded.iter()).filter(|key| self.area_of(key).is_some()))
    }

    /// What can be told of an output without looking at the disk.
    pub(super) fn check_output(&self, key: &[u8], caches: &[Vec<u8>]) -> Result<()> {
        self.check_name(key, caches)?;
        let is_dir = self.output_dirs.iter().any(|dir| dir == key);
        match if is_dir { self.inputs.overlap_with_dir(key) } else { self.inputs.overlap(key) } {
            Overlap::Certain => Err(self.reads_own_output(key)),
            _ => Ok(()),
        }
    }

    fn check_name(&self, key: &[u8], caches: &[Vec<u8>]) -> Result<()> {
        super::bounds::objection(key, caches).map_or(Ok(()), |why| Err(self.bad_output(key, why)))
    }

    pub(super) fn reads_own_output(&self, key: &[u8]) -> Error {
        self.bad_output(key, "the task's own inputs take it in, so it could never be a hit")
    }

    pub(super) fn in_no_area(&self, key: &[u8]) -> Error {
        self.bad_output(key, "it is not below an area that the task names")
    }

    pub(super) fn bad_output(&self, key: &[u8], cause: impl Display) -> Error {
        let cause = format_args!("as an output of the task `{}`, {cause}", self.id());
        Error::at(ErrorKind::Task, "use", platform::as_path(key), cause)
    }

    /// The area that `key` lies below.
    pub(super) fn area_of<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        tree::parents(key).find(|parent| self.areas.find(parent).is_some())
    }
}
