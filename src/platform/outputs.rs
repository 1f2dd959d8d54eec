//! Creating the files and symlinks that a task's outputs are restored as.

use std::fs::{self, File};
use std::io;
use std::path::Path;

/// Creates a file that must not exist yet. Its mode follows the umask.
pub fn create_file(path: &Path, executable: bool) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, if executable { 0o777 } else { 0o666 });
    let _ = executable;
    options.write(true).create_new(true).open(path)
}

/// Sets the executable bit for everyone who may read the file, or clears it for all.
pub fn make_executable(path: &Path, executable: bool) -> io::Result<()> {
    change_mode(path, |mode| if executable { mode | (mode & 0o444) >> 2 } else { mode & !0o111 })
}

/// Lets the owner change a directory.
pub fn make_writable(dir: &Path) -> io::Result<()> {
    change_mode(dir, |mode| mode | 0o700)
}

#[cfg(unix)]
fn change_mode(path: &Path, change: impl FnOnce(u32) -> u32) -> io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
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
    if link.with_file_name(target).is_dir() {
        std::os::windows::fs::symlink_dir(target, link)
    } else {
        std::os::windows::fs::symlink_file(target, link)
    }
}

/// Opens a file so that its times can be set. Windows requires write access for that.
pub fn open_to_touch(path: &Path) -> io::Result<File> {
    if cfg!(windows) { File::options().write(true).open(path) } else { super::open_to_read(path) }
}

#[cfg_attr(not(unix), expect(unused_variables))]
pub fn has_hard_links(file: &fs::Metadata) -> bool {
    #[cfg(unix)]
    return std::os::unix::fs::MetadataExt::nlink(file) > 1;
    #[cfg(not(unix))]
    false
}

#[cfg_attr(not(unix), expect(unused_variables))]
pub fn has_same_owner(a: &fs::Metadata, b: &fs::Metadata) -> bool {
    #[cfg(unix)]
    {
        use std::os::unix::fs::MetadataExt;
        (a.uid(), a.gid()) == (b.uid(), b.gid())
    }
    #[cfg(not(unix))]
    true
}
