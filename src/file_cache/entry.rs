//! What the log holds for one path: a row of items, with the latest first.
//!
//! An item is a result, or the file's stamp in one checkout. Two rows are joined by putting one
//! after the other, so processes that add to one path at once lose none of each other's items.

use std::collections::HashSet;
use std::mem::discriminant;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::platform::hooks;
use crate::stamp::Stamp;
use crate::store::Kind;
use crate::store::log::{LogLayout, MapRows};
use crate::tracked_fs::reads::Answer;

/// The map of large traces and values, by their hashes.
pub const PARTS: usize = 0;
/// The map of entries, by their normal paths.
pub const ENTRIES: usize = 1;
/// The key in [`PARTS`] of the time at which expired items were last removed.
pub const SWEPT: &[u8] = b"swept";
pub const LAYOUT: LogLayout =
    LogLayout { kinds: &[Kind::FileParts, Kind::FileEntries], filter: remove_expired };

/// A path keeps this many results, and the stamps of this many checkouts.
const MAX_ITEMS: usize = 16;
const DAY: u32 = 24 * 60 * 60;
const MAX_AGE: u32 = 30 * DAY;
/// A hit is recorded only this long after the last one, so that most runs write nothing.
const RENEWAL_AGE: u32 = 7 * DAY;

/// The start of the hash of a key, keyed with the cache's version.
pub type KeyDigest = [u8; 16];
/// Stands for a key that does not serialise. No result is stored under it.
pub const NO_KEY: KeyDigest = [0; 16];
/// The start of the hash of a root's resolved path.
pub type Checkout = [u8; 8];

/// Seconds since 1970.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct UseTime(u32);

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Item<'a> {
    pub used: UseTime,
    #[serde(borrow)]
    pub fact: Fact<'a>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Fact<'a> {
    Stamp { checkout: &'a [u8], row: &'a [u8] },
    Result(#[serde(borrow)] FileResult<'a>),
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct FileResult<'a> {
    pub hash: &'a [u8],
    pub is_executable: bool,
    pub key: &'a [u8],
    /// All else that the work read. It is empty if that is nothing.
    pub trace: Payload<'a>,
    pub value: Payload<'a>,
}

/// A trace or a value. A large one is stored once, however many results have it.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Payload<'a> {
    Inline(&'a [u8]),
    /// Its key in [`PARTS`].
    Shared(&'a [u8]),
}

impl UseTime {
    pub fn now() -> UseTime {
        let seconds = hooks::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        UseTime(seconds.try_into().unwrap_or(u32::MAX))
    }

    /// A time in the future came from a wrong clock, and ages like one in the past.
    pub fn is_due(self, now: UseTime) -> bool {
        self.0.abs_diff(now.0) > RENEWAL_AGE
    }

    fn is_expired(self, now: UseTime) -> bool {
        self.0.abs_diff(now.0) > MAX_AGE
    }
}

impl Fact<'_> {
    /// Whether one of the two takes the other's place.
    fn is_like(&self, other: &Fact) -> bool {
        match (self, other) {
            (Fact::Stamp { checkout: a, .. }, Fact::Stamp { checkout: b, .. }) => a == b,
            (Fact::Result(a), Fact::Result(b)) => {
                (a.hash, a.is_executable, a.key, a.trace)
                    == (b.hash, b.is_executable, b.key, b.trace)
            }
            _ => false,
        }
    }
}

impl FileResult<'_> {
    pub fn content(&self) -> Answer {
        let is_executable = self.is_executable;
        self.hash.try_into().map_or(Answer::Unknown, |hash| Answer::File { hash, is_executable })
    }
}

/// The items of `entry` that have not expired.
#[inline]
pub fn items(mut entry: &[u8], now: UseTime) -> impl Iterator<Item = Item<'_>> {
    std::iter::from_fn(move || take_item(&mut entry)).filter(move |it| !it.used.is_expired(now))
}

#[inline]
fn take_item<'a>(entry: &mut &'a [u8]) -> Option<Item<'a>> {
    let item;
    (item, *entry) = postcard::take_from_bytes(entry).ok()?;
    Some(item)
}

#[inline]
pub fn results(entry: &[u8], now: UseTime) -> impl Iterator<Item = (FileResult<'_>, UseTime)> {
    items(entry, now).filter_map(|item| match item.fact {
        Fact::Result(result) => Some((result, item.used)),
        Fact::Stamp { .. } => None,
    })
}

/// The results in `entry` for this content and key, with the latest first.
#[inline]
pub fn candidates<'a>(
    entry: &'a [u8],
    content: Answer,
    key: &KeyDigest,
    now: UseTime,
) -> impl Iterator<Item = (FileResult<'a>, UseTime)> {
    results(entry, now).filter(move |(result, _)| result.key == key && result.content() == content)
}

/// The stored form of the `Row` that `entry` has for this checkout.
#[inline]
pub fn row<'a>(entry: &'a [u8], of: &Checkout, now: UseTime) -> Option<(&'a [u8], UseTime)> {
    items(entry, now).find_map(|item| match item.fact {
        Fact::Stamp { checkout, row } if checkout == of => Some((row, item.used)),
        _ => None,
    })
}

/// The stamp that `entry` has for this checkout, unless its use is due to be recorded again.
#[inline]
pub fn recent_stamp(entry: &[u8], of: &Checkout, now: UseTime) -> Option<Stamp> {
    stamp(entry, of, now).filter(|(_, used)| !used.is_due(now)).map(|(stamp, _)| stamp)
}

#[inline]
pub fn stamp(entry: &[u8], of: &Checkout, now: UseTime) -> Option<(Stamp, UseTime)> {
    let (row, used) = row(entry, of, now)?;
    Some((Stamp::from_bytes(row.first_chunk()?), used))
}

/// The entry with the items of `newer`, and those of `older` for which there is still room.
pub fn merge(newer: &[u8], older: &[u8]) -> Vec<u8> {
    let now = UseTime::now();
    let mut merged = Vec::with_capacity(newer.len() + older.len());
    let mut kept: Vec<Fact> = Vec::new();
    for mut rest in [newer, older] {
        while let (start, Some(Item { used, fact })) = (rest, take_item(&mut rest)) {
            let is_of_its_kind = |it: &&Fact| discriminant(*it) == discriminant(&fact);
            let has_room = kept.iter().filter(is_of_its_kind).count() < MAX_ITEMS;
            if has_room && !used.is_expired(now) && !kept.iter().any(|it| it.is_like(&fact)) {
                kept.push(fact);
                merged.extend_from_slice(&start[..start.len() - rest.len()]);
            }
        }
    }
    merged
}

/// Cuts each entry after its last item that has not expired, and keeps the parts of what is left.
fn remove_expired(maps: &mut [MapRows]) {
    let now = UseTime::now();
    let mut wanted = HashSet::from([SWEPT]);
    maps[ENTRIES].retain_mut(|(_, entry)| {
        let (mut rest, mut length) = (*entry, 0);
        while let Some(item) = take_item(&mut rest) {
            if item.used.is_expired(now) {
                continue;
            }
            length = entry.len() - rest.len();
            let Fact::Result(result) = item.fact else { continue };
            for part in [result.trace, result.value] {
                if let Payload::Shared(key) = part {
                    wanted.insert(key);
                }
            }
        }
        *entry = &entry[..length];
        length > 0
    });
    maps[PARTS].retain(|(key, _)| wanted.contains(key));
}
