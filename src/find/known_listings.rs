//! Directory listings that a store remembers, so that a walk costs one stat a directory.

use std::io;
use std::path::Path;

use crate::error::Result;
use crate::platform::Mounts;
use crate::stamp::StatCache;
use crate::stamp::listing::Listing;
use crate::store::{Access, CacheStore, Kind, Miss};

/// Each directory's listing, by its prefix below the start.
pub struct KnownListings {
    listings: StatCache,
    mounts: Mounts,
}

impl KnownListings {
    /// Runs `walk` with the stored listings. If it had to list a directory anew, the listings that
    /// it made or used then replace the stored ones.
    pub fn during<T>(
        store: &CacheStore,
        walk: impl FnOnce(&KnownListings) -> Result<T>,
    ) -> Result<T> {
        let mut locked = store.open(Kind::Listings, Access::Write)?;
        let stored = locked.sections().map(StatCache::read);
        if stored.as_ref().is_some_and(Option::is_none) {
            locked.reject(Miss::Damaged, "its listings do not decode");
        }
        let listings = stored.flatten().unwrap_or_default();
        let known = KnownListings { listings, mounts: Mounts::default() };
        let found = walk(&known)?;
        if locked.miss().is_some() || known.listings.inserted_count() > 0 {
            locked.refresh(known.listings.to_sections(|_| false))?;
        }
        Ok(found)
    }

    /// The listing of `dir`, whose entries have `prefix` below the start.
    pub fn read(&self, dir: &Path, prefix: &[u8]) -> io::Result<Listing> {
        let Some(stat) = self.mounts.stat_for_listing(dir)? else { return Listing::read(dir) };
        if let Some(packed) = self.listings.get(prefix, &stat) {
            return Ok(Listing { packed, holds_ours: false });
        }
        let listing = Listing::read(dir)?;
        if !listing.holds_ours {
            self.listings.insert(prefix, stat, || listing.packed.clone());
        }
        Ok(listing)
    }
}
