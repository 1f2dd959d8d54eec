//! The files that a task reads: finding them, and telling whether they take in a path.

use std::path::Path;
use std::sync::Arc;

use super::{Site, Task, tree};
use crate::error::{Error, ErrorKind, Result};
use crate::find::{Globs, WILDCARDS, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::ByteList;
use crate::stamp::walk::prefix_of;

pub struct Inputs {
    /// Named files and directories.
    files: ByteList,
    searches: Vec<Search>,
}

/// A walk from where a glob's wildcards begin.
struct Search {
    start: Vec<u8>,
    globs: Arc<Globs>,
    /// How much of a key comes before what the globs match: nothing, under the root.
    skipped: usize,
}

/// Whether some inputs take in what is at a path, be that a file or a directory.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Overlap {
    None,
    /// It depends on the names that turn up below the path.
    Possible,
    Certain,
}

impl Inputs {
    pub(super) fn new(task: &Task, site: &Site) -> Result<Inputs> {
        let in_task = |error: Error| {
            Error::new(error.kind(), format_args!("cannot run the task `{}`: {error}", task.id))
        };
        if task.files.iter().any(|path| path.as_os_str().is_empty())
            || task.globs.iter().any(String::is_empty)
        {
            return Err(in_task(Error::new(ErrorKind::Task, "one of its inputs is an empty path")));
        }
        let files = task.files.iter().map(|path| site.key(path)).collect::<Result<Vec<_>>>()?;
        let mut inputs = Inputs { files: ByteList::default(), searches: Vec::new() };
        let files = inputs.add_globs(task, site, files).map_err(in_task)?;
        Ok(Inputs { files: tree::sorted(files), ..inputs })
    }

    fn add_globs(
        &mut self,
        task: &Task,
        site: &Site,
        mut files: Vec<Vec<u8>>,
    ) -> Result<Vec<Vec<u8>>> {
        let (mut starts, mut under_root) = (Vec::new(), Vec::new());
        for glob in &task.globs {
            let literal_end = glob.find(WILDCARDS).map_or(glob.len(), |wildcard| {
                glob[..wildcard].rfind('/').map_or(0, |slash| slash + 1)
            });
            let (literal, rest) = glob.split_at(literal_end);
            let start = site.key(Path::new(literal))?;
            if !is_outside(&start) {
                let literal = globset::escape(&String::from_utf8_lossy(&start));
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
                self.searches.push(Search { skipped: prefix_of(&start).len(), start, globs });
            }
        }
        if !starts.is_empty() || !task.excluded_globs.is_empty() {
            let globs = Arc::new(Globs::new(&under_root, &task.excluded_globs)?);
            let search =
                |start: &[u8]| Search { start: start.into(), globs: globs.clone(), skipped: 0 };
            self.searches.extend(tree::sorted(starts).iter().map(search));
        }
        Ok(files)
    }

    /// The named files, and those that the globs match now.
    pub(super) fn find(&self, base: &Path) -> Result<ByteList> {
        if self.searches.is_empty() {
            return Ok(self.files.clone());
        }
        let mut found = Vec::from_iter((!self.files.is_empty()).then(|| self.files.clone()));
        for search in &self.searches {
            found.push(search.find(base)?);
        }
        Ok(match found.len() {
            1 => found.swap_remove(0),
            _ => tree::sorted(found.iter().flat_map(ByteList::iter)),
        })
    }

    /// Where all the inputs are at or below.
    pub fn places(&self) -> impl Iterator<Item = &[u8]> {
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
    pub fn takes_any_name_in(&self, dir: &[u8]) -> bool {
        self.takes(&unlikely_file_in(dir))
    }

    /// Whether a file at `key` would be an input.
    pub fn takes(&self, key: &[u8]) -> bool {
        self.names(key) || self.searches.iter().any(|search| search.takes(key))
    }

    /// Whether `key` is a named file, or lies in a named directory.
    fn names(&self, key: &[u8]) -> bool {
        tree::holder(&self.files, key).is_some()
            || (self.files.find(b".").is_some() && tree::is_within(key, b"."))
    }

    pub fn overlap(&self, key: &[u8]) -> Overlap {
        if self.takes(key) { Overlap::Certain } else { self.overlap_with_dir(key) }
    }

    /// For what is known to be a directory, which a glob that matches its name does not take.
    pub fn overlap_with_dir(&self, key: &[u8]) -> Overlap {
        if self.names(key) || tree::below(&self.files, key).next().is_some() {
            return Overlap::Certain;
        }
        self.searches.iter().map(|search| search.overlap(key)).max().unwrap_or(Overlap::None)
    }

    /// An input that is elsewhere on another machine.
    pub(super) fn outside_root(&self) -> Option<&[u8]> {
        self.places().find(|place| is_outside(place))
    }
}

/// Only a glob that takes any name takes this one.
fn unlikely_file_in(dir: &[u8]) -> Vec<u8> {
    [dir, b"/\x01"].concat()
}

fn is_outside(key: &[u8]) -> bool {
    platform::is_absolute(key) || key.split(|&byte| byte == b'/').any(|name| name == b"..")
}

impl Search {
    fn find(&self, base: &Path) -> Result<ByteList> {
        let path = platform::join(base, &self.start);
        match platform::stat(&path).map(|stat| stat.kind) {
            Ok(FileKind::Dir) if self.start == b"." || self.reaches(&self.start) => {
                let walker =
                    Walker { globs: &self.globs, base, obeys_gitignore: false, known: None };
                walker.walk_matching_from(self.skipped, prefix_of(&self.start))
            }
            Ok(FileKind::File) if self.takes(&self.start) => Ok(ByteList::of(&[&self.start])),
            Err(error) if !platform::is_absent(&error) => Err(Error::io("search", &path, error)),
            _ => Ok(ByteList::default()),
        }
    }

    fn takes(&self, key: &[u8]) -> bool {
        tree::is_within(key, &self.start)
            && key.get(self.skipped..).is_some_and(|rest| self.globs.matches(rest))
    }

    fn reaches(&self, dir: &[u8]) -> bool {
        dir.get(self.skipped..).is_none_or(|rest| self.globs.reaches(rest))
    }

    fn overlap(&self, key: &[u8]) -> Overlap {
        if tree::is_within(&self.start, key) {
            return if self.reaches(key) { Overlap::Certain } else { Overlap::None };
        }
        if !tree::is_within(key, &self.start) || !self.reaches(key) {
            return Overlap::None;
        }
        if self.takes(&unlikely_file_in(key)) { Overlap::Certain } else { Overlap::Possible }
    }
}
