//! The files that a task reads: finding them, and telling whether they include a path.

use std::borrow::Cow;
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
use crate::store::ExternalDirs;
use crate::task::paths;
use crate::task::storage::{Hash, digest};

/// A task's declared input files and globs.
#[derive(Clone, Default)]
pub struct FileInputs {
    /// The files and directories that are named one by one, sorted.
    files: ByteList,
    searches: Vec<GlobSearch>,
    /// It is set if the task has both excludes and named files.
    excludes: Option<Box<Excludes>>,
    /// The task's own outputs, if it has globs.
    outputs: ByteList,
}

#[derive(Clone)]
struct Excludes {
    given: Vec<String>,
    /// What the excludes leave of the root, and of each named path outside it. Sorted by start.
    unexcluded: Vec<GlobSearch>,
}

/// A named path or a search. Two that are equal include the same files, whichever task has them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct InputPlace<'a> {
    pub path: &'a [u8],
    pub is_search: bool,
    globs: Option<*const Globs>,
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
        let has_empty_file = task.files.iter().any(|path| path.as_os_str().is_empty());
        if has_empty_file || task.globs.iter().any(String::is_empty) {
            return Err(in_task(Error::new(ErrorKind::Task, "one of its inputs is an empty path")));
        }
        let files =
            task.files.iter().map(|path| project.normal(path)).collect::<Result<Vec<_>>>()?;
        let outputs = if task.globs.is_empty() { ByteList::default() } else { outputs.clone() };
        let inputs = FileInputs::of(project, files, &task.globs, &task.excluded_globs);
        Ok(FileInputs { outputs, ..inputs.map_err(in_task)? })
    }

    /// Warns of each glob of `task` that matches none of the input files that were `found`. It is
    /// more often a slip than meant, and the task would then never see an edit.
    pub fn warn_of_unmatched_globs(task: &Task, project: &Project, found: &Snapshot) {
        let existing = || found.listed.iter().filter(|(_, stamp)| stamp.exists());
        let is_unmatched = |glob: &&String| {
            // All that was found is then this glob's, which saves compiling it.
            if task.globs.len() == 1 && task.files.is_empty() {
                return existing().next().is_none();
            }
            let alone = std::slice::from_ref(*glob);
            let alone = FileInputs::of(project, Vec::new(), alone, &task.excluded_globs);
            alone.is_ok_and(|alone| !existing().any(|(path, _)| alone.includes(path)))
        };
        for glob in task.globs.iter().filter(is_unmatched) {
            project.cache.warn(Some(&task.id), format_args!("the glob `{glob}` matches no file"));
        }
    }

    /// A glob outside the root that has no wildcard joins the named `files`.
    fn of(
        project: &Project,
        mut files: Vec<Cow<[u8]>>,
        globs: &[String],
        excluded: &[String],
    ) -> Result<FileInputs> {
        let mut by_start = Vec::new();
        for glob in globs {
            let (start, rest) = split_start(project, glob)?;
            if rest.is_empty() && is_outside_root(&start) {
                files.push(start.into());
            } else if let Some(glob) = rebase_glob(project, glob, base_of(&start))? {
                by_start.push((start, glob));
            }
        }
        // Each start has only its own globs, so that a search is shared whatever else a task reads.
        by_start.sort();
        let search = |alike: &[(Vec<u8>, String)]| {
            let globs = Vec::from_iter(alike.iter().map(|(_, glob)| glob.clone()));
            let start = &alike[0].0;
            GlobSearch::new(project, start, &globs, &rebase_excludes(project, excluded, start)?)
        };
        let searches = by_start.chunk_by(|(a, _), (b, _)| a == b).map(search);
        let searches = searches.collect::<Result<Vec<_>>>()?;
        let files = paths::sorted(files);

        let mut excludes = None;
        if !excluded.is_empty() && (!files.is_empty() || searches.iter().all(|it| it.skipped > 0)) {
            let mut unexcluded = Vec::new();
            for start in files.iter().filter(|path| is_outside_root(path)).chain([&b"."[..]]) {
                let excluded = rebase_excludes(project, excluded, start)?;
                // A path that is named although it is wholly excluded is meant.
                if start == b"." || !excluded.iter().any(|glob| glob == "**") {
                    unexcluded.push(GlobSearch::new(project, start, &[], &excluded)?);
                }
            }
            unexcluded.sort_by(|a, b| a.start.cmp(&b.start));
            excludes = Some(Box::new(Excludes { given: excluded.to_vec(), unexcluded }));
        }
        Ok(FileInputs { files, searches, excludes, outputs: ByteList::default() })
    }

    /// The named files, and those that the globs match now.
    pub fn find(&self, root: &Path) -> Result<ByteList> {
        let found = self.searches.iter().map(|search| search.find(root));
        let found = found.collect::<Result<Vec<_>>>()?;
        Ok(paths::sorted(found.iter().flat_map(ByteList::iter).chain(self.named())))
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
        let excludes = &self.excludes.as_ref()?.given;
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
        self.places().map(|place| place.path)
    }

    pub fn places(&self) -> impl Iterator<Item = InputPlace<'_>> {
        let named = self.named().map(|path| InputPlace {
            path,
            is_search: false,
            globs: self.unexcluded_below(path).map(|search| Arc::as_ptr(&search.globs)),
        });
        named.chain(self.searches.iter().map(|search| InputPlace {
            path: &search.start,
            is_search: true,
            globs: Some(Arc::as_ptr(&search.globs)),
        }))
    }

    fn unexcluded_below(&self, named: &[u8]) -> Option<&GlobSearch> {
        let all = &self.excludes.as_ref()?.unexcluded;
        Some(&all[all.binary_search_by_key(&base_of(named), |search| &search.start).ok()?])
    }

    pub fn named(&self) -> impl Iterator<Item = &[u8]> {
        self.files.iter()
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
            let Some(unexcluded) = self.unexcluded_below(named) else { return true };
            let is_whole = named == path || (named != b"." && !unexcluded.reaches(named));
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
    pub fn outside_root(&self, external: &ExternalDirs) -> Option<&[u8]> {
        self.top_paths().find(|path| is_outside_root(path) && !external.contain(path))
    }
}

