//! Checking a task's declaration, and normalizing its paths.

use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;

use super::builder::{OutputKind, Task, split_id};
use super::cache::CacheLevel;
use super::inputs::{FileInputs, Overlap};
use super::project::Project;
use crate::error::{Error, ErrorKind, Result};
use crate::platform;
use crate::stamp::ByteList;
use crate::store::executable_hash;
use crate::task::paths;

/// A task whose declaration is valid, as far as names tell. `outputs/rules.rs` checks the disk.
#[derive(Clone)]
pub struct CheckedTask<'a> {
    pub declared: Declaration<'a>,
    /// The task's own level, or else the cache's default.
    pub level: CacheLevel,
    pub inputs: FileInputs,
    /// The declared files and directories, sorted, less any that lies below another.
    pub outputs: ByteList,
    /// The outputs that are created as directories before the work.
    pub output_dirs: Vec<Vec<u8>>,
    /// Sorted, less any that lies below another.
    pub areas: ByteList,
}

/// A `Cow` would do, but would make each task of a large plan as big as a whole [`Task`].
#[derive(Clone)]
pub enum Declaration<'a> {
    Borrowed(&'a Task),
    Owned(Arc<Task>),
}

impl Deref for Declaration<'_> {
    type Target = Task;

    fn deref(&self) -> &Task {
        match self {
            Declaration::Borrowed(task) => task,
            Declaration::Owned(task) => task,
        }
    }
}

impl<'a> CheckedTask<'a> {
    pub fn new(task: &'a Task, project: &Project) -> Result<CheckedTask<'a>> {
        let invalid = |kind, cause: &dyn Display| {
            Error::new(kind, format_args!("cannot run the task `{}`: {cause}", task.id))
        };
        if split_id(&task.id).1.is_empty() {
            return Err(invalid(ErrorKind::Task, &"its id must be `module/task`, or a name"));
        }
        let is_unusable = |name: &&String| name.is_empty() || name.contains(['=', '\0']);
        if let Some(name) = task.variables.iter().find(is_unusable) {
            // What follows a `=` is likely the variable's value, which may be a secret.
            let name = name.split_inclusive('=').next().unwrap_or_default();
            return Err(invalid(ErrorKind::Task, &format!("`{name}` is not a variable's name")));
        }
        if let Some((name, Err(cause))) = task.values.iter().find(|(_, digest)| digest.is_err()) {
            return Err(invalid(ErrorKind::Value, &format!("its input `{name}`: {cause}")));
        }
        task.is_versioned_by_executable.then(executable_hash).transpose()?;

        let mut outputs = Vec::new();
        let mut output_dirs = Vec::new();
        let mut areas = Vec::new();
        for (path, kind) in &task.outputs {
            let path = project.normal(path)?;
            if *kind == OutputKind::Dir {
                output_dirs.push(path.to_vec());
            }
            if *kind == OutputKind::Area { areas.push(path) } else { outputs.push(path) }
        }
        let outermost = paths::outermost(&outputs);
        let checked = CheckedTask {
            declared: Declaration::Borrowed(task),
            level: task.level.unwrap_or(project.cache.0.level),
            inputs: FileInputs::new(task, project, &outermost)?,
            outputs: outermost,
            output_dirs,
            areas: paths::outermost(&areas),
        };
        for output in &outputs {
            checked.check_output(output, &project.cache_dirs)?;
        }
        // An area may hold the cache and the inputs, since the task owns only what it names there.
        for area in &areas {
            checked.check_name(area, &[])?;
        }
        Ok(checked)
    }

    /// A copy that borrows nothing, as a `TrackedFs` needs, since that type has no lifetime.
    pub fn detached(&self) -> CheckedTask<'static> {
        let CheckedTask { declared, level, inputs, outputs, output_dirs, areas } = self.clone();
        let declared = Declaration::Owned(Arc::new(Task::clone(&declared)));
        CheckedTask { declared, level, inputs, outputs, output_dirs, areas }
    }

    pub fn id(&self) -> &str {
        &self.declared.id
    }

    /// The area that `path` lies below.
    pub fn area_of<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        paths::ancestors(path).find(|dir| self.areas.find(dir).is_some())
    }

    /// Checks, without looking at the disk, that `path` may be an output and is not also an input.
    pub fn check_output(&self, path: &[u8], cache_dirs: &[Vec<u8>]) -> Result<()> {
        self.check_name(path, cache_dirs)?;
        let is_dir = self.output_dirs.iter().any(|dir| dir == path);
        match if is_dir { self.inputs.overlap_with_dir(path) } else { self.inputs.overlap(path) } {
            Overlap::Certain => Err(self.reads_own_output(path)),
            _ => Ok(()),
        }
    }

    fn check_name(&self, path: &[u8], cache_dirs: &[Vec<u8>]) -> Result<()> {
        let fault = paths::why_never_an_output(path, cache_dirs);
        fault.map_or(Ok(()), |why| Err(self.bad_output(path, why)))
    }

    pub fn reads_own_output(&self, path: &[u8]) -> Error {
        self.bad_output(path, "the task's own inputs include it, so it could never be a hit")
    }

    pub fn in_no_area(&self, path: &[u8]) -> Error {
        self.bad_output(path, "it is not below an area that the task names")
    }

    /// Those of `outputs` that lie in an area, sorted.
    pub fn in_areas<'p>(&self, outputs: impl Iterator<Item = &'p [u8]>) -> ByteList {
        if self.areas.is_empty() {
            return ByteList::default();
        }
        paths::sorted(outputs.filter(|path| self.area_of(path).is_some()))
    }

    pub fn bad_output(&self, path: &[u8], cause: impl Display) -> Error {
        bad_output(self.id(), path, cause)
    }
}

/// The error for a `path` that the task `id` may not own.
pub fn bad_output(id: &str, path: &[u8], cause: impl Display) -> Error {
    let cause = format_args!("as an output of the task `{id}`, {cause}");
    Error::at(ErrorKind::Task, "use", platform::as_path(path), cause)
}
