//! A directory of stores.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use std::{fmt, io};

use super::disk::address::{Address, Folder};
use super::lock::{self, Access, LockSet, Sharing};
use super::settings::{Root, Settings};
use super::transaction::{Transaction, lock_down_to};
use super::{CacheStore, clear, disk, names};
use crate::error::{Error, IoContext, Result};
use crate::parallel::Progress;
use crate::platform;
use crate::value::Digest;

/// A directory of [`CacheStore`]s, and the root of the project that they describe.
///
/// Files under the root are recorded relative to it, so a project can be moved or copied along
/// with its cache. A clone is cheap, and can be used from any thread.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let project = temp.path();
/// let cache = restamp::CacheDir::new(project, ".cache")?.version("1");
/// cache.store("greeting").write("hello")?;
/// assert_eq!(cache.store("greeting").read()?, Some("hello".to_string()));
/// assert_eq!(cache.sub("other").store("greeting").read::<String>()?, None);
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "CacheStoreFactory")]
#[derive(Clone)]
pub struct CacheDir {
    settings: Arc<Settings>,
    /// The version of the `CacheDir` that this one is a `sub` of.
    inherited_version: [u8; 32],
    /// This directory's own version. With `inherited_version` and `executable`, it makes up the
    /// version in `settings`.
    own_version: Option<Arc<str>>,
    executable: Option<Digest>,
    folder: Folder,
    transaction: Option<Arc<Transaction>>,
}

impl CacheDir {
    /// A cache in `dir` for the project at `root`. A relative `dir` is under `root`.
    ///
    /// `dir` is created when a store first needs it. It then gets a `CACHEDIR.TAG` and a
    /// `.gitignore`, unless it is the root or already holds other files.
    ///
    /// # Errors
    /// If `root` is not a directory, or something other than a directory is at `dir`.
    pub fn new(root: impl AsRef<Path>, dir: impl AsRef<Path>) -> Result<CacheDir> {
        let root = Root::new(root.as_ref())?;
        let top = root.given.join(dir);
        if top.metadata().is_ok_and(|metadata| !metadata.is_dir()) {
            return Err(Error::io("keep a cache in", &top, io::ErrorKind::NotADirectory.into()));
        }
        Ok(CacheDir::at(&top, Settings { root: Some(root), ..Settings::default() }))
    }

    fn at(top: &Path, settings: Settings) -> CacheDir {
        CacheDir {
            inherited_version: settings.version,
            settings: Arc::new(settings),
            own_version: None,
            executable: None,
            folder: Folder { top: top.into(), prefix: String::new() },
            transaction: None,
        }
    }

    /// Makes every record that was written under another version a miss.
    ///
    /// Change it when your work changes, or when a stored type keeps its shape and changes its
    /// meaning. A [`sub`](CacheDir::sub) keeps its parent's version in addition to its own.
    #[must_use]
    pub fn version(mut self, version: impl fmt::Display) -> CacheDir {
        self.own_version = Some(version.to_string().into());
        self.with_combined_version()
    }

    /// Adds the hash of the running program to the [`version`](CacheDir::version), so that a
    /// change to your code, or to a crate that it uses, cannot leave old results behind.
    ///
    /// It suits a build script, or a tool under development. The program is read once a process.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
    /// cache.store("answer").write(&42)?;
    /// assert_eq!(cache.version_by_executable()?.store("answer").read::<u32>()?, None);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// If the running program cannot be found or read.
    pub fn version_by_executable(mut self) -> Result<CacheDir> {
        self.executable = Some(executable_hash()?);
        Ok(self.with_combined_version())
    }

    fn with_combined_version(mut self) -> CacheDir {
        let own = self.own_version.as_deref().map(str::as_bytes);
        let parts = own.into_iter().chain(self.executable.as_ref().map(Digest::as_bytes));
        Arc::make_mut(&mut self.settings).version = parts
            .fold(self.inherited_version, |so_far, part| blake3::keyed_hash(&so_far, part).into());
        self
    }

    /// Fails with [`ErrorKind::LockTimeout`](crate::ErrorKind::LockTimeout) after waiting this
    /// long for a lock. By default there is no limit.
    ///
    /// Some files have many writers, such as the one that holds the last runs of all tasks. A writer
    /// waits at least 10 s for its turn at such a file, whatever the timeout, since each is brief.
    #[must_use]
    pub fn lock_timeout(mut self, timeout: Duration) -> CacheDir {
        Arc::make_mut(&mut self.settings).locker.timeout = Some(timeout);
        self
    }

