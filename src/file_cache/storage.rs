//! A cache's log, with what this process has added and not yet saved.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Once, RwLock};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::entry::{self, Checkout, ENTRIES, Fact, Item, LAYOUT, PARTS, Payload, SWEPT, UseTime};
use super::temporaries::Temporaries;
use crate::changes::PathNormalizer;
use crate::error::{Error, Result};
use crate::parallel::threads::{lock, read_lock, write_lock};
use crate::platform::{self, Stat, hooks};
use crate::stamp::{FileTime, Row, Stamp, StoredStamps, Table};
use crate::store::log::{Changes, Compaction, KeyedLog, MapChanges, Maps};
use crate::store::{CacheStore, record};
use crate::tracked_fs::reads::WorkStart;

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A tool must be able to exit, even if another process was stopped in the middle of a save.
const DEFAULT_LOCK_TIMEOUT: Duration = Duration::from_secs(10);
/// A start is shared for this long, which bounds the notes that it gathers.
const START_LIFETIME: Duration = Duration::from_secs(1);
const MAX_INLINE_BYTES: usize = 64;

/// What the handles and misses of one cache share. The last of them to go saves. The timer has
/// only the inner `Arc`, since the process would not wait for a save on its thread.
pub struct SharedStorage(pub Arc<Storage>);

pub struct Storage {
    pub store: CacheStore,
    pub temporaries: Arc<Temporaries>,
    log: KeyedLog,
    contents: RwLock<StorageContents>,
    /// Whoever reads or writes the log holds this. A save may wait for another process, and a lookup
    /// must not.
    log_in_use: Mutex<()>,
    first_read: Once,
    has_unsaved: AtomicBool,
    start: Mutex<Option<(Arc<WorkStart>, Instant)>>,
    warned: [AtomicBool; 2],
}

/// An item leaves `unsaved` in the step in which `saved` gains it, so no lookup overlooks one.
#[derive(Default)]
struct StorageContents {
    saved: Arc<Maps>,
    unsaved: [MapChanges; 2],
    /// How many results are in `unsaved` alone. Its stamps and renewals only save time.
    new_results: usize,
    has_timer: bool,
}

/// Each of these is warned of once.
#[derive(Clone, Copy)]
pub enum Trouble {
    Disk,
    Serializing,
}

/// The stamps that the log has for one checkout.
#[derive(Clone)]
pub struct CheckoutStamps {
    pub storage: Arc<SharedStorage>,
    pub checkout: Checkout,
}

impl Storage {
    pub fn new(store: &CacheStore) -> Storage {
        let mut locker = store.settings().locker.clone();
        locker.timeout.get_or_insert(DEFAULT_LOCK_TIMEOUT);
        let dir = store.file_results().with_extension("rewrites");
        Storage {
            store: store.clone(),
            log: KeyedLog::new(store.file_results(), LAYOUT, &locker),
            temporaries: Arc::new(Temporaries { dir, locker }),
            contents: RwLock::default(),
            log_in_use: Mutex::default(),
            first_read: Once::new(),
            has_unsaved: AtomicBool::new(false),
            start: Mutex::default(),
            warned: Default::default(),
        }
    }

    /// Reads what other handles have saved, unless another thread or a save is doing so.
    pub fn refresh(&self) {
        let read = || {
            let saved = self.log.read();
            if !Arc::ptr_eq(&saved, &read_lock(&self.contents).saved) {
                write_lock(&self.contents).saved = saved;
            }
        };
        if !self.first_read.is_completed() {
            self.first_read.call_once(read);
        } else if let Ok(_in_use) = self.log_in_use.try_lock() {
            read();
        }
    }

    pub fn saved(&self) -> Arc<Maps> {
        read_lock(&self.contents).saved.clone()
    }

    pub fn is_unsaved(&self, path: &[u8]) -> bool {
        self.has_unsaved.load(Relaxed)
            && read_lock(&self.contents).unsaved[ENTRIES].contains_key(path)
    }

