//! The files that a task reads: finding them, and telling whether they include a path.

use std::path::Path;
use std::sync::Arc;

use super::builder::Task;
use super::project::Project;
use crate::changes::is_outside_root;
use crate::error::{Error, ErrorKind, Result};
use crate::find::{self, Globs, WalkOptions, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::walk::prefix_of;
use crate::stamp::{ByteList, Snapshot};
use crate::task::paths;
use crate::task::storage::{Hash, digest};

/// A task's declared input files and globs.
#[derive(Clone, Default)]
pub struct FileInputs {
    /// The files and directories that are named one by one, sorted.
    files: ByteList,
    searches: Vec<GlobSearch>,
    /// What is not excluded, and the excludes, if the task has both excludes and named files.
    unexcluded: Option<Box<(Arc<Globs>, Vec<String>)>>,
    /// The task's own outputs, if it has globs.
    outputs: ByteList,
}

/// A walk from the part of a glob before its first wildcard: from `src` for `src/**/*.c`.
#[derive(Clone)]
pub struct GlobSearch {
    pub start: Vec<u8>,
    globs: Arc<Globs>,
    /// How many leading bytes of a path are skipped before it is matched. Under the root that is
    /// none. Outside it, the globs are relative to `start`.
    skipped: usize,
}

/// Whether a task's inputs include the file at a path, or a file below it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    None,
    /// That depends on the names of the files below the path, as with the glob `**/*.c`.
    Possible,
    Certain,
}

impl FileInputs {
    pub fn new(task: &Task, project: &Project, outputs: &ByteList) -> Result<FileInputs> {
        let in_task = |error: Error| {
            Error::new(error.kind(), format_args!("cannot run the task `{}`: {error}", task.id))
        };
        if task.files.iter().any(|path| path.as_os_str().is_empty())
            || task.globs.iter().any(String::is_empty)
        {
            return Err(in_task(Error::new(ErrorKind::Task, "one of its inputs is an empty path")));
        }
        let files =
            task.files.iter().map(|path| project.normalize(path)).collect::<Result<Vec<_>>>()?;
        let mut inputs = FileInputs::default();
        if !files.is_empty() && !task.excluded_globs.is_empty() {
            let unexcluded = project.globs(&[], &task.excluded_globs).map_err(in_task)?;
            inputs.unexcluded = Some(Box::new((unexcluded, task.excluded_globs.clone())));
        }
        if !task.globs.is_empty() {
            inputs.outputs = outputs.clone();
        }
        inputs.with_globs(&task.globs, &task.excluded_globs, project, files).map_err(in_task)
    }

