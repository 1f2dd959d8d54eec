//! Creating the files and symlinks that a task's outputs are restored as.

use std::fs::{self, File};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

/// Who may read a file, from the most people to the fewest. The numbers are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Privacy {
    /// Whoever the umask lets.
    #[default]
    Public = 0,
    Group = 1,
    Owner = 2,
}

impl Privacy {
    pub fn of_mode(mode: u16) -> Privacy {
        match mode & 0o044 {
            0o000 => Privacy::Owner,
            0o040 => Privacy::Group,
            _ => Privacy::Public,
        }
    }

    pub fn from_byte(byte: u8) -> Option<Privacy> {
        [Privacy::Public, Privacy::Group, Privacy::Owner].get(usize::from(byte)).copied()
    }

    /// The permission bits that it allows.
    fn mask(self) -> u32 {
        match self {
            Privacy::Public => 0o777,
            Privacy::Group => 0o770,
            Privacy::Owner => 0o700,
        }
    }
}

/// Creates a file that must not exist yet. The umask applies to its mode.
pub fn create_file(path: &Path, executable: bool, privacy: Privacy) -> io::Result<File> {
    let mut options = File::options();
    let mode = privacy.mask() & if executable { 0o777 } else { 0o666 };
    #[cfg(unix)]
    options.mode(mode);
    let _ = mode;
    options.write(true).create_new(true).open(path)
}

/// As [`create_file`], for a directory.
pub fn create_dir(path: &Path, privacy: Privacy) -> io::Result<()> {
    fs::create_dir(path).and_then(|()| make_private(path, privacy))
}

/// Takes away the permissions that `privacy` does not allow.
pub fn make_private(path: &Path, privacy: Privacy) -> io::Result<()> {
    if privacy == Privacy::Public {
        return Ok(());
    }
    change_mode(path, |mode| mode & (privacy.mask() | !0o777))
}

/// Whether a directory with this mode keeps its owner from listing or changing it.
pub fn is_locked(mode: u16) -> bool {
    cfg!(unix) && mode & 0o700 != 0o700
}

/// Lets the owner change a directory.
pub fn make_writable(dir: &Path) -> io::Result<()> {
    change_mode(dir, |mode| mode | 0o700)
}

#[cfg(unix)]
fn change_mode(path: &Path, change: impl FnOnce(u32) -> u32) -> io::Result<()> {
    let mode = fs::metadata(path)?.permissions().mode();
    fs::set_permissions(path, fs::Permissions::from_mode(change(mode)))
}

#[cfg(not(unix))]
fn change_mode(path: &Path, _change: impl FnOnce(u32) -> u32) -> io::Result<()> {
    fs::metadata(path).map(drop)
}

#[cfg(unix)]
pub fn symlink(target: &Path, link: &Path) -> io::Result<()> {
    std::os::unix::fs::symlink(target, link)
}

/// Windows must know whether the target is a directory, so create the target first.
#[cfg(windows)]
pub fn symlink(target: &Path, link: &Path) -> io::Result<()> {
    const ERROR_PRIVILEGE_NOT_HELD: i32 = 1314;
    // Windows does not follow a target that is written with `/`.
    let target = std::path::PathBuf::from_iter(target.components());
    let created = if link.with_file_name(&target).is_dir() {
        std::os::windows::fs::symlink_dir(target, link)
    } else {
        std::os::windows::fs::symlink_file(target, link)
    };
    created.map_err(|error| match error.raw_os_error() {
        Some(ERROR_PRIVILEGE_NOT_HELD) => io::Error::new(
            io::ErrorKind::PermissionDenied,
            "to make a symlink on Windows, turn on Developer Mode or run as an administrator",
        ),
        _ => error,
    })
}

/// Opens a file so that its times can be set. Windows requires write access for that.
pub fn open_to_touch(path: &Path) -> io::Result<File> {
    if cfg!(windows) {
        super::retry::open_with(File::options().write(true), path)
    } else {
        crate::platform::open_to_read(path)
    }
}

#[cfg_attr(not(unix), expect(unused_variables))]
pub fn has_hard_links(file: &fs::Metadata) -> bool {
    #[cfg(unix)]
    return file.nlink() > 1;
    #[cfg(not(unix))]
    false
}

#[cfg_attr(not(unix), expect(unused_variables))]
pub fn has_same_owner(a: &fs::Metadata, b: &fs::Metadata) -> bool {
    #[cfg(unix)]
    return (a.uid(), a.gid()) == (b.uid(), b.gid());
    #[cfg(not(unix))]
    true
}
