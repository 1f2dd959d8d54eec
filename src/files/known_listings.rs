//! Directory listings that a store remembers, so that a walk costs one stat a directory.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use crate::error::Result;
use crate::platform::{self, Stat};
use crate::stamp::listing::Listing;
use crate::stamp::{Clock, Keys, Stamp, Table};
use crate::store::{Access, CacheStore, Kind, Miss, Slot};
use crate::threads::lock;

pub struct KnownListings {
    clock: Clock,
    /// Each directory by its prefix below the start, with the stat that it had when it was listed.
    directories: Table,
    listings: Keys,
    /// Which of those this walk could use.
    used: Vec<AtomicBool>,
    learnt: Mutex<Vec<(Vec<u8>, Stat, Bytes)>>,
}

impl KnownListings {
    /// Runs `walk`, and then stores the listings that it made or used if they are not those stored.
    pub fn during<T>(
        store: &CacheStore,
        walk: impl FnOnce(&KnownListings) -> Result<T>,
    ) -> Result<T> {
        let mut slot = Slot::open(store, Kind::Listings, Access::Write)?;
        let stored = slot.sections().map(|mut sections| {
            let (directories, listings) = (Table::read(&mut sections)?, Keys::read(&mut sections)?);
            (directories.len() == listings.len()).then_some((directories, listings))
        });
        if stored.as_ref().is_some_and(Option::is_none) {
            slot.reject(Miss::Damaged, "its listings do not decode");
        }
        let (directories, listings) = stored.flatten().unwrap_or_default();
        let used = (0..directories.len()).map(|_| AtomicBool::new(false)).collect();
        let known = KnownListings {
            clock: Clock::now(),
            directories,
            listings,
            used,
            learnt: Mutex::default(),
        };
        let found = walk(&known)?;
        if slot.miss().is_some() || !lock(&known.learnt).is_empty() {
            slot.refresh(known.to_sections())?;
        }
        Ok(found)
    }

    /// The listing of `dir`, whose entries have `prefix` below the start.
    pub fn read(&self, dir: &Path, prefix: &[u8]) -> io::Result<Listing> {
        let stat = platform::stat(dir)?;
        if let Some(index) =
            self.directories.keys.find(prefix).filter(|&at| self.directories.stamp(at).stat == stat)
        {
            self.used[index].store(true, Relaxed);
            return Ok(Listing { packed: self.listings.share(index), holds_ours: false });
        }
        let listing = Listing::read(dir)?;
        if stat.has_ctime() && !self.clock.is_young(&stat) && !listing.holds_ours {
            lock(&self.learnt).push((prefix.to_vec(), stat, listing.packed.clone()));
        }
        Ok(listing)
    }

    fn to_sections(&self) -> Vec<Bytes> {
        let learnt = lock(&self.learnt);
        let mut all: Vec<_> =
            learnt.iter().map(|(prefix, stat, packed)| (&prefix[..], *stat, &packed[..])).collect();
        let used = self
            .directories
            .iter()
            .zip(self.listings.iter())
            .zip(&self.used)
            .filter(|(_, used)| used.load(Relaxed));
        all.extend(used.map(|(((prefix, stamp), packed), _)| (prefix, stamp.stat, packed)));
        all.sort_unstable_by_key(|(prefix, ..)| *prefix);

        let stamps = all.iter().map(|&(_, stat, _)| Stamp { stat, ..Stamp::default() });
        let mut sections = Vec::new();
        Table::new(all.iter().map(|(prefix, ..)| prefix).collect(), stamps).write(&mut sections);
        all.iter().map(|(.., packed)| packed).collect::<Keys>().write(&mut sections);
        sections
    }
}