    /// The globs of `task` that match none of the files in `found`.
    pub fn unmatched_globs<'t>(
        task: &'t Task,
        project: &Project,
        found: &Snapshot,
    ) -> impl Iterator<Item = &'t String> {
        let existing = || found.listed.iter().filter(|(_, stamp)| stamp.exists());
        task.globs.iter().filter(move |glob| {
            // All that was found is then this glob's, which saves compiling it.
            if task.globs.len() == 1 && task.files.is_empty() {
                return existing().next().is_none();
            }
            let alone = std::slice::from_ref(*glob);
            let alone =
                FileInputs::default().with_globs(alone, &task.excluded_globs, project, Vec::new());
            alone.is_ok_and(|alone| !existing().any(|(path, _)| alone.includes(path)))
        })
    }

    /// Adds a search for each glob. A glob outside the root that has no wildcard joins `files`.
    fn with_globs(
        mut self,
        globs: &[String],
        excluded: &[String],
        project: &Project,
        mut files: Vec<Vec<u8>>,
    ) -> Result<FileInputs> {
        let mut under_root = Vec::new();
        for glob in globs {
            let (literal, rest) = split_literal(glob);
            let start = normalize_start(project, &literal, !rest.is_empty())?;
            if !is_outside_root(&start) {
                let literal =
                    globset::escape(&String::from_utf8_lossy(&start).replace('\\', r"\\"));
                // A glob that is absolute or has `..` is rewritten to start from the root.
                let is_plain = !platform::is_absolute(glob.as_bytes()) && !glob.contains("..");
                let glob = match rest {
                    _ if is_plain => glob.clone(),
                    "" => literal,
                    _ => format!("{literal}/{rest}"),
                };
                under_root.push((start, glob));
            } else if rest.is_empty() {
                files.push(start);
            } else {
                let globs = project.globs(&[rest.to_owned()], &[])?;
                self.searches.push(GlobSearch { skipped: prefix_of(&start).len(), start, globs });
            }
        }
        if under_root.is_empty() && !excluded.is_empty() {
            project.globs(&[], excluded)?;
        }
        // Each start has only its own globs, so that a search is shared whatever else a task reads.
        under_root.sort();
        for alike in under_root.chunk_by(|(a, _), (b, _)| a == b) {
            let globs = Vec::from_iter(alike.iter().map(|(_, glob)| glob.clone()));
            let globs = project.globs(&globs, excluded)?;
            self.searches.push(GlobSearch { start: alike[0].0.clone(), globs, skipped: 0 });
        }
        Ok(FileInputs { files: paths::sorted(files), ..self })
    }

    /// The named files, and those that the globs match now.
    pub fn find(&self, root: &Path) -> Result<ByteList> {
        if self.searches.is_empty() {
            return Ok(self.files.clone());
        }
        let mut found = Vec::from_iter((!self.files.is_empty()).then(|| self.files.clone()));
        for search in &self.searches {
            let all = search.find(root)?;
            found.push(match self.less_own_symlinks(root, &all) {
                Some(kept) => kept.into_iter().map(|index| all.get(index)).collect(),
                None => all,
            });
        }
        Ok(match found.len() {
            1 => found.swap_remove(0),
            _ => paths::sorted(found.iter().flat_map(ByteList::iter)),
        })
    }

    /// The indices of the files that were not reached through a symlink among the task's outputs,
    /// as `out/sources/a.c` is for `**/*.c`. The work made that way to them, so they are not its
    /// inputs. It is `None` if no file lies below an output.
    pub fn less_own_symlinks(&self, root: &Path, found: &ByteList) -> Option<Vec<usize>> {
        self.outputs.iter().find(|output| paths::below(found, output).next().is_some())?;
        let is_own_symlink =
            |dir| paths::covers(&self.outputs, dir) && platform::join(root, dir).is_symlink();
        let is_kept = |index: &usize| !paths::ancestors(found.get(*index)).any(is_own_symlink);
        Some((0..found.len()).filter(is_kept).collect())
    }

    /// A digest of all that decides which files below the named `dir` are excluded, if any may be.
    pub fn filter_below(&self, dir: &[u8]) -> Option<Hash> {
        let (_, excludes) = self.unexcluded.as_deref()?;
        let is_related = |path: &&[u8]| paths::is_within(path, dir) || paths::is_within(dir, path);
        Some(digest(&(excludes, Vec::from_iter(self.named().filter(is_related)))))
    }

    pub fn named_list(&self) -> &ByteList {
        &self.files
    }

    pub fn searches(&self) -> &[GlobSearch] {
        &self.searches
    }

    /// The named paths and the starts of the searches. Every input is at or below one of them.
    pub fn top_paths(&self) -> impl Iterator<Item = &[u8]> {
        self.named().chain(self.searched())
    }

    pub fn named(&self) -> impl Iterator<Item = &[u8]> {
        self.files.iter()
    }

    /// Where the globs' walks begin.
    pub fn searched(&self) -> impl Iterator<Item = &[u8]> {
        self.searches.iter().map(|search| &search.start[..])
    }

    /// Whether a file in `dir` would be an input, whatever its name.
    pub fn includes_any_name_in(&self, dir: &[u8]) -> bool {
        self.includes(&unlikely_file_in(dir))
    }

    /// Whether a file at `path` would be an input.
    pub fn includes(&self, path: &[u8]) -> bool {
        self.is_named(path, false) || self.searches.iter().any(|search| search.matches(path))
    }

    /// Whether `path` is a named file, or lies in a named directory and is not excluded.
    ///
    /// A path that is named although an exclude matches it is meant, with all that is below it.
    pub fn is_named(&self, path: &[u8], is_dir: bool) -> bool {
        let root = paths::is_within(path, b".").then_some(&b"."[..]);
        let above = [path].into_iter().chain(paths::ancestors(path).rev()).chain(root);
        above.filter(|named| self.files.find(named).is_some()).any(|named| {
            let Some((unexcluded, _)) = self.unexcluded.as_deref() else { return true };
            let is_whole = named == path
                || is_outside_root(named)
                || (named != b"." && !unexcluded.reaches(named));
            is_whole || if is_dir { unexcluded.reaches(path) } else { unexcluded.matches(path) }
        })
    }

    pub fn overlap(&self, path: &[u8]) -> Overlap {
        if self.includes(path) { Overlap::Certain } else { self.overlap_with_dir(path) }
    }

    /// As `overlap`, for a known directory. Globs include only files, so its own name does not
    /// count.
    pub fn overlap_with_dir(&self, path: &[u8]) -> Overlap {
        if self.is_named(path, true) || paths::below(&self.files, path).next().is_some() {
            return Overlap::Certain;
        }
        self.searches.iter().map(|search| search.overlap(path)).max().unwrap_or(Overlap::None)
    }

    /// An input outside the root, if there is one. Its path would differ on another machine.
    pub fn outside_root(&self) -> Option<&[u8]> {
        self.top_paths().find(|path| is_outside_root(path))
    }
}

