//! The answer to a lookup, and storing the value of one that missed.

use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::Serialize;

use super::entry::{Fact, FileResult, Item, KeyDigest, UseTime};
use super::given_file::{Expected, GivenFile};
use super::storage::{CheckoutStamps, SharedStorage, Trouble};
use crate::changes::{Cause, PathNormalizer};
use crate::error::{Error, ErrorKind};
use crate::parallel::threads::lock;
use crate::platform;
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
    destination: Option<Destination>,
}

pub struct Destination {
    key: KeyDigest,
    stamps: CheckoutStamps,
    _saves_when_last: Arc<SharedStorage>,
}

impl Destination {
    pub fn new(
        key: KeyDigest,
        stamps: &CheckoutStamps,
        shared: &Arc<SharedStorage>,
    ) -> Destination {
        Destination { key, stamps: stamps.clone(), _saves_when_last: shared.clone() }
    }
}

/// The lookups of a cache that is disabled. Their `fs` works as any other's does.
pub fn miss_all<T>(given: impl Iterator<Item: AsRef<Path>>) -> Vec<Lookup<T>> {
    let normalizer = PathNormalizer::lenient();
    let observer = Arc::new(Observer::new(&normalizer, Snapshot::default(), Snapshot::default()));
    let start = Arc::new(WorkStart::new(FileTime::now(None), normalizer.base()));
    let misses = given.map(|given| {
        let path = normalizer.normalize(given.as_ref()).unwrap_or_default().into();
        let file = GivenFile::new(path, Expected::Nothing, &observer, &start);
        let miss = Miss::new(given.as_ref(), file, RerunCause::Tracker(Cause::Forced), None);
        ReadLog::enclosing().inspect(|outer| outer.input(platform::as_path(&miss.work.file.path)));
        Lookup::Miss(miss)
    });
    misses.collect()
}

impl<T: Serialize> Lookup<T> {
    /// Gives the value of a hit. On a miss it calls `work`, and stores the value if that is `Ok`.
    ///
    /// # Errors
    /// Only the error of `work`.
    pub fn or_run<E>(self, work: impl FnOnce(&TrackedFs) -> Result<T, E>) -> Result<T, E> {
        match self {
            Lookup::Hit(value) => Ok(value),
            Lookup::Miss(miss) => {
                miss.fs().enclose(|| work(miss.fs())).inspect(|value| miss.insert(value))
            }
        }
    }
}

impl<T> Miss<T> {
    pub(super) fn new(
        given: &Path,
        file: GivenFile,
        cause: RerunCause,
        destination: Option<Destination>,
    ) -> Miss<T> {
        let (reads, file) = (file.new_read_log(), Arc::new(file));
        let fs = TrackedFs::new(reads, file.clone(), cause);
        let work = FileWork { given: given.to_owned(), fs, file, destination };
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
    /// the new content alone. Writing any other file is [`ErrorKind::Misuse`].
    pub fn fs(&self) -> &TrackedFs {
        &self.work.fs
    }
}

impl<T: Serialize> Miss<T> {
    /// Stores `value`, unless the file may have changed since the lookup. A value that does not
    /// serialise, is over 16 MiB or nests more than 256 levels deep is left out with a warning.
    ///
    /// Where file times are coarse, a save and its undo can both fall in the tick of the file's
    /// last write. Only work that reads the file through [`fs`](Miss::fs) is safe from that.
    pub fn insert(self, value: &T) {
        let FileWork { given, file, destination: Some(destination), .. } = &*self.work else {
            return;
        };
        let (content, observations) = self.work.finish();
        let Destination { key, stamps, .. } = destination;
        file.observer.files.take_new().iter().for_each(|(path, row)| stamps.put(path, row));
        let trace = file.observer.to_trace(observations);
        let Some(Answer::File { hash, is_executable }) = content else { return };
        if trace.without_one_answer().next().is_some()
            || file.observer.normalizer.has_root_switched()
        {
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
        if let Some(outer) = ReadLog::enclosing() {
            outer.absorb(&self.file.observer.normalizer, &observations);
        }
        let mut content = self.file.content();
        let is_own_read =
            |seen: &mut Observation| seen.query.kind == QueryKind::File && is_own(&seen.query.name);
        for read in observations.extract_if(.., is_own_read) {
            content.take_if(|content| *content != read.answer);
        }
        (content, observations)
    }
}

impl Drop for FileWork {
    /// Enclosing work depends on what this work read, even if no value was inserted.
    fn drop(&mut self) {
        if ReadLog::enclosing().is_some() {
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
