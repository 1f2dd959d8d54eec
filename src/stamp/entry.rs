//! The stamp of one file, its fixed-size stored form, and how two stamps differ.

use bytes::{Buf, BufMut};

use super::Style;
use crate::platform::{FileKind, Stat, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub stat: Stat,
    /// A digest of the links that led to the file, or zero.
    pub symlink_digest: u64,
    /// The stat does not vouch for the content, so the next scan must read it.
    pub young: bool,
    pub dirty: Option<DirtyReason>,
    /// Of a file's content, or of the target's name for a link that is not followed.
    pub hash: Option<[u8; 32]>,
}

/// Why a file counts as changed next time, whatever it holds then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DirtyReason {
    EditedDuringRun = 1,
    Unfinished = 2,
    Key = 3,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Appeared,
    Vanished,
    Kind,
    Content,
    Mode,
    Symlink,
    Time,
    Dirty(DirtyReason),
}

const YOUNG: u8 = 1;
const HASHED: u8 = 2;
const DOUBT_SHIFT: u8 = 2;

impl Stamp {
    pub const BYTES: usize = 84;

    pub fn of_kind(kind: FileKind) -> Stamp {
        Stamp { stat: Stat::of_kind(kind), ..Stamp::default() }
    }

    pub fn exists(&self) -> bool {
        self.stat.kind != FileKind::Missing
    }

    /// Whether this stamp still holds for a file that now looks like `seen`.
    #[inline]
    pub fn stat_matches(&self, seen: &Stamp) -> bool {
        !self.young
            && self.dirty.is_none()
            && self.stat == seen.stat
            && self.symlink_digest == seen.symlink_digest
    }

    /// The most telling way in which `new` differs, as far as `style` can see.
    pub fn change_to(&self, new: &Stamp, style: Style) -> Option<Change> {
        let (before, after) = (&self.stat, &new.stat);
        let is_file = after.kind == FileKind::File;
        let other_content = match style {
            Style::Exists => false,
            // A hash is there only while the time alone could not tell.
            Style::LastModified => {
                self.hash.is_some() && new.hash.is_some() && self.hash != new.hash
            }
            _ => self.hash != new.hash,
        };
        // A file that changed as it was read has no hash.
        let torn = [self, new].iter().any(|stamp| stamp.young && stamp.hash.is_none());
        Some(match () {
            _ if !self.exists() && new.exists() => Change::Appeared,
            _ if self.exists() && !new.exists() => Change::Vanished,
            _ if before.kind != after.kind => Change::Kind,
            _ if is_file && (other_content || torn || before.size != after.size) => Change::Content,
            _ if before.is_executable() != after.is_executable() => Change::Mode,
            _ if self.symlink_digest != new.symlink_digest
                && (style.sees_time() || after.kind == FileKind::Symlink) =>
            {
                Change::Symlink
            }
            _ if is_file && style.sees_time() && before.mtime != after.mtime => Change::Time,
            _ => Change::Dirty(self.dirty?),
        })
    }

    pub fn to_bytes(self) -> [u8; Stamp::BYTES] {
        let mut bytes = [0; Stamp::BYTES];
        let mut rest = &mut bytes[..];
        let dirty = self.dirty.map_or(0, |dirty| dirty as u8);
        rest.put_u8(self.stat.kind as u8);
        rest.put_u8(
            (u8::from(self.young) * YOUNG)
                | (u8::from(self.hash.is_some()) * HASHED)
                | (dirty << DOUBT_SHIFT),
        );
        rest.put_u16_le(self.stat.mode);
        rest.put_u64_le(self.stat.size);
        for time in [self.stat.mtime, self.stat.ctime] {
            rest.put_i64_le(time.seconds);
            rest.put_u32_le(time.nanos);
        }
        rest.put_u64_le(self.stat.inode);
        rest.put_u64_le(self.symlink_digest);
        rest.put_slice(&self.hash.unwrap_or_default());
        bytes
    }

    #[inline]
    pub fn from_bytes(bytes: &[u8; Stamp::BYTES]) -> Stamp {
        let mut rest = &bytes[..];
        let (kind, flags) = (FileKind::from_byte(rest.get_u8()), rest.get_u8());
        let (mode, size) = (rest.get_u16_le(), rest.get_u64_le());
        let mtime = Time { seconds: rest.get_i64_le(), nanos: rest.get_u32_le() };
        let ctime = Time { seconds: rest.get_i64_le(), nanos: rest.get_u32_le() };
        Stamp {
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