/// A walk enters its start even if that is a symlink, so one to the root stands for the root.
fn normalize_start(project: &Project, literal: &str, is_dir: bool) -> Result<Vec<u8>> {
    let start = project.normalize(Path::new(literal))?;
    let is_root = is_dir
        && is_outside_root(&start)
        && project.normalize(&Path::new(literal).join("name"))? == b"name";
    Ok(if is_root { b".".to_vec() } else { start })
}

/// Splits `glob` before its first name that has a wildcard, and unescapes what comes before that.
fn split_literal(glob: &str) -> (String, &str) {
    let mut literal = String::new();
    let mut rest = glob;
    for name in glob.split_inclusive('/') {
        let Some(plain) = find::literal(name) else { break };
        literal.push_str(&plain);
        rest = &rest[name.len()..];
    }
    (literal, rest)
}

/// A file in `dir` with so odd a name that only a glob which matches every name matches it.
fn unlikely_file_in(dir: &[u8]) -> Vec<u8> {
    [dir, b"/\x01"].concat()
}

impl GlobSearch {
    /// Equal for two searches of one project that find the same files. It is no path.
    pub fn name(&self) -> Vec<u8> {
        let globs = Arc::as_ptr(&self.globs).addr().to_le_bytes();
        [b"\0", &globs[..], &self.skipped.to_le_bytes(), &self.start].concat()
    }

    pub fn find(&self, root: &Path) -> Result<ByteList> {
        let start = platform::join(root, &self.start);
        match platform::stat(&start).map(|stat| stat.kind) {
            Ok(FileKind::Dir) if self.start == b"." || self.reaches(&self.start) => {
                let walker = Walker {
                    globs: &self.globs,
                    base: root,
                    options: WalkOptions { follows_symlinks: true, ..WalkOptions::default() },
                    known: None,
                };
                walker.walk_matching_from(self.skipped, prefix_of(&self.start))
            }
            Ok(FileKind::File) if self.matches(&self.start) => Ok(ByteList::of(&[&self.start])),
            Err(error) if !platform::is_absent(&error) => Err(Error::io("search", &start, error)),
            _ => Ok(ByteList::default()),
        }
    }

    pub fn matches(&self, path: &[u8]) -> bool {
        paths::is_within(path, &self.start)
            && path.get(self.skipped..).is_some_and(|rest| self.globs.matches(rest))
    }

    /// Whether the walk would enter `dir`.
    fn reaches(&self, dir: &[u8]) -> bool {
        dir.get(self.skipped..).is_none_or(|rest| self.globs.reaches(rest))
    }

    pub fn overlap(&self, path: &[u8]) -> Overlap {
        if paths::is_within(&self.start, path) {
            return if self.reaches(path) { Overlap::Certain } else { Overlap::None };
        }
        if !paths::is_within(path, &self.start) || !self.reaches(path) {
            return Overlap::None;
        }
        if self.matches(&unlikely_file_in(path)) { Overlap::Certain } else { Overlap::Possible }
    }
}