    /// All that is known of `path`.
    pub fn entry(&self, path: &[u8]) -> Bytes {
        let contents = read_lock(&self.contents);
        match (contents.unsaved[ENTRIES].get(path), contents.saved[ENTRIES].get(path)) {
            (Some(unsaved), Some(saved)) => entry::merge(unsaved, &saved).into(),
            (unsaved, saved) => unsaved.cloned().or(saved).unwrap_or_default(),
        }
    }

    /// Gives `read` the bytes of `part`, unless a compaction has just removed them.
    #[inline]
    pub fn read_part<T>(&self, part: Payload, read: impl FnOnce(&[u8]) -> T) -> Option<T> {
        let key = match part {
            Payload::Inline(bytes) => return Some(read(bytes)),
            Payload::Shared(key) => key,
        };
        let contents = read_lock(&self.contents);
        let bytes =
            contents.unsaved[PARTS].get(key).cloned().or_else(|| contents.saved[PARTS].get(key));
        drop(contents);
        bytes.map(|bytes| read(&bytes))
    }

    /// Adds the result that `result` makes of the parts for `trace` and `value`.
    pub fn add_result(
        self: &Arc<Self>,
        path: &Bytes,
        [trace, value]: [Vec<u8>; 2],
        result: impl FnOnce([Payload; 2]) -> Vec<u8>,
    ) {
        let shared = [trace, value].map(|bytes| {
            let key = (bytes.len() > MAX_INLINE_BYTES).then(|| blake3::hash(&bytes));
            (key, bytes)
        });
        let item = result(shared.each_ref().map(|(key, bytes)| match key {
            Some(key) => Payload::Shared(key.as_bytes()),
            None => Payload::Inline(bytes),
        }));
        let contents = &mut *write_lock(&self.contents);
        for (key, bytes) in shared {
            let key = key.map(|key| Bytes::copy_from_slice(key.as_bytes()));
            contents.unsaved[PARTS].extend(key.map(|key| (key, bytes.into())));
        }
        contents.new_results += 1;
        self.add_to(contents, path, item);
    }

    /// Adds a fact that is used now, or that is used again.
    pub fn add(self: &Arc<Self>, path: &Bytes, fact: Fact) {
        let item = record::pack_to_vec(&Item { used: UseTime::now(), fact });
        self.add_to(&mut write_lock(&self.contents), path, item);
    }

    fn add_to(self: &Arc<Self>, contents: &mut StorageContents, path: &Bytes, item: Vec<u8>) {
        let unsaved = contents.unsaved[ENTRIES].entry(path.clone()).or_default();
        *unsaved = entry::merge(&item, unsaved).into();
        self.has_unsaved.store(true, Relaxed);
        contents.has_timer = contents.has_timer || self.start_timer();
    }

    /// Saves in a moment, from a thread, since an idle language server makes no call that could.
    fn start_timer(self: &Arc<Self>) -> bool {
        let (storage, subscriber) = (Arc::downgrade(self), tracing::Dispatch::default());
        let save = hooks::inherit(move || {
            std::thread::sleep(SAVE_INTERVAL);
            let Some(storage) = storage.upgrade() else { return };
            write_lock(&storage.contents).has_timer = false;
            let _warned_of = tracing::dispatcher::with_default(&subscriber, || storage.save());
        });
        std::thread::Builder::new().name("restamp".into()).spawn(save).is_ok()
    }

    pub fn save(&self) -> Result<()> {
        if !self.has_unsaved.load(Relaxed) {
            return Ok(());
        }
        let _in_use = lock(&self.log_in_use);
        let contents = read_lock(&self.contents);
        let (unsaved, new_results) = (contents.unsaved.clone(), contents.new_results);
        drop(contents);
        let saved = match self.commit(&unsaved) {
            Ok(saved) => saved,
            Err(error) => {
                self.warn(Trouble::Disk, &error);
                return if new_results > 0 { Err(error) } else { Ok(()) };
            }
        };
        let contents = &mut *write_lock(&self.contents);
        for (now, before) in contents.unsaved.iter_mut().zip(&unsaved) {
            let mut before = before.iter().peekable();
            // The keys of `before` are all still there, and both are in order.
            now.retain(|key, bytes| {
                before.next_if(|it| it.0 == key).is_none_or(|it| it.1 != bytes)
            });
        }
        contents.saved = saved;
        contents.new_results -= new_results;
        self.has_unsaved.store(!contents.unsaved[ENTRIES].is_empty(), Relaxed);
        Ok(())
    }

