//! What the file system says about a file, in a form that is the same everywhere.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The numbers and names are part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum FileKind {
    #[default]
    Missing = 0,
    File = 1,
    Dir = 2,
    #[serde(rename = "Link")]
    Symlink = 3,
    Fifo = 4,
    Socket = 5,
    Device = 6,
}

impl FileKind {
    /// Decodes a stored kind. An unknown number becomes a device, since a device is never opened.
    pub fn from_byte(byte: u8) -> FileKind {
        use FileKind::*;
        *[Missing, File, Dir, Symlink, Fifo, Socket].get(usize::from(byte)).unwrap_or(&Device)
    }
}

/// A time that, unlike `SystemTime`, serialises before 1970 too.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

const NANOS_PER_SECOND: i128 = 1_000_000_000;

impl Time {
    pub fn to_system(self) -> Option<SystemTime> {
        let whole = Duration::from_secs(self.seconds.unsigned_abs());
        let add = if self.seconds < 0 { SystemTime::checked_sub } else { SystemTime::checked_add };
        add(&UNIX_EPOCH, whole)?.checked_add(Duration::from_nanos(self.nanos.into()))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Time {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        Time {
            seconds: nanos.div_euclid(NANOS_PER_SECOND) as i64,
            nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stat {
    pub kind: FileKind,
    /// The permission bits.
    pub mode: u16,
    pub size: u64,
    pub mtime: Time,
    /// Zero where the system has none.
    pub ctime: Time,
    /// On a system without inodes, this holds the creation time.
    pub inode: u64,
}

impl Stat {
    pub fn of_kind(kind: FileKind) -> Stat {
        Stat { kind, ..Stat::default() }
    }

    /// Whether the owner may run the file. As in git, the other two bits are ignored, since they
    /// vary with the umask.
    pub fn is_executable(&self) -> bool {
        self.kind == FileKind::File && self.mode & 0o100 != 0
    }

    /// The creation time, on a system where `inode` holds it.
    pub fn created(&self) -> Option<Time> {
        let nanos = (self.inode % (1 << 30)) as u32;
        cfg!(not(unix)).then_some(Time { seconds: (self.inode >> 30) as i64, nanos })
    }

    /// When the file was last changed, as far as the system tells.
    pub fn changed(&self) -> Time {
        if self.has_ctime() { self.ctime } else { self.mtime }
    }

    pub fn has_ctime(&self) -> bool {
        self.ctime != Time::default()
    }
}
