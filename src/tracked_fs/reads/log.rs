//! Doing the reads of one piece of work, and keeping what it asked and was told.

use std::cell::RefCell;
use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use bytes::Bytes;

use super::observation::{Answer, Observation, Query, QueryKind};
use super::observer::{self, Observer, View};
use super::work_start::WorkStart;
use crate::changes::PathNormalizer;
use crate::error::{Error, IoContext, Result};
use crate::find::{FileSet, Files};
use crate::parallel::threads::lock;
use crate::platform::{self, FileKind, Identity, Routes, Stat};
use crate::stamp::{ByteList, Clock, Stamp};

thread_local! {
    /// The log of the innermost work that this thread is running.
    static ENCLOSING: RefCell<Option<Arc<ReadLog>>> = const { RefCell::new(None) };
}

/// What the work's relative paths are relative to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RelativeTo {
    WorkingDirectory,
    Root,
}

/// A path that the work passed to its `TrackedFs`.
pub struct Target<'a> {
    /// The path as the work spelled it, for messages.
    pub given: &'a Path,
    pub normal: Bytes,
    /// The path to open. It is made from the normal path, so that the file used is the file
    /// recorded.
    pub absolute: PathBuf,
}

pub struct ReadLog {
    observer: Arc<Observer>,
    start: Arc<WorkStart>,
    relative_to: RelativeTo,
    /// The file that the work was given, with the stamp that its tracker took.
    source: Option<(Bytes, Stamp)>,
    entries: Mutex<Reads>,
}

#[derive(Default)]
struct Reads {
    observed: BTreeSet<Observation>,
    directive_count: u32,
    /// What inner work passed on.
    passed: BTreeSet<Observation>,
    /// The normal start and the result of each search. They get their answers when the work ends.
    searches: Vec<(Bytes, Files, FileSet)>,
    /// The paths that another program reads. They get their answers when the work ends.
    declared: BTreeSet<Bytes>,
    /// The name and the normal path of each program found on `PATH`. They are answered at the end.
    programs: BTreeSet<(Bytes, Bytes)>,
    /// The existing files that were read or declared, by inode, so that a write to one of them
    /// under another name is recognised.
    by_inode: HashMap<u64, Vec<Bytes>>,
}

impl ReadLog {
    pub fn new(
        observer: &Arc<Observer>,
        start: &Arc<WorkStart>,
        relative_to: RelativeTo,
    ) -> ReadLog {
        let (observer, start) = (observer.clone(), start.clone());
        ReadLog { observer, start, relative_to, source: None, entries: Mutex::default() }
    }

    pub fn with_source(self, path: Bytes, stamp: Stamp) -> ReadLog {
        ReadLog { source: Some((path, stamp)), ..self }
    }