    fn commit(&self, unsaved: &[MapChanges; 2]) -> Result<Arc<Maps>> {
        self.store.tag_directory();
        let mut update = self.log.update()?;
        let (saved, now) = (update.maps(), UseTime::now());
        let mut changes = Changes::default();
        let parts = unsaved[PARTS].iter().filter(|(key, _)| saved[PARTS].get(key).is_none());
        changes[PARTS] = parts.map(|(key, part)| (key.clone(), part.clone())).collect();
        let merge = |(path, entry): (&Bytes, &Bytes)| {
            let merged = saved[ENTRIES].view(path, |older| entry::merge(entry, older).into());
            (path.clone(), merged.unwrap_or_else(|| entry.clone()))
        };
        changes[ENTRIES] = unsaved[ENTRIES].iter().map(merge).collect();
        // A cache in use is written at least once a week, so this also rids it of what has expired.
        let swept = saved[PARTS].view(SWEPT, record::unpack::<UseTime>).flatten();
        let mut compaction = Compaction::IfDue;
        if swept.is_none_or(|swept| swept.is_due(now)) {
            changes[PARTS].insert(SWEPT.into(), record::pack(&now));
            compaction = Compaction::Always;
        }
        update.commit(changes, compaction)?;
        Ok(update.maps().clone())
    }

    pub fn warn(&self, trouble: Trouble, error: &Error) {
        if !self.warned[trouble as usize].swap(true, Relaxed) {
            tracing::warn!(%error, "results are not being cached");
        }
    }

    /// A start for work that is about to begin. Reading the file system's clock can take a tick, so
    /// the last start serves again, unless one of the `changed` files is newer than that. A new start
    /// also clears up after killed rewrites, so that a hit does not pay for that.
    pub fn work_start(&self, normalizer: &PathNormalizer, changed: &[Stat]) -> Arc<WorkStart> {
        let mut last = lock(&self.start);
        last.take_if(|(start, made)| {
            made.elapsed() > START_LIFETIME
                || !changed.iter().all(|stat| start.time().is_after(stat))
        });
        let (start, _) = last.get_or_insert_with(|| {
            self.store.tag_directory();
            self.temporaries.remove_abandoned();
            let time = FileTime::now(Some(&self.store.file_results().with_extension("clock")));
            (Arc::new(WorkStart::new(time, normalizer.base())), Instant::now())
        });
        start.clone()
    }
}

impl Deref for SharedStorage {
    type Target = Arc<Storage>;

    fn deref(&self) -> &Arc<Storage> {
        &self.0
    }
}

impl Drop for SharedStorage {
    fn drop(&mut self) {
        let _warned_of = self.save();
    }
}

impl CheckoutStamps {
    pub fn new(storage: &Arc<SharedStorage>, normalizer: &PathNormalizer) -> CheckoutStamps {
        let hash = blake3::hash(platform::as_bytes(normalizer.base()));
        CheckoutStamps { storage: storage.clone(), checkout: hash.as_bytes().as_chunks().0[0] }
    }

    /// Stores `row`, unless it would spare no hashing.
    pub fn put(&self, path: &Bytes, row: &Row) {
        if row.stamp.hash.is_some() || row.below.is_some() {
            self.storage.add(path, Fact::Stamp { checkout: &self.checkout, row: &row.to_bytes() });
        }
    }

    fn row(&self, path: &[u8]) -> Option<Bytes> {
        let entry = self.storage.entry(path);
        Some(entry.slice_ref(entry::row(&entry, &self.checkout, UseTime::now())?.0))
    }
}

impl StoredStamps for CheckoutStamps {
    fn stamp(&self, path: &[u8]) -> Option<(Stamp, Option<usize>)> {
        Some((Stamp::from_bytes(self.row(path)?.first_chunk()?), None))
    }

    fn below(&self, path: &[u8]) -> Option<Table> {
        Row::from_bytes(&self.row(path)?)?.below
    }
}
