//! The settings of one per-file tracker.

use std::time::Duration;

use crate::parallel::OnProgress;
use crate::stamp::Style;
use crate::store::CacheStore;
use crate::value::ValueError;

#[derive(Clone)]
pub struct Options {
    pub store: CacheStore,
    pub style: Style,
    pub key: Result<[u8; 32], ValueError>,
    pub rewrites: bool,
    pub is_subset: bool,
    pub jobs: usize,
    pub checkpoint_every: Duration,
    pub on_progress: Option<OnProgress>,
}

impl Options {
    pub fn new(store: &CacheStore) -> Options {
        Options {
            store: store.clone(),
            style: Style::Hash,
            key: Ok([0; 32]),
            rewrites: false,
            is_subset: false,
            jobs: 0,
            checkpoint_every: Duration::from_secs(1),
            on_progress: None,
        }
    }
}
