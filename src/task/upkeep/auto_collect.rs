//! The daily collection of a cache that keeps to a retention by itself.

use std::time::Duration;

use super::collect;
use super::sweep::Builds;
use crate::error::{IoContext, Result};
use crate::platform::{self, hooks};
use crate::store::disk;
use crate::store::lock::Sharing;
use crate::task::define::TaskCache;
use crate::task::storage::touch;

const INTERVAL: Duration = Duration::from_secs(86_400);

/// Is called at the end of a run. A failure is only a warning.
pub fn collect_if_due(cache: &TaskCache) {
    let Some(retention) = cache.retention() else { return };
    if !cache.store().take_has_grown() {
        return;
    }
    let collected = claim_today(cache).and_then(|is_claimed| {
        is_claimed.then(|| collect::collect(cache, retention, Builds::Running)).transpose()
    });
    if let Err(error) = collected {
        cache.warn(None, format_args!("the cache is not collected: {error}"));
    }
}

/// Notes that today's collection has begun, unless another run has noted that.
///
/// The note comes first, so that a collection which fails is not repeated by every run.
fn claim_today(cache: &TaskCache) -> Result<bool> {
    let note = cache.store().collected_path();
    let is_due = || {
        let last = platform::lstat(&note).ok().and_then(|stat| stat.mtime.to_system());
        // A note from the future means that a clock was wrong, and must not hold for ever.
        let distance = |last| hooks::now().duration_since(last).unwrap_or_else(|it| it.duration());
        last.is_none_or(|last| distance(last) >= INTERVAL)
    };
    if !is_due() {
        return Ok(false);
    }
    let lock = cache.locker().acquire_if_free(&note.with_extension("lock"), Sharing::Exclusive)?;
    if lock.is_none() || !is_due() {
        return Ok(false);
    }
    disk::create(&note).cannot("create", &note)?;
    touch(&note);
    Ok(true)
}
