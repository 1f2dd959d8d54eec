//! Directory listings that a store remembers, so that a walk costs one stat a directory.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use crate::error::Result;
use crate::parallel::threads::lock;
use crate::platform::Mounts;
use crate::stamp::listing::Listing;
use crate::stamp::{ByteList, Clock, Epoch, Stamp, Table};
use crate::store::{Access, CacheStore, Kind, Miss};

/// Each directory's listing, by its prefix below the start.
pub struct KnownListings {
    clock: Clock,
    mounts: Mounts,
    /// The stat that each directory had before it was listed.
    directories: Table,
    listings: ByteList,
    /// Which of `listings` this walk has used.
    used: Vec<AtomicBool>,
    added: Mutex<Vec<(Vec<u8>, Stamp, Bytes)>>,
}

impl KnownListings {
    /// Runs `walk` with the stored listings. If it had to list a directory anew, the listings that
    /// it made or used then replace the stored ones.
    pub fn during<T>(
        store: &CacheStore,
        walk: impl FnOnce(&KnownListings) -> Result<T>,
    ) -> Result<T> {
        let mut locked = store.open(Kind::Listings, Access::Write)?;
        let stored = locked.sections().map(|mut sections| {
            let both = Table::read(&mut sections).zip(ByteList::read(&mut sections));
            both.filter(|(directories, listings)| directories.len() == listings.len())
        });
        if stored.as_ref().is_some_and(Option::is_none) {
            locked.reject(Miss::Damaged, "its listings do not decode");
        }
        let (directories, listings) = stored.flatten().unwrap_or_default();
        let known = KnownListings {
            clock: Clock::now(),
            mounts: Mounts::default(),
            used: listings.iter().map(|_| AtomicBool::new(false)).collect(),
            directories,
            listings,
            added: Mutex::default(),
        };
        let found = walk(&known)?;
        if locked.miss().is_some() || !lock(&known.added).is_empty() {
            locked.refresh(known.to_sections())?;
        }
        Ok(found)
    }

    /// The listing of `dir`, whose entries have `prefix` below the start.
    pub fn read(&self, dir: &Path, prefix: &[u8]) -> io::Result<Listing> {
        // The stat comes first, or a change in between would be remembered as current.
        let Some(stat) = self.mounts.stat_for_listing(dir)? else { return Listing::read(dir) };
        let seen = Stamp::of_stat(stat);
        let holds = |&index: &usize| self.directories.stamp(index).vouches_for(&seen, Epoch::NONE);
        if let Some(index) = self.directories.paths.find(prefix).filter(holds) {
            self.used[index].store(true, Relaxed);
            return Ok(Listing { packed: self.listings.share(index), holds_ours: false });
        }
        let listing = Listing::read(dir)?;
        if !listing.holds_ours && stat.has_ctime() && !self.clock.is_young(&stat) {
            lock(&self.added).push((prefix.to_vec(), seen, listing.packed.clone()));
        }
        Ok(listing)
    }

    fn to_sections(&self) -> Vec<Bytes> {
        let added = lock(&self.added);
        let mut all =
            Vec::from_iter(added.iter().map(|(dir, stamp, it)| (&dir[..], *stamp, &it[..])));
        let stored = self.directories.iter().zip(self.listings.iter()).zip(&self.used);
        let used = stored.filter(|(_, used)| used.load(Relaxed));
        all.extend(used.map(|(((dir, stamp), listing), _)| (dir, stamp, listing)));
        all.sort_by_key(|(dir, ..)| *dir);
        all.dedup_by_key(|(dir, ..)| *dir);

        let mut sections = Vec::new();
        let stamps = all.iter().map(|(_, stamp, _)| *stamp);
        Table::new(all.iter().map(|(dir, ..)| dir).collect(), stamps).write(&mut sections);
        all.iter().map(|(.., listing)| listing).collect::<ByteList>().write(&mut sections);
        sections
    }
}
