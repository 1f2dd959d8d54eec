//! The stamp of one file, its fixed-size stored form, how two stamps differ, and their epochs.

use std::path::Path;

use bytes::{Buf, BufMut};

use super::{Cause, Style};
use crate::platform::{self, FileKind, Stat, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub stat: Stat,
    /// A digest of the symlinks that led to the file, or zero if there were none.
    pub symlink_digest: u64,
    /// Whether the content could change without the stat changing. The next scan then reads the
    /// file.
    pub young: bool,
    pub dirty: Option<DirtyReason>,
    /// The hash of a file's content. For a symlink that is not followed, the hash of its target's
    /// name.
    pub hash: Option<[u8; 32]>,
    /// The only epoch in which the stat can stand for the hash, if there is such a limit.
    pub epoch: Epoch,
}

/// Why a file counts as changed next time, whatever it holds then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirtyReason {
    EditedDuringRun = 1,
    Unfinished = 2,
    Key = 3,
}

const YOUNG: u8 = 1;
const HASHED: u8 = 2;
const DOUBT_SHIFT: u8 = 2;
/// Five bytes of seconds reach 17,000 years from 1970, which leaves three for the epoch.
const CTIME_SECONDS_BYTES: usize = 5;

impl Stamp {
    pub const BYTES: usize = 84;

    #[inline]
    pub fn of_stat(stat: Stat) -> Stamp {
        Stamp { stat, ..Stamp::default() }
    }

    pub fn of_kind(kind: FileKind) -> Stamp {
        Stamp::of_stat(Stat::of_kind(kind))
    }

    /// The stamp of a file that could not be examined. It differs from every stamp, even itself.
    pub fn unreadable() -> Stamp {
        Stamp { young: true, ..Stamp::of_kind(FileKind::File) }
    }

    pub fn exists(&self) -> bool {
        self.stat.kind != FileKind::Missing
    }

    /// Whether the file was written or replaced between this stamp and `new`, if only with the same
    /// content. A directory's stat does not count, since it changes with the entries.
    pub fn is_touched_in(&self, new: &Stamp) -> bool {
        self.symlink_digest != new.symlink_digest
            || (new.stat.kind != FileKind::Dir && self.stat != new.stat)
    }

    /// The most telling way in which `new` differs, as far as `style` can see.
    pub fn change_to(&self, new: &Stamp, style: Style) -> Option<Cause> {
        let (before, after) = (&self.stat, &new.stat);
        let is_file = after.kind == FileKind::File;
        let other_content = match style {
            Style::Exists => false,
            // This style keeps a hash only for as long as the time alone cannot reveal an edit.
            Style::LastModified => self.hash.zip(new.hash).is_some_and(|(old, new)| old != new),
            _ => self.hash != new.hash,
        };
        // A file that changed while it was read has no hash, so it cannot be shown to be equal.
        let torn = [self, new].iter().any(|stamp| stamp.young && stamp.hash.is_none());
        let sees_link = style.sees_time() || after.kind == FileKind::Symlink;
        Some(match () {
            _ if !self.exists() && new.exists() => Cause::New,
            _ if self.exists() && !new.exists() => Cause::Gone,
            _ if before.kind != after.kind => Cause::Kind,
            _ if is_file && (other_content || torn || before.size != after.size) => Cause::Content,
            _ if before.is_executable() != after.is_executable() => Cause::Mode,
            _ if sees_link && self.symlink_digest != new.symlink_digest => Cause::Link,
            _ if is_file && style.sees_time() && before.mtime != after.mtime => Cause::Time,
            _ => match self.dirty? {
                DirtyReason::EditedDuringRun => Cause::EditedDuringRun,
                DirtyReason::Unfinished => Cause::Unfinished,
                DirtyReason::Key => Cause::Key,
            },
        })
    }

    pub fn to_bytes(self) -> [u8; Stamp::BYTES] {
        let mut bytes = [0; Stamp::BYTES];
        let mut rest = &mut bytes[..];
        let dirty = self.dirty.map_or(0, |dirty| dirty as u8);
        let flags = (u8::from(self.young) * YOUNG) | (u8::from(self.hash.is_some()) * HASHED);
        rest.put_u8(self.stat.kind as u8);
        rest.put_u8(flags | (dirty << DOUBT_SHIFT));
        rest.put_u16_le(self.stat.mode);
        rest.put_u64_le(self.stat.size);
        rest.put_i64_le(self.stat.mtime.seconds);
        rest.put_u32_le(self.stat.mtime.nanos);
        rest.put_slice(&self.stat.ctime.seconds.to_le_bytes()[..CTIME_SECONDS_BYTES]);
        rest.put_slice(&self.epoch.0);
        rest.put_u32_le(self.stat.ctime.nanos);
        rest.put_u64_le(self.stat.inode);
        rest.put_u64_le(self.symlink_digest);
        rest.put_slice(&self.hash.unwrap_or_default());
        bytes
    }

    #[inline]
    pub fn from_bytes(bytes: &[u8; Stamp::BYTES]) -> Stamp {
        let mut rest = &bytes[..];
        let kind = FileKind::from_byte(rest.get_u8());
        let flags = rest.get_u8();
        let mode = rest.get_u16_le();
        let size = rest.get_u64_le();
        let mtime = Time { seconds: rest.get_i64_le(), nanos: rest.get_u32_le() };
        let seconds_and_epoch = rest.get_i64_le();
        let [.., first, second, third] = seconds_and_epoch.to_le_bytes();
        let epoch_bits = 64 - 8 * CTIME_SECONDS_BYTES;
        let seconds = seconds_and_epoch << epoch_bits >> epoch_bits;
        let ctime = Time { seconds, nanos: rest.get_u32_le() };
        Stamp {
            epoch: Epoch([first, second, third]),
            stat: Stat { kind, mode, size, mtime, ctime, inode: rest.get_u64_le() },
            symlink_digest: rest.get_u64_le(),
            young: flags & YOUNG != 0,
            dirty: match flags >> DOUBT_SHIFT {
                0 => None,
                1 => Some(DirtyReason::EditedDuringRun),
                3 => Some(DirtyReason::Key),
                _ => Some(DirtyReason::Unfinished),
            },
            hash: rest.first_chunk().copied().filter(|_| flags & HASHED != 0),
        }
    }
}

/// One boot of the machine, and within it one mounting of a disk, as a digest of 24 bits.
///
/// Say the work writes `out.html`, restamp hashes it, and the power fails. The file's size and
/// times may have reached the disk, and its bytes not. It then has its stamp's stat and other
/// content. No age rules that out, since the system may put off writing for any length of time.
///
/// But bytes are lost only when the page cache is. So a stamp notes the *epoch* in which it was
/// made, and in any other epoch the file is hashed again. That needs no flush.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Epoch(pub [u8; 3]);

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
}
