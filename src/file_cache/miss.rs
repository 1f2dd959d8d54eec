//! The answer to a lookup, and storing the value of one that missed.

use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::entry::{Fact, FileResult, Item, KeyDigest, UseTime};
use super::given_file::{Expected, GivenFile};
use super::storage::{CheckoutStamps, Trouble};
use crate::changes::{Cause, PathNormalizer};
use crate::error::{Error, ErrorKind};
use crate::parallel::threads::lock;
use crate::stamp::{FileTime, Snapshot};
use crate::store::record;
use crate::tracked_fs::reads::{Answer, Observation, Observer, QueryKind, ReadLog, WorkStart};
use crate::tracked_fs::{RerunCause, TrackedFs};
use crate::value;

/// Every run loads all the values, so a larger one belongs in a file of its own.
const MAX_VALUE_BYTES: usize = 16 << 20;

/// What a [`FileCache`](crate::FileCache) has for one file.
#[derive(Debug)]
#[must_use = "on a miss, the work is still to be done"]
pub enum Lookup<T> {
    /// The value that the work gave for this file as it is now.
    Hit(T),
    /// The work must run.
    Miss(Miss<T>),
}

/// The place for the value of a lookup that missed. If it is dropped, nothing is stored.
///
/// It holds no lock, and is `Send` and `'static`, so it can wait in a batch or across an `await`.
pub struct Miss<T> {
    work: Box<FileWork>,
    value: PhantomData<fn(&T)>,
}

struct FileWork {
    given: PathBuf,
    fs: TrackedFs,
    file: Arc<GivenFile>,
    /// This is `None` if no value can be stored, as for a missing file.
    destination: Option<(CheckoutStamps, KeyDigest)>,
    /// The tracked work that made the lookup, on whatever thread this work ends.
    outer: Option<Arc<ReadLog>>,
}

/// The lookups of a cache that is disabled. Their `fs` works as any other's does.
pub fn miss_all<T>(given: impl Iterator<Item: AsRef<Path>>) -> Vec<Lookup<T>> {
    let normalizer = PathNormalizer::lenient();
    let observer = Arc::new(Observer::new(&normalizer, Snapshot::default(), Snapshot::default()));
    let start = Arc::new(WorkStart::new(FileTime::now(None), normalizer.base()));
    let misses = given.map(|given| {
        let path = normalizer.normalize(given.as_ref()).unwrap_or_default().into();
        let file = GivenFile::new(path, Expected::Nothing, &observer, &start);
        Lookup::Miss(Miss::new(given.as_ref(), file, RerunCause::Tracker(Cause::Forced), None))
    });
    misses.collect()
}

impl<T: Serialize> Lookup<T> {
    /// Gives the value of a hit. On a miss it calls `work`, and stores the value if that is `Ok`.
    ///
    /// # Errors
    /// Only the error of `work`.
    pub fn or_run<E>(self, work: impl FnOnce(&TrackedFs) -> Result<T, E>) -> Result<T, E> {
        let miss = match self {
            Lookup::Hit(value) => return Ok(value),
            Lookup::Miss(miss) => miss,
        };
        let result = miss.fs().enclose(|| work(miss.fs()));
        match &result {
            Ok(value) => miss.insert(value),
            Err(_) => miss.work.outer.iter().for_each(|outer| outer.distrust(miss.path())),
        }
        result
    }
}

impl<T> Miss<T> {
    pub(super) fn new(
        given: &Path,
        file: GivenFile,
        cause: RerunCause,
        destination: Option<(CheckoutStamps, KeyDigest)>,
    ) -> Miss<T> {
        let outer = ReadLog::enclosing();
        // As an input, the file also shows the outer work a save or a rewrite that is yet to come.
        if let Some(outer) = outer.as_ref().filter(|_| !file.is_buffer()) {
            std::path::absolute(given).iter().for_each(|path| outer.input(path));
        }
        let (reads, file) = (file.new_read_log(), Arc::new(file));
        let fs = TrackedFs::new(reads, file.clone(), cause);
        let work = FileWork { given: given.to_owned(), fs, file, destination, outer };
        Miss { work: Box::new(work), value: PhantomData }
    }

