//! Where a directory's stat changes whenever its entries do, and so can stand for its listing.
//!
//! An overlay or a FUSE union shows the stat of one layer's directory and the entries of all
//! layers. `/proc` and `/sys` make their entries up as they are read.

use std::fs::Metadata;
use std::io;
use std::path::Path;
use std::sync::Mutex;

use super::cursor::stat_of;
use crate::platform::retry::retry;
use crate::platform::stat::Stat;

/// Asks about each mount once. Keep it for one scan only, since a device's number is reused.
#[derive(Default)]
pub struct Mounts {
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    is_trusted: Mutex<Vec<(u64, bool)>>,
}

impl Mounts {
    /// The stat of `dir`, or `None` if that proves nothing about its entries.
    pub fn stat_for_listing(&self, dir: &Path) -> io::Result<Option<Stat>> {
        let found = retry(|| dir.metadata())?;
        Ok(Some(stat_of(&found)).filter(|stat| stat.has_ctime() && self.trusts(dir, &found)))
    }

    #[cfg(target_os = "linux")]
    #[allow(clippy::unnecessary_cast, reason = "the field's type differs between systems")]
    fn trusts(&self, dir: &Path, found: &Metadata) -> bool {
        const OVERLAY: u32 = 0x794c_7630;
        const FUSE: u32 = 0x6573_5546;
        const PROC: u32 = 0x9fa0;
        const SYS: u32 = 0x6265_6572;
        let device = std::os::unix::fs::MetadataExt::dev(found);
        // None of these is on a block device, so an ordinary disk costs no call.
        if rustix::fs::major(device) != 0 {
            return true;
        }
        let mut known = self.is_trusted.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
        if let Some(&(_, is_trusted)) = known.iter().find(|(known, _)| *known == device) {
            return is_trusted;
        }
        let is_trusted = rustix::fs::statfs(dir)
            .is_ok_and(|mount| !matches!(mount.f_type as u32, OVERLAY | FUSE | PROC | SYS));
        known.push((device, is_trusted));
        is_trusted
    }

    #[cfg(not(target_os = "linux"))]
    fn trusts(&self, _dir: &Path, _found: &Metadata) -> bool {
        true
    }
}
