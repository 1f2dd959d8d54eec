//! When a file's stat may stand for its hash. [`Stamp::vouches_for`] alone decides that.
//!
//! File times advance in ticks. If a file is written, stamped and written again within one tick,
//! the second write can leave the stat as it was. So a file that was written less than a tick
//! before its stamp is *young*, and the next scan hashes it again. A [`Clock`] assumes the longest
//! tick, and a [`FileTime`] measures the real one.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use super::{Epoch, Stamp};
use crate::platform::{self, FileKind, Stat, Time, hooks};
use crate::store::disk;

/// FAT's tick, the coarsest in use, and a little for the kernel's clock lagging ours.
const TICK: Duration = Duration::from_millis(2050);
/// Windows' clock advances every 16 ms, and that of an older Linux every 1 to 10 ms.
const MAX_WAIT_MILLIS: u32 = 20;

impl Stamp {
    /// Whether a file that has the stat of `seen`, in the present `epoch`, is certain to have this
    /// stamp's content.
    #[inline]
    pub fn vouches_for(&self, seen: &Stamp, epoch: Epoch) -> bool {
        !self.young
            && self.dirty.is_none()
            && self.epoch.holds_in(epoch)
            && self.stat == seen.stat
            && self.symlink_digest == seen.symlink_digest
    }

    /// A short cut for a young file that was last written before `time`, and read after it. The
    /// file system's clock had then left the tick of that write, so any later write changes the
    /// stat, and the stamp need not be young. It keeps its epoch.
    pub(super) fn aged(self, time: FileTime) -> Stamp {
        let was_read = self.hash.is_some() || self.stat.kind == FileKind::Dir;
        Stamp { young: self.young && !(was_read && time.is_after(&self.stat)), ..self }
    }
}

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

/// A moment by the file system's own clock, which tells the files written before it from later ones.
#[derive(Clone, Copy)]
pub struct FileTime {
    time: Time,
    /// Whether `time` was read from the file system, and is not just a time before now.
    is_exact: bool,
}

impl FileTime {
    /// Reads the clock by writing to `scratch`, which is then removed. Without such a file, any
    /// young file counts as possibly later.
    pub fn now(scratch: Option<&Path>) -> FileTime {
        let read = scratch.map(next_tick);
        let _ = scratch.map(fs::remove_file);
        match read {
            Some(Ok(time)) => FileTime { time, is_exact: true },
            _ => FileTime { time: (hooks::now() - TICK).into(), is_exact: false },
        }
    }

    /// A moment that the clock has certainly reached, once `elapsed` has passed since it was read.
    pub fn advanced_by(self, elapsed: Duration) -> FileTime {
        let certain = elapsed.checked_sub(Duration::from_millis(MAX_WAIT_MILLIS.into()));
        let time = certain.and_then(|certain| self.time.to_system()?.checked_add(certain));
        time.map_or(self, |time| FileTime { time: time.into(), is_exact: false })
    }

    /// Whether the file that has `stat` was certainly last changed before this moment.
    pub fn is_after(&self, stat: &Stat) -> bool {
        let is_earlier = |time: Time| time < self.as_coarse_as(time);
        // No write during the work gets a time in the far future, so such an mtime was set on
        // purpose.
        let is_far_ahead = || stat.mtime > (hooks::now() + TICK).into();
        // A copy on Windows keeps its source's mtime, and only its creation time is new.
        let is_old = is_earlier(stat.mtime) && stat.created().is_none_or(is_earlier);
        (!stat.has_ctime() || is_earlier(stat.ctime)) && (is_old || is_far_ahead())
    }

    /// Whether the file that has `stat` was certainly written at or after this moment.
    pub fn is_before(&self, stat: &Stat) -> bool {
        // A clock with a fraction of a second was read at the very start of a tick.
        let time = stat.changed();
        self.is_exact && (time > self.time || (time == self.time && time.nanos != 0))
    }

    /// Whether the clock was read, and the file that has `stat` was changed in its tick or later.
    pub fn is_known_and_not_after(&self, stat: &Stat) -> bool {
        self.is_exact && !self.is_after(stat)
    }

    /// This moment as it would be stored by the file system that gave `time`, which may be coarser
    /// than the one that was read. Its tick shows in the zeros that end `time`.
    fn as_coarse_as(&self, time: Time) -> Time {
        let Time { seconds, nanos } = self.time;
        if time.nanos == 0 && nanos != 0 {
            return Time { seconds: seconds & !1, nanos: 0 };
        }
        let mut ticks = (0..=7).rev().map(|zeros| 10u32.pow(zeros));
        let tick = ticks.find(|&tick| time.nanos.is_multiple_of(tick)).unwrap_or(1);
        Time { seconds, nanos: nanos - nanos % tick }
    }
}

/// Writes until the file's time advances, so that every earlier write has an earlier time. A recent
/// Linux does that at once. A clock that counts whole seconds is not waited for.
fn next_tick(scratch: &Path) -> io::Result<Time> {
    let mut file = disk::create(scratch)?;
    let first = platform::fstat(&file)?.changed();
    for _ in 0..MAX_WAIT_MILLIS {
        file.write_all(b".")?;
        let now = platform::fstat(&file)?.changed();
        if now > first || now.nanos == 0 {
            return Ok(now);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(first)
}