    /// The file, as it was given to the lookup.
    pub fn path(&self) -> &Path {
        &self.work.given
    }

    /// Read other files through this, and the result depends on them too. Its
    /// [`cause`](TrackedFs::cause) says why the lookup missed.
    ///
    /// A formatter writes its own file with [`write`](TrackedFs::write), or gives it to
    /// [`output`](TrackedFs::output) just before another program does. The value is then stored for
    /// the new content alone. If someone saved the file since the lookup, the trash keeps that for a
    /// week. Writing any other file is [`ErrorKind::Misuse`], so keep a temporary file or a depfile
    /// from `write` and `output`.
    pub fn fs(&self) -> &TrackedFs {
        &self.work.fs
    }
}

impl<T: Serialize> Miss<T> {
    /// Stores `value`, unless the file may have changed since the lookup. A value that does not
    /// serialise, is over 16 MiB or nests more than 256 levels deep is left out with a warning.
    ///
    /// Where file times are coarse, a save and its undo can both fall in the tick of the file's
    /// last write. Only work that reads the file through [`fs`](Miss::fs) is safe from that, and
    /// from a symlink or a directory on the way to it that is swapped and swapped back.
    pub fn insert(self, value: &T) {
        let FileWork { given, file, destination, .. } = &*self.work;
        let Some((stamps, key)) = destination else { return };
        let (content, observations) = self.work.finish();
        file.observer.files.take_new().iter().for_each(|(path, row)| stamps.put(path, row));
        let trace = file.observer.to_trace(observations);
        let Some(Answer::File { hash, is_executable }) = content else { return };
        // In another root or working directory, the work may have read another file of that name.
        if trace.without_one_answer().next().is_some() || !file.observer.normalizer.is_current() {
            return;
        }
        let value = match value::encode(value) {
            Ok(bytes) if bytes.len() <= MAX_VALUE_BYTES => bytes,
            refused => {
                let cause =
                    refused.map_or_else(|it| it.to_string(), |_| "it is over 16 MiB".into());
                let error = Error::at(ErrorKind::Value, "store the result for", given, cause);
                return stamps.storage.warn(Trouble::Serializing, &error);
            }
        };
        let trace = if trace.is_empty() { Vec::new() } else { record::pack_to_vec(&trace) };
        stamps.storage.add_result(&file.path, [trace, value], |[trace, value]| {
            let result = FileResult { hash: &hash, is_executable, key, trace, value };
            record::pack_to_vec(&Item { used: UseTime::now(), fact: Fact::Result(result) })
        });
    }
}

impl FileWork {
    /// The content that the value is a result for, and all else that the work read.
    fn finish(&self) -> (Option<Answer>, Vec<Observation>) {
        let rewritten = std::mem::take(&mut *lock(&self.file.rewritten_names));
        let was_rewritten = |path: &[u8]| rewritten.iter().any(|name| name == path);
        // Work on a buffer that reads the saved file too has two inputs.
        let is_own = |path: &[u8]| self.file.path == path && !self.file.is_buffer();
        let mut observations = self.fs.reads().finish(was_rewritten, |path, _| is_own(path));
        if let Some(outer) = &self.outer {
            outer.absorb(&self.file.observer.normalizer, &observations);
        }
        let mut content = self.file.content();
        let is_own_read =
            |seen: &mut Observation| seen.query.kind == QueryKind::File && is_own(&seen.query.name);
        for read in observations.extract_if(.., is_own_read) {
            content.take_if(|content| *content != read.answer);
        }
        // Another name of the file may later lead elsewhere.
        let read_as = |name| Some(Observation::new(QueryKind::File, name, content?));
        observations
            .extend(rewritten.into_iter().filter(|it| *it != self.file.path).flat_map(read_as));
        (content, observations)
    }
}

impl Drop for FileWork {
    /// Enclosing work depends on what this work read, even if no value was inserted.
    fn drop(&mut self) {
        if self.outer.is_some() {
            self.finish();
        }
    }
}

impl<T> fmt::Debug for Miss<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Miss")
            .field("path", &self.path())
            .field("cause", self.fs().cause())
            .finish_non_exhaustive()
    }
}
