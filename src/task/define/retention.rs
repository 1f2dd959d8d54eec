//! How much of the cache is kept.

use std::time::Duration;

use crate::outputs::trash;

/// How much a [collection](super::TaskCache::collect) keeps. With no limit set, it keeps every
/// undamaged result, and what went to the trash in the last week.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Retention {
    pub(crate) max_size: Option<u64>,
    pub(crate) max_age: Option<Duration>,
    pub(crate) trash_age: Duration,
}

impl Default for Retention {
    fn default() -> Retention {
        Retention { max_size: None, max_age: None, trash_age: trash::DEFAULT_AGE }
    }
}

impl Retention {
    /// A retention with no limit on results.
    pub fn new() -> Retention {
        Retention::default()
    }

    /// Keeps only as many results as take this much space on disk. Each of their files counts in
    /// whole blocks of 4 KiB, and the store's directories, about 2 MiB at most, do not count.
    pub fn max_size(self, bytes: u64) -> Retention {
        Retention { max_size: Some(bytes), ..self }
    }

    /// Keeps only the results that were used within this time. An up-to-date task notes its use at
    /// most once an hour.
    pub fn max_age(self, age: Duration) -> Retention {
        Retention { max_age: Some(age), ..self }
    }

    /// Keeps a file in the trash for this long, which is a week unless set. Zero empties the trash.
    ///
    /// A run that adds to the trash ages it too: by a week, or by the longer age that the last
    /// collection was given.
    ///
    /// The other limits never apply to the trash, since it may hold a user's only copy of a file.
    pub fn trash_age(self, age: Duration) -> Retention {
        Retention { trash_age: age, ..self }
    }
}
