//! For how long a hash that was read from the page cache can be trusted.
//!
//! Say the work writes `out.html`, restamp hashes it, and the power fails. The file's size and
//! times may have reached the disk, and its bytes not. It then has its stamp's stat and other
//! content. No age rules that out, since the system may put off writing for any length of time.
//!
//! But bytes are lost only when the page cache is. So a stamp notes the *epoch* in which it was
//! made, and in any other epoch the file is hashed again. That needs no flush.

use std::path::Path;

use crate::platform::{self, Stat};

/// One boot of the machine, and within it one mounting of a disk, as a digest of 24 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch([u8; 3]);

impl Epoch {
    /// In a stamp, this says that the hash holds in every epoch.
    pub const NONE: Epoch = Epoch([0; 3]);
    /// The present epoch of a run that cannot tell which boot it is in. A run that can tell does not
    /// trust such a run's stamps.
    pub const UNKNOWN: Epoch = Epoch([0, 0, 1]);

    /// The present epoch of the disk that holds `dir`. This costs a few system calls.
    pub fn of(dir: &Path) -> Epoch {
        // Without `/proc`, Linux still tells when it booted.
        let by_time = || Some(platform::boot_time()?.seconds.to_le_bytes().to_vec());
        let Some(boot) = platform::boot_id().or_else(by_time) else { return Epoch::UNKNOWN };
        let mount = platform::mount_id(dir).unwrap_or_default();
        let digest = blake3::Hasher::new().update(&boot).update(&mount.to_le_bytes()).finalize();
        Epoch(digest.as_bytes().as_chunks().0[0].max([0, 0, 2]))
    }

    /// Whether a stamp of this epoch can be trusted in the epoch `present`.
    #[inline]
    pub(super) fn holds_in(self, present: Epoch) -> bool {
        self == present || self == Epoch::NONE
    }

    /// The epoch to note for a file that is hashed in this one. `earlier` is that of an older stamp
    /// with the same stat.
    ///
    /// A file that has not been written in this boot is read from the disk, so it is done with
    /// epochs, and later boots cost it nothing.
    pub(super) fn for_file(self, stat: &Stat, earlier: Option<Epoch>) -> Epoch {
        let predates_boot = match platform::boot_time() {
            Some(boot) => stat.has_ctime() && stat.ctime < boot,
            // These systems do not tell mountings apart either, so another epoch is another boot.
            None => earlier
                .is_some_and(|it| !it.holds_in(self) && ![it, self].contains(&Epoch::UNKNOWN)),
        };
        if predates_boot { Epoch::NONE } else { self }
    }

    pub fn to_bytes(self) -> [u8; 3] {
        self.0
    }

    pub fn from_bytes(bytes: [u8; 3]) -> Epoch {
        Epoch(bytes)
    }
}