    /// # Errors
    /// If the path has no normal form. The work's trace can then never be confirmed.
    pub fn locate<'a>(&self, given: &'a Path) -> Result<Target<'a>> {
        let normalizer = &self.observer.normalizer;
        let is_relative = given.is_relative() && !given.as_os_str().is_empty();
        let normal = match self.relative_to {
            _ if !is_relative => normalizer.normalize(given),
            RelativeTo::Root => normalizer.normalize(&normalizer.base().join(given)),
            RelativeTo::WorkingDirectory => std::env::current_dir()
                .cannot("find the working directory for", given)
                .and_then(|dir| normalizer.normalize(&dir.join(given))),
        };
        let normal = Bytes::from(normal.inspect_err(|_| self.distrust(given))?);
        // The tracker finds the source anew in each run, so its spelling does not matter.
        if is_relative
            && self.relative_to == RelativeTo::WorkingDirectory
            && !self.is_source(&normal)
        {
            self.add(QueryKind::WorkingDirectory, Bytes::new(), self.observer.working_directory());
        }
        // A path that leaves the root may lead elsewhere from another checkout.
        if normalizer.external_dirs().contain(&normal) && normalizer.starts_at_root(given) {
            self.add(QueryKind::RootIdentity, Bytes::new(), self.observer.root_identity());
        }
        Ok(Target { given, absolute: normalizer.absolute(&normal), normal })
    }

    fn is_source(&self, path: &[u8]) -> bool {
        self.source.as_ref().is_some_and(|(source, _)| source == path)
    }

    fn add(&self, kind: QueryKind, name: Bytes, answer: Answer) {
        lock(&self.entries).observed.insert(Observation::new(kind, name, answer));
    }

    /// Makes the work run again next time, with `path` as the cause.
    pub fn distrust(&self, path: &Path) {
        let name = path.to_string_lossy().into_owned();
        self.add(QueryKind::Exists, name.into(), Answer::Unknown);
    }

    pub fn read(&self, target: &Target) -> io::Result<Vec<u8>> {
        let clock = Clock::now();
        let opened = platform::open_to_read(&target.absolute)
            .and_then(|file| Ok((platform::fstat(&file)?, file)));
        let failed = |error: &io::Error| {
            let answer = if platform::is_absent(error) { Answer::Absent } else { Answer::Unknown };
            self.add(QueryKind::File, target.normal.clone(), answer);
        };
        let (stat, mut file) = opened.inspect_err(failed)?;
        if stat.kind != FileKind::File {
            return self.read_special(target, file, stat.kind);
        }
        let mut bytes = Vec::new();
        let after = file.read_to_end(&mut bytes).and_then(|_| platform::fstat(&file));
        // The stat can stand for these bytes only if the file did not change during the read.
        let held_still = after.inspect_err(failed)? == stat && stat.size == bytes.len() as u64;
        let table = &self.observer.files;
        let hash = match &self.source {
            _ if !held_still => None,
            // The tracker keeps its source's stamp, so the table need not.
            Some((source, stamp)) if *source == target.normal => table.vouched_hash(stamp, stat),
            _ => Some(table.hash_of_read((&target.normal, stat, &bytes), clock, self.start.time())),
        };
        let hash = hash.unwrap_or_else(|| blake3::hash(&bytes).into());
        let answer = Answer::File { hash, is_executable: stat.is_executable() };
        self.add(QueryKind::File, target.normal.clone(), answer);
        self.note_inode(target, &stat);
        Ok(bytes)
    }

    /// Reads what is not a plain file. It is recorded by its kind, or if it is a directory, by what
    /// is below it.
    fn read_special(&self, target: &Target, mut file: File, kind: FileKind) -> io::Result<Vec<u8>> {
        self.declare(target);
        if kind == FileKind::Fifo {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "a FIFO cannot be tracked"));
        }
        let mut bytes = Vec::new();
        let read = file.read_to_end(&mut bytes);
        // A device may give other bytes next time, unless it gives none, as `/dev/null` does.
        if !bytes.is_empty() {
            self.add(QueryKind::File, target.normal.clone(), Answer::Unknown);
        }
        read.map(|_| bytes)
    }

    /// Answers a query whose `kind` is a lookup.
    pub fn look_up(&self, kind: QueryKind, path: &Path) -> bool {
        let Ok(target) = self.locate(path) else { return false };
        let answer = match platform::stat(&target.absolute) {
            Ok(stat) => kind.answer_for(stat.kind),
            Err(error) if platform::is_absent(&error) => Answer::Absent,
            Err(_) => Answer::Unknown,
        };
        self.add(kind, target.normal, answer);
        answer == Answer::Present
    }

    pub fn program(&self, name: &Path) -> io::Result<PathBuf> {
        if name.as_os_str().is_empty() {
            return Err(io::ErrorKind::NotFound.into());
        }
        // A name with a directory is a path like any other.
        if platform::has_directory(name) {
            return platform::find_program(&self.locate(name)?.absolute, |path| {
                match self.look_up(QueryKind::IsFile, path) {
                    true => self.input(path),
                    false => _ = self.look_up(QueryKind::Exists, path),
                }
            });
        }
        let asked = Bytes::copy_from_slice(platform::as_bytes(name));
        let (found, normal) = self.observer.find_program(name).inspect_err(|error| {
            self.add(QueryKind::Program, asked.clone(), observer::no_program_answer(error))
        })?;
        lock(&self.entries).programs.insert((asked, normal));
        Ok(found)
    }

    pub fn find(&self, files: &Files) -> Result<FileSet> {
        let start = self.locate(files.start())?;
        let found = match self.relative_to {
            RelativeTo::WorkingDirectory => files.find(),
            RelativeTo::Root => files.find_from(self.observer.normalizer.base()),
        };
        match &found {
            Ok(found) => {
                lock(&self.entries).searches.push((start.normal, files.clone(), found.clone()))
            }
            Err(error) => self.add_search(&start.normal, files, Err(error), View::default()),
        }
        found
    }

    fn add_search(&self, start: &[u8], files: &Files, found: Result<&FileSet, &Error>, view: View) {
        let answer = observer::listing_answer(start, files, found, view);
        self.add(QueryKind::Listing, observer::listing_name(start, files), answer);
    }

    /// Gives the searches so far their answers, without the files that `view` hides.
    pub fn answer_searches(&self, view: View) {
        let searches = std::mem::take(&mut lock(&self.entries).searches);
        for (start, files, found) in &searches {
            self.add_search(start, files, Ok(found), view);
        }
    }

    pub fn variable(&self, name: &str) -> Option<OsString> {
        let value = std::env::var_os(name);
        let answer = observer::variable_answer(value.as_deref());
        self.add(QueryKind::Variable, name.to_owned().into(), answer);
        value
    }

    /// Keeps a line for Cargo, and tells whether this kind of work can have one.
    pub fn directive(&self, line: &[u8]) -> bool {
        if self.relative_to == RelativeTo::Root {
            return false;
        }
        let entries = &mut *lock(&self.entries);
        entries.directive_count += 1;
        // A trace is sorted, and the order of libraries matters to a linker.
        let name = [&entries.directive_count.to_be_bytes(), line].concat().into();
        entries.observed.insert(Observation::new(QueryKind::Directive, name, Answer::Present));
        // A path in the line would be out of date once the project has moved.
        if line.iter().any(|byte| matches!(byte, b'/' | b'\\')) {
            let place = self.observer.root_identity();
            entries.observed.insert(Observation::new(QueryKind::RootIdentity, Bytes::new(), place));
        }
        true
    }

    pub fn input(&self, path: &Path) {
        self.locate(path).iter().for_each(|target| self.declare(target));
    }

    fn declare(&self, target: &Target) {
        let is_new = lock(&self.entries).declared.insert(target.normal.clone());
        match is_new.then(|| platform::stat(&target.absolute)) {
            Some(Ok(stat)) => self.note_inode(target, &stat),
            // This answer is the one that counts if the work goes on to write the file.
            Some(Err(error)) if platform::is_absent(&error) => {
                self.add(QueryKind::File, target.normal.clone(), Answer::Absent)
            }
            _ => {}
        }
    }

    /// The log of the work that this thread is running, if there is such work.
    pub fn enclosing() -> Option<Arc<ReadLog>> {
        ENCLOSING.with_borrow(Option::clone)
    }

    pub fn enclose<T>(self: &Arc<ReadLog>, work: impl FnOnce() -> T) -> T {
        struct Enclosed(Option<Arc<ReadLog>>);
        impl Drop for Enclosed {
            fn drop(&mut self) {
                ENCLOSING.set(self.0.take());
            }
        }
        let _enclosed = Enclosed(ENCLOSING.replace(Some(self.clone())));
        work()
    }

    /// Takes on the `observations` of inner work, whose normal paths are those of `inner`.
    pub fn absorb<'o>(
        &self,
        inner: &PathNormalizer,
        observations: impl IntoIterator<Item = &'o Observation>,
    ) {
        let outer = &self.observer.normalizer;
        for Observation { query, answer } in observations {
            if let Some(line) = query.directive() {
                self.directive(line);
                continue;
            }
            let (kind, answer) = match (query.kind, *answer) {
                (QueryKind::RootIdentity, _) if inner.base() != outer.base() => continue,
                (QueryKind::RootIdentity, _) => (query.kind, self.observer.root_identity()),
                (QueryKind::WorkingDirectory, _) => (query.kind, self.observer.working_directory()),
                // A task declares its outputs. Other work must run again if one of the inner work's
                // is lost or edited, so that the inner work gets to make it again.
                (QueryKind::Output | QueryKind::OutputDirectory, _)
                    if self.relative_to == RelativeTo::Root =>
                {
                    continue;
                }
                (QueryKind::Output, Answer::Symlink(_)) => continue,
                (QueryKind::Output, answer) => (QueryKind::File, answer),
                (QueryKind::OutputDirectory, answer) => (QueryKind::Exists, answer),
                other => other,
            };
            let mut name = query.name.clone();
            if let Some(path) = query.path().filter(|_| inner.base() != outer.base()) {
                let absolute = inner.absolute(path);
                let Ok(target) = self.locate(&absolute) else { continue };
                name = [&target.normal, &name[path.len()..]].concat().into();
            }
            lock(&self.entries).passed.insert(Observation::new(kind, name, answer));
        }
    }

    /// Forgets the files that inner work read, and that this work's key `covers` anyway.
    pub fn forget_passed(&self, covers: impl Fn(&[u8]) -> bool) {
        let is_covered = |seen: &Observation| {
            is_about_a_file(&seen.query)
                && seen.answer != Answer::Unknown
                && covers(&seen.query.name)
        };
        lock(&self.entries).passed.retain(|seen| !is_covered(seen));
    }

    fn note_inode(&self, target: &Target, stat: &Stat) {
        lock(&self.entries).by_inode.entry(stat.inode).or_default().push(target.normal.clone());
    }

    /// The normal paths by which the work was given, or has read, the file at `target`.
    pub fn names_of(&self, target: &Target) -> Vec<Bytes> {
        let Ok(stat) = platform::stat(&target.absolute) else { return Vec::new() };
        let entries = lock(&self.entries);
        let mut names = entries.by_inode.get(&stat.inode).cloned().unwrap_or_default();
        let first = Observation::new(QueryKind::File, target.normal.clone(), Answer::Present);
        let passed = entries.passed.range(&first..).next().filter(|it| it.query == first.query);
        names.extend(passed.map(|_| target.normal.clone()));
        drop(entries);
        names.extend(self.source.iter().map(|(source, _)| source.clone()));
        let base = self.observer.normalizer.base();
        let identity = Identity::of_target(&target.absolute).ok();
        names.retain(|name| {
            *name == target.normal
                || Identity::of_target(&platform::join(base, name))
                    .is_ok_and(|id| Some(id) == identity)
        });
        names
    }

    /// Whether the work has read, declared or looked for the file at this normal path.
    pub fn is_in_use(&self, path: &Bytes) -> bool {
        let entries = lock(&self.entries);
        let was_asked = |kind| {
            let first = Observation::new(kind, path.clone(), Answer::Unknown);
            entries.observed.range(&first..).next().is_some_and(|seen| seen.query == first.query)
        };
        let kinds = [QueryKind::File, QueryKind::Exists, QueryKind::IsFile, QueryKind::IsDir];
        entries.declared.contains(path) || kinds.into_iter().any(was_asked)
    }

    /// The paths that the work has read, declared or found to exist.
    pub fn paths_in_use(&self) -> Vec<Bytes> {
        let entries = lock(&self.entries);
        let found = entries.observed.iter().filter(|seen| is_about_a_file(&seen.query));
        let found = found.filter(|seen| seen.answer != Answer::Absent).map(|seen| &seen.query.name);
        found.chain(&entries.declared).cloned().collect()
    }

    /// Ends the log, and stamps the declared files. It leaves out the reads of a path that the work
    /// wrote, since such a path counts by what it holds after the work.
    ///
    /// If its times say that a declared file may have changed during the work, `is_known_unchanged`
    /// is given its path and stamp, and can overrule them.
    pub fn finish(
        &self,
        was_written: impl Fn(&[u8]) -> bool,
        is_known_unchanged: impl Fn(&[u8], &Stamp) -> bool,
    ) -> Vec<Observation> {
        self.answer_searches(View::default());
        let Reads { observed, passed, declared, programs, .. } =
            std::mem::take(&mut *lock(&self.entries));
        let mut observed = Vec::from_iter(observed.into_iter().chain(passed));
        observed.retain(|seen| {
            seen.is_gap() || !(is_about_a_file(&seen.query) && was_written(&seen.query.name))
        });

        let base = self.observer.normalizer.base();
        let mut routes = Routes::default();
        let mut answers_for = |paths: &ByteList| {
            // The stamps come first, so that a change while they are taken counts as one during the
            // work.
            let snapshot = self.observer.files.scan(paths, Some(self.start.time()));
            Vec::from_iter(paths.iter().enumerate().map(|(index, path)| {
                let row = snapshot.row(index);
                let is_unchanged = row.entries(path).all(|(entry, stamp)| {
                    self.start.is_unchanged(&platform::join(base, entry), &mut routes)
                        || is_known_unchanged(entry, &stamp)
                });
                if is_unchanged { Answer::of_row(path, &row) } else { Answer::Unknown }
            }))
        };
        let declared: ByteList = declared.iter().filter(|path| !was_written(path)).collect();
        for (index, answer) in answers_for(&declared).into_iter().enumerate() {
            observed.push(Observation::new(QueryKind::File, declared.share(index), answer));
        }
        for (name, path) in programs.into_iter().filter(|(_, path)| !was_written(path)) {
            let answer = answers_for(&ByteList::of(&[path]))[0];
            observed.push(Observation::new(QueryKind::Program, name, answer));
        }
        observed
    }
}

fn is_about_a_file(query: &Query) -> bool {
    query.kind == QueryKind::File || query.kind.is_lookup()
}
