//! Keeping two runs apart if their plans have a task in common, across threads and processes.
//!
//! Otherwise one run could rewrite an output while a task of the other reads it. A run claims all
//! its tasks at once or not at all, and holds nothing while it waits, so runs cannot deadlock. A
//! claim is one locked file, whatever the size of the plan.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::error::{ErrorKind, IoContext, Result};
use crate::parallel::Cancel;
use crate::platform;
use crate::store::lock::{Lock, Sharing};
use crate::store::record::Record;
use crate::store::{Kind, disk, names};
use crate::task::{Event, TaskCache};

/// A claim's files stay on disk, so that running the plan again writes nothing. Once there are this
/// many claims, a new one removes those that are not held.
const MAX_KEPT: usize = 32;
const CANCEL_POLL: Duration = Duration::from_millis(50);

/// The tasks of a plan, as sorted hashes of their ids.
pub struct Claim {
    hashes: Bytes,
    /// The name of the claim's files, without their suffix.
    stem: String,
}

impl Claim {
    pub fn new<'a>(ids: impl Iterator<Item = &'a str>) -> Claim {
        let hash = |id: &str| blake3::hash(id.as_bytes()).as_bytes().as_chunks::<8>().0[0];
        let mut hashes: Vec<_> = ids.map(|id| u64::from_be_bytes(hash(id))).collect();
        hashes.sort_unstable();
        let hashes: Bytes = hashes.into_iter().flat_map(u64::to_be_bytes).collect();
        Claim { stem: blake3::hash(&hashes).to_hex()[..32].to_owned(), hashes }
    }

    /// Waits until no running plan overlaps this one. There is no lock after a cancel, or where the
    /// cache cannot be written.
    pub fn acquire(&self, cache: &TaskCache, cancel: Option<&Cancel>) -> Result<Option<Lock>> {
        cache.create();
        let dir = cache.states_dir().join("plans");
        let start = Instant::now();
        let limit = cache.dir().settings().lock_timeout;
        let mut has_waited = false;
        while !cancel.is_some_and(Cancel::is_cancelled) {
            let left = limit.map(|limit| limit.saturating_sub(start.elapsed()));
            let other = match self.try_acquire(&dir) {
                Ok(Ok(lock)) => return Ok(Some(lock)),
                Ok(Err(other)) => other,
                Err(error) => {
                    tracing::debug!(%error, "the plan runs unclaimed");
                    break;
                }
            };
            if !std::mem::replace(&mut has_waited, true) {
                cache.emit(&Event::Waiting {});
            }
            let pause = [left, cancel.map(|_| CANCEL_POLL)].into_iter().flatten().min();
            match Lock::acquire(&other, Sharing::Shared, pause) {
                Err(error) if error.kind() == ErrorKind::LockTimeout && pause != left => {}
                freed => drop(freed?),
            }
        }
        Ok(None)
    }

    /// Locks this claim. If a running plan overlaps it, the inner error is the path of that plan's
    /// lock.
    fn try_acquire(&self, dir: &Path) -> Result<Result<Lock, PathBuf>> {
        // Under this lock, no other run can claim between the search for overlaps and the locking.
        let _one_at_a_time = Lock::acquire(&dir.join("lock"), Sharing::Exclusive, None)?;
        let file = |stem: &str, suffix: &str| dir.join([stem, suffix].concat());
        let mut stems = Vec::new();
        let listed = platform::list(dir, |name, _| {
            stems.extend(
                str::from_utf8(name)
                    .ok()
                    .and_then(|name| name.strip_suffix(names::LOCK))
                    .map(String::from),
            );
        });
        listed.cannot("list", dir)?;
        let prunes = stems.len() >= MAX_KEPT && !stems.contains(&self.stem);
        for stem in &stems {
            let lock = file(stem, names::LOCK);
            let record = file(stem, names::RECORD);
            if Lock::acquire_if_free(&lock, Sharing::Shared)?.is_none() {
                if *stem == self.stem || self.overlaps(&record) {
                    return Ok(Err(lock));
                }
            } else if prunes {
                let _ = disk::remove(&record).and_then(|()| disk::remove(&lock));
            }
        }
        let record = file(&self.stem, names::RECORD);
        if !disk::exists(&record) {
            // A failure is safe, since other plans assume an overlap with a claim that has no
            // record.
            let _ = Record::plain(Kind::Plan, vec![self.hashes.clone()])
                .write(&record, &dir.join("temp"));
        }
        Lock::acquire(&file(&self.stem, names::LOCK), Sharing::Exclusive, None).map(Ok)
    }

    fn overlaps(&self, other: &Path) -> bool {
        let record = Record::read(other).ok().flatten().filter(|record| record.is(Kind::Plan));
        let Some([theirs]) = record.as_ref().map(|record| &record.sections[..]) else {
            // The record is missing or damaged. Once it is removed, its plan's next run writes it
            // anew.
            let _ = disk::remove(other);
            return true;
        };
        let ours = self.hashes.as_chunks::<8>().0;
        theirs.as_chunks::<8>().0.iter().any(|hash| ours.binary_search(hash).is_ok())
    }
}