/// The directory that the globs of a search from `start` are relative to.
fn base_of(start: &[u8]) -> &[u8] {
    if is_outside_root(start) { start } else { b"." }
}

/// Splits `glob` before its first name that has a wildcard, and gives the first part as a normal
/// path.
fn split_start<'g>(project: &Project, glob: &'g str) -> Result<(Vec<u8>, &'g str)> {
    let mut literal = String::new();
    let mut rest = glob;
    for name in glob.split_inclusive('/') {
        let Some(plain) = find::literal(name) else { break };
        literal.push_str(&plain);
        rest = &rest[name.len()..];
    }
    let start = project.normalize(Path::new(&literal))?;
    // A walk enters its start even if that is a symlink, so one to the root stands for the root.
    let is_root = !rest.is_empty()
        && is_outside_root(&start)
        && project.normalize(&Path::new(&literal).join("name"))? == b"name";
    Ok((if is_root { b".".to_vec() } else { start }, rest))
}

fn is_plain(glob: &str) -> bool {
    !platform::is_absolute(glob.as_bytes()) && !glob.contains("..")
}

/// `glob` as seen from `base`: from `../lib`, the glob `../lib/old/*.c` is `old/*.c`. One that
/// begins with `**` holds in any directory. It is `None` if the glob is about another place.
fn rebase_glob(project: &Project, glob: &str, base: &[u8]) -> Result<Option<String>> {
    if glob.starts_with("**") || (base == b"." && is_plain(glob)) {
        return Ok(Some(glob.to_owned()));
    }
    let (start, rest) = split_start(project, glob)?;
    let [start, base] = [&start[..], base].map(|path| project.absolute(path));
    if base.starts_with(&start) {
        let rest = if rest.is_empty() { "**" } else { rest };
        return Ok((base == start || rest.starts_with("**")).then(|| rest.to_owned()));
    }
    let Ok(below) = start.strip_prefix(base).map(platform::slash_bytes) else { return Ok(None) };
    let below = globset::escape(&String::from_utf8_lossy(&below).replace('\\', r"\\"));
    let slash = if rest.is_empty() && !glob.ends_with('/') { "" } else { "/" };
    Ok(Some(format!("{below}{slash}{rest}")))
}

/// The `excluded` globs, for a search from `start`.
fn rebase_excludes<'g>(
    project: &Project,
    excluded: &'g [String],
    start: &[u8],
) -> Result<Cow<'g, [String]>> {
    if !is_outside_root(start) && excluded.iter().all(|glob| is_plain(glob)) {
        return Ok(excluded.into());
    }
    let all = excluded.iter().flat_map(|glob| find::alternatives(glob));
    all.filter_map(|glob| rebase_glob(project, &glob, base_of(start)).transpose()).collect()
}

/// A file in `dir` with so odd a name that only a glob which matches every name matches it.
fn unlikely_file_in(dir: &[u8]) -> Vec<u8> {
    [dir, b"/\x01"].concat()
}

impl GlobSearch {
    /// The globs are relative to the base of `start`.
    fn new(project: &Project, start: &[u8], globs: &[String], excluded: &[String]) -> Result<Self> {
        let skipped = if is_outside_root(start) { prefix_of(start).len() } else { 0 };
        Ok(GlobSearch { start: start.to_vec(), globs: project.globs(globs, excluded)?, skipped })
    }

    /// Equal for two searches of one project that find the same files. It is no path.
    pub fn name(&self) -> Vec<u8> {
        let globs = Arc::as_ptr(&self.globs).addr().to_le_bytes();
        [b"\0", &globs[..], &self.skipped.to_le_bytes(), &self.start].concat()
    }

    pub fn find(&self, root: &Path) -> Result<ByteList> {
        let start = platform::join(root, &self.start);
        match platform::stat(&start).map(|stat| stat.kind) {
            Ok(FileKind::Dir) if self.start == b"." || self.reaches(&self.start) => {
                let options = WalkOptions {
                    follows_symlinks: true,
                    never_climbs: true,
                    ..Default::default()
                };
                let walker = Walker { globs: &self.globs, base: root, options, known: None };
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
