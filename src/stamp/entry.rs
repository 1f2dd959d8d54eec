//! The stamp of one file, its fixed-size stored form, and how two stamps differ.

use bytes::{Buf, BufMut};

use super::Style;
use crate::platform::{FileKind, Stat, Time};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub stat: Stat,
    /// A digest of the links that led to the file, or zero.
    pub link: u64,
    /// The stat does not vouch for the content, so the next scan must read it.
    pub young: bool,
    pub doubt: Option<Doubt>,
    /// Of a file's content, or of the target's name for a link that is not followed.
    pub hash: Option<[u8; 32]>,
}

/// Why a file counts as changed next time, whatever it holds then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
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
    Link,
    Time,
    Doubted(Doubt),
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
    pub fn vouches_for(&self, seen: &Stamp) -> bool {
        !self.young && self.doubt.is_none() && self.stat == seen.stat && self.link == seen.link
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
            _ if self.link != new.link && (style.sees_time() || after.kind == FileKind::Link) => {
                Change::Link
            }
            _ if is_file && style.sees_time() && before.mtime != after.mtime => Change::Time,
            _ => Change::Doubted(self.doubt?),
        })
    }

    pub fn to_bytes(self) -> [u8; Stamp::BYTES] {
        let mut bytes = [0; Stamp::BYTES];
        let mut rest = &mut bytes[..];
        let doubt = self.doubt.map_or(0, |doubt| doubt as u8);
        rest.put_u8(self.stat.kind as u8);
        rest.put_u8(
            (u8::from(self.young) * YOUNG)
                | (u8::from(self.hash.is_some()) * HASHED)
                | (doubt << DOUBT_SHIFT),
        );
        rest.put_u16_le(self.stat.mode);
        rest.put_u64_le(self.stat.size);
        for time in [self.stat.mtime, self.stat.ctime] {
            rest.put_i64_le(time.seconds);
            rest.put_u32_le(time.nanos);
        }
        rest.put_u64_le(self.stat.inode);
        rest.put_u64_le(self.link);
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
            link: rest.get_u64_le(),
            young: flags & YOUNG != 0,
            doubt: match flags >> DOUBT_SHIFT {
                0 => None,
                1 => Some(Doubt::EditedDuringRun),
                3 => Some(Doubt::Key),
                _ => Some(Doubt::Unfinished),
            },
            hash: rest.first_chunk().copied().filter(|_| flags & HASHED != 0),
        }
    }
}