    /// Whether to flush to the disk, so that after a power cut no tracker skips work whose writes
    /// were lost. Off by default.
    ///
    /// Outputs that restamp stamps by content are mended without this. Turn it on if the work
    /// writes files that restamp does not know, as with [`diff_inputs`](crate::diff_inputs), or
    /// knows only by [`Style::Exists`](crate::Style::Exists) or by their time.
    ///
    /// A tracker's mark then reaches the disk before its work starts, and the work's writes before
    /// its record. That takes four flushes however many files there are, and two more for each
    /// [checkpoint](crate::PerFile::checkpoint_every). A task, or a whole plan of them, flushes
    /// once as it ends. A run with no change never flushes.
    ///
    /// | system | what is flushed |
    /// | --- | --- |
    /// | Linux | all that any program has written to the file systems of the root and of the cache |
    /// | Linux, on FUSE | marks and records, but not the work's writes or anything of tasks |
    /// | macOS and other Unix | all file systems, by `sync`, which does not promise to wait |
    /// | Windows | marks and records, but not the work's writes: call `File::sync_all` on those |
    ///
    /// A flush that fails counts as a failure to write the cache.
    #[doc(alias = "fsync", alias = "sync")]
    #[must_use]
    pub fn durable(mut self, on: bool) -> CacheDir {
        Arc::make_mut(&mut self.settings).is_durable = on;
        self
    }

    /// Says that the absolute `dir` is at the same place for every checkout, as `/usr` is. Call it
    /// once for each such directory.
    ///
    /// Say a task reads `/usr/include/stdio.h`. A read outside the root ties a result to this
    /// checkout, since another checkout might reach another file. Below `dir`, a read counts by its
    /// content alone. So the result is shared with every machine that has the same header, and
    /// tracked work does not run again when the project moves. A write below `dir` still ties the
    /// result, and so does a read that gets there from the root, such as that of `../include/a.h`.
    ///
    /// A remote store can make restamp hash any file below `dir`, and learn that hash. It can do so
    /// for no other path outside the root, so do not name a directory that holds secrets.
    #[must_use]
    pub fn external_dir(mut self, dir: impl AsRef<Path>) -> CacheDir {
        let dir = self.root().given.join(dir);
        Arc::make_mut(&mut self.settings).external_dirs.add(dir);
        self
    }

    /// Calls `on_progress` as a tracker hashes files. A run that hashes none never calls it.
    ///
    /// Calls come from several threads, but one at a time.
    #[must_use]
    pub fn on_progress(
        mut self,
        on_progress: impl Fn(Progress) + Send + Sync + 'static,
    ) -> CacheDir {
        Arc::make_mut(&mut self.settings).on_progress = Some(Arc::new(on_progress));
        self
    }

    /// The store called `name`. Any string will do, and different names never share a file.
    #[doc(alias = "make")]
    #[must_use]
    pub fn store(&self, name: &str) -> CacheStore {
        self.store_at(self.folder.store(&names::stem(name)))
    }

    fn store_at(&self, address: Address) -> CacheStore {
        let (settings, transaction) = (self.settings.clone(), self.transaction.clone());
        CacheStore { settings, address, transaction }
    }

    /// A directory of stores within this one, with the same root and options.
    #[must_use]
    pub fn sub(&self, name: &str) -> CacheDir {
        CacheDir {
            inherited_version: self.settings.version,
            own_version: None,
            executable: None,
            folder: self.folder.sub(name),
            ..self.clone()
        }
    }

    /// Runs `work` with a handle whose stores all commit together if it succeeds, and stay as they
    /// were if it fails, panics or is killed. Use one whenever you nest trackers.
    ///
    /// - Reads through the handle see its writes.
    /// - What a tracker had in flight stays changed after a rollback.
    /// - If one of the records is later damaged, lost or cleared on its own, all are misses.
    /// - An unreadable record is an error here, and no miss, since the others might still hit.
    /// - It locks this directory and its `sub`s. Transactions on separate `sub`s run side by side.
    /// - A transaction on the handle commits into the outer one, or rolls back alone.
    ///
    /// ```
    /// # let temp = tempfile::tempdir()?;
    /// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
    /// use std::io;
    ///
    /// let failed = cache.transaction(|cache| -> io::Result<()> {
    ///     cache.store("first").write(&1)?;
    ///     Err(io::Error::other("the second step failed"))
    /// });
    /// assert!(failed.is_err());
    /// assert_eq!(cache.store("first").read::<i32>()?, None);
    /// # Ok::<(), io::Error>(())
    /// ```
    ///
    /// # Errors
    /// The closure's own, or a failure to lock or to commit. Using `self` inside the closure, or
    /// the handle after it, is [`ErrorKind::Misuse`](crate::ErrorKind::Misuse). A thread that you
    /// start yourself cannot be told from an unrelated one: given `self`, it waits its turn.
    pub fn transaction<O, E: From<Error>>(
        &self,
        work: impl FnOnce(&CacheDir) -> Result<O, E>,
    ) -> Result<O, E> {
        struct EndOnDrop(Arc<Transaction>);
        impl Drop for EndOnDrop {
            fn drop(&mut self) {
                self.0.end();
            }
        }
        let locks = self.lock_exclusively()?;
        let begun = Transaction::begin(self.folder.clone(), self.transaction.clone(), &locks);
        let open = EndOnDrop(Arc::new(begun));
        let output = work(&CacheDir { transaction: Some(open.0.clone()), ..self.clone() })?;
        open.0.commit(&self.settings)?;
        Ok(output)
    }

