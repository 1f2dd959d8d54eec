//! When a file is too young for its stat to be trusted.
//!
//! File times advance in ticks. If a file is written, stamped and written again within one tick,
//! the second write can leave the stat as it was. So a file that was written less than a tick
//! before its stamp is *young*, and the next scan hashes it again.

use crate::platform::{Stat, Time, hooks};

/// FAT's tick, the coarsest in use, and a little for the kernel's clock lagging ours.
pub const TICK: std::time::Duration = std::time::Duration::from_millis(2050);

/// The time of a scan. Read it before the first stat, or a file written in between could pass for
/// old.
#[derive(Clone, Copy)]
pub struct Clock {
    tick_ago: Time,
    tick_ahead: Time,
}

impl Clock {
    pub fn now() -> Clock {
        let now = hooks::now();
        let tick_ago = now.checked_sub(TICK).unwrap_or(now).into();
        Clock { tick_ago, tick_ahead: now.checked_add(TICK).unwrap_or(now).into() }
    }

    /// Whether the file could change again and keep this very stat.
    pub fn is_young(&self, stat: &Stat) -> bool {
        if !stat.has_ctime() {
            return self.mtime_may_recur(stat);
        }
        // An mtime far in the future is harmless, since any write also changes the ctime.
        stat.ctime > self.tick_ago || (self.tick_ago..=self.tick_ahead).contains(&stat.mtime)
    }

    /// Whether a later write could be given this same mtime.
    pub fn mtime_may_recur(&self, stat: &Stat) -> bool {
        stat.mtime > self.tick_ago
    }
}
