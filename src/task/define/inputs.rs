//! The files that a task reads: finding them, and telling whether they include a path.

use std::path::Path;
use std::sync::Arc;

use super::builder::Task;
use super::project::Project;
use crate::error::{Error, ErrorKind, Result};
use crate::find::{Globs, WILDCARDS, WalkOptions, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::ByteList;
use crate::stamp::walk::prefix_of;
use crate::task::paths;

/// A task's declared input files and globs.
pub struct FileInputs {
    /// The files and directories that are named one by one, sorted.
    files: ByteList,
    searches: Vec<GlobSearch>,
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
    pub fn new(task: &Task, project: &Project) -> Result<FileInputs> {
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
        let mut inputs = FileInputs { files: ByteList::default(), searches: Vec::new() };
        let files = inputs.add_globs(task, project, files).map_err(in_task)?;
        Ok(FileInputs { files: paths::sorted(files), ..inputs })
    }

    /// Adds a search for each glob. A glob outside the root that has no wildcard joins `files`.
    fn add_globs(
        &mut self,
        task: &Task,
        project: &Project,
        mut files: Vec<Vec<u8>>,
    ) -> Result<Vec<Vec<u8>>> {
        let mut starts = Vec::new();
        let mut under_root = Vec::new();
        for glob in &task.globs {
            let literal_end = glob.find(WILDCARDS).map_or(glob.len(), |wildcard| {
                glob[..wildcard].rfind('/').map_or(0, |slash| slash + 1)
            });
            let (literal, rest) = glob.split_at(literal_end);
            let start = project.normalize(Path::new(literal))?;
            if !is_outside(&start) {
                let literal = globset::escape(&String::from_utf8_lossy(&start));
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
        if !starts.is_empty() || !task.excluded_globs.is_empty() {
            let globs = Arc::new(Globs::new(&under_root, &task.excluded_globs)?);
            let search =
                |start: &[u8]| GlobSearch { start: start.into(), globs: globs.clone(), skipped: 0 };
            self.searches.extend(paths::sorted(starts).iter().map(search));
        }
        Ok(files)
    }

    /// The named files, and those that the globs match now.
    pub fn find(&self, root: &Path) -> Result<ByteList> {
        if self.searches.is_empty() {
            return Ok(self.files.clone());
        }
        let mut found = Vec::from_iter((!self.files.is_empty()).then(|| self.files.clone()));
        for search in &self.searches {
            found.push(search.find(root)?);
        }
        Ok(match found.len() {
            1 => found.swap_remove(0),
            _ => paths::sorted(found.iter().flat_map(ByteList::iter)),
        })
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
        self.is_named(path) || self.searches.iter().any(|search| search.matches(path))
    }

    /// Whether `path` is a named file, or lies in a named directory.
    fn is_named(&self, path: &[u8]) -> bool {
        paths::covers(&self.files, path)
            || (self.files.find(b".").is_some() && paths::is_within(path, b"."))
    }

    pub fn overlap(&self, path: &[u8]) -> Overlap {
        if self.includes(path) { Overlap::Certain } else { self.overlap_with_dir(path) }
    }

    /// As `overlap`, for a known directory. Globs include only files, so its own name does not
    /// count.
    pub fn overlap_with_dir(&self, path: &[u8]) -> Overlap {
        if self.is_named(path) || paths::below(&self.files, path).next().is_some() {
            return Overlap::Certain;
        }
        self.searches.iter().map(|search| search.overlap(path)).max().unwrap_or(Overlap::None)
    }

    /// An input outside the root, if there is one. Its path would differ on another machine.
    pub fn outside_root(&self) -> Option<&[u8]> {
        self.top_paths().find(|path| is_outside(path))
    }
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
                    options: WalkOptions::default(),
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
