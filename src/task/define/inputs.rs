//! The files that a task reads: finding them, and telling whether they include a path.

use std::path::Path;
use std::sync::Arc;

use super::builder::Task;
use super::project::Project;
use crate::error::{Error, ErrorKind, Result};
use crate::find::{self, Globs, WalkOptions, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::walk::prefix_of;
use crate::stamp::{ByteList, Scan, Scanner, Snapshot};
use crate::task::paths;

/// A task's declared input files and globs.
#[derive(Default)]
pub struct FileInputs {
    /// The files and directories that are named one by one, sorted.
    files: ByteList,
    searches: Vec<GlobSearch>,
    /// What is not excluded, if the task has both excludes and named files.
    unexcluded: Option<Box<Globs>>,
    /// The task's own outputs, if it has globs.
    outputs: ByteList,
}

/// A walk from the part of a glob before its first wildcard: from `src` for `src/**/*.c`.
struct GlobSearch {
    start: Vec<u8>,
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
            inputs.unexcluded =
                Some(Globs::new(&[], &task.excluded_globs).map_err(in_task)?.into());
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
        let mut starts = Vec::new();
        let mut under_root = Vec::new();
        for glob in globs {
            let (literal, rest) = split_literal(glob);
            let start = normalize_start(project, &literal, !rest.is_empty())?;
            if !is_outside(&start) {
                let literal =
                    globset::escape(&String::from_utf8_lossy(&start).replace('\\', r"\\"));
                // A glob that is absolute or has `..` is rewritten to start from the root.
                let is_plain = !glob.starts_with('/') && !glob.contains("..");
                under_root.push(match rest {
                    _ if is_plain => glob.clone(),
                    "" => literal,
                    _ => format!("{literal}/{rest}"),
                });
                starts.push(start);
            } else if rest.is_empty() {
                files.push(start);
            } else {
                let globs = Arc::new(Globs::new(&[rest.to_owned()], &[])?);
                self.searches.push(GlobSearch { skipped: prefix_of(&start).len(), start, globs });
            }
        }
        if !starts.is_empty() || !excluded.is_empty() {
            let globs = Arc::new(Globs::new(&under_root, excluded)?);
            let search =
                |start: &[u8]| GlobSearch { start: start.into(), globs: globs.clone(), skipped: 0 };
            self.searches.extend(paths::sorted(starts).iter().map(search));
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
            found.push(self.less_own_symlinks(root, search.find(root)?));
        }
        Ok(match found.len() {
            1 => found.swap_remove(0),
            _ => paths::sorted(found.iter().flat_map(ByteList::iter)),
        })
    }

    /// Drops the files that were reached through a symlink among the task's outputs, such as
    /// `out/sources/a.c` for `**/*.c`. The work made that way to them, so they are not its inputs.
    fn less_own_symlinks(&self, root: &Path, found: ByteList) -> ByteList {
        if self.outputs.iter().all(|output| paths::below(&found, output).next().is_none()) {
            return found;
        }
        let is_own_symlink =
            |dir| paths::covers(&self.outputs, dir) && platform::join(root, dir).is_symlink();
        found.iter().filter(|path| !paths::ancestors(path).any(is_own_symlink)).collect()
    }

    /// Finds the input files and stamps them. `old` saves hashing, and is what the scan compares to.
    pub fn scan(&self, scanner: Scanner, old: Option<&Snapshot>) -> Result<Scan> {
        let is_excluded = |path: &[u8], is_dir| !self.is_named(path, is_dir);
        let leaves_out = self.unexcluded.is_some().then_some(&is_excluded as _);
        Scanner { leaves_out, ..scanner }.scan(&self.find(scanner.base)?, old)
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
    fn is_named(&self, path: &[u8], is_dir: bool) -> bool {
        let root = paths::is_within(path, b".").then_some(&b"."[..]);
        let above = [path].into_iter().chain(paths::ancestors(path).rev()).chain(root);
        above.filter(|named| self.files.find(named).is_some()).any(|named| {
            let Some(unexcluded) = &self.unexcluded else { return true };
            let is_whole =
                named == path || is_outside(named) || (named != b"." && !unexcluded.reaches(named));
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
        self.top_paths().find(|path| is_outside(path))
    }
}

/// A walk enters its start even if that is a symlink, so one to the root stands for the root.
fn normalize_start(project: &Project, literal: &str, is_dir: bool) -> Result<Vec<u8>> {
    let start = project.normalize(Path::new(literal))?;
    let is_root = is_dir
        && is_outside(&start)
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

fn is_outside(path: &[u8]) -> bool {
    platform::is_absolute(path) || path.split(|&byte| byte == b'/').any(|name| name == b"..")
}

impl GlobSearch {
    fn find(&self, root: &Path) -> Result<ByteList> {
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

    fn matches(&self, path: &[u8]) -> bool {
        paths::is_within(path, &self.start)
            && path.get(self.skipped..).is_some_and(|rest| self.globs.matches(rest))
    }

    /// Whether the walk would enter `dir`.
    fn reaches(&self, dir: &[u8]) -> bool {
        dir.get(self.skipped..).is_none_or(|rest| self.globs.reaches(rest))
    }

    fn overlap(&self, path: &[u8]) -> Overlap {
        if paths::is_within(&self.start, path) {
            return if self.reaches(path) { Overlap::Certain } else { Overlap::None };
        }
        if !paths::is_within(path, &self.start) || !self.reaches(path) {
            return Overlap::None;
        }
        if self.matches(&unlikely_file_in(path)) { Overlap::Certain } else { Overlap::Possible }
    }
}