    /// Forgets every store in this directory and its `sub`s. Only restamp's own files are removed.
    ///
    /// This also forgets the [tasks](crate::task) that are cached here, but keeps their trash. It
    /// does not wait for running tasks, so do not call it during a build. The tasks' outputs stay
    /// in place. Since no record of them is left, each task's next run puts them in the trash.
    ///
    /// # Errors
    /// If the directory cannot be locked, or a file cannot be removed.
    #[doc(alias = "clean")]
    pub fn clear(&self) -> Result<()> {
        let Some(transaction) = &self.transaction else {
            if !clear::has_anything(&self.folder) {
                return Ok(());
            }
            let locks = self.lock_exclusively()?;
            locks.check_writable()?;
            clear::remove_everything(&self.folder, &self.settings)?;
            return self.settings.flush([&*self.folder.top]);
        };
        let mut ids = clear::stored_ids(&self.folder)?;
        let written = transaction.written_ids()?.into_iter();
        ids.extend(written.filter(|id| id.starts_with(&self.folder.prefix)));
        ids.iter().try_for_each(|id| self.store_at(self.folder.store_by_id(id)).clear())
    }

    pub(crate) fn root(&self) -> &Root {
        self.settings.root.as_ref().expect("only a store that stands alone has no root")
    }

    pub(crate) fn settings(&self) -> &Settings {
        &self.settings
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.path()
    }

    /// The directory that holds the trash of this cache's tasks.
    pub(crate) fn trash_parent(&self) -> PathBuf {
        self.settings.outer_cache.clone().unwrap_or_else(|| self.path())
    }

    /// Creates and tags the directory if it can, for a layer that keeps files of its own there.
    pub(crate) fn create(&self) {
        lock::create_top(&self.folder, &self.settings);
    }

    /// A cache in another directory, with this one's root and options, outside any transaction. It
    /// is not durable, since its owner flushes once for all that is in it.
    pub(crate) fn with_dir(&self, dir: &Path) -> CacheDir {
        let mut settings = self.settings.without_flushes().into_owned();
        settings.outer_cache = Some(self.trash_parent());
        CacheDir::at(dir, settings)
    }

    fn lock_exclusively(&self) -> Result<LockSet<'_>> {
        let mut locks = LockSet::new(&self.settings, Access::Write);
        lock_down_to(&mut locks, &self.folder, self.transaction.as_deref(), Sharing::Exclusive)?;
        // A process that was killed while it committed may have left its temporary file.
        let stray = self.folder.temp();
        if disk::exists(&stray)
            && let Ok(_lock) = self.settings.locker.acquire_brief(&self.folder.write_lock())
        {
            disk::tidy(&stray);
        }
        Ok(locks)
    }
}

/// The hash of the running program. Its file is read only once in each process.
pub fn executable_hash() -> Result<Digest> {
    static HASH: LazyLock<Result<Digest>> = LazyLock::new(|| {
        let path = platform::own_executable().cannot("find", Path::new("the running program"))?;
        let mut hasher = blake3::Hasher::new();
        File::open(&path).and_then(|file| hasher.update_reader(file)).cannot("hash", &path)?;
        Ok(Digest::blake3(hasher.finalize().into()))
    });
    HASH.as_ref().copied().map_err(Error::duplicate)
}

impl fmt::Debug for CacheDir {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheDir")
            .field("root", &self.settings.root.as_ref().map(|root| &root.given))
            .field("dir", &self.folder.path())
            .field("in_transaction", &self.transaction.is_some())
            .finish_non_exhaustive()
    }
}
