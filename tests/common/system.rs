//! What differs between systems. Tests call these in place of `std::os::unix`, so that all of them
//! build for Windows. Where a system lacks something, the test that asks for it fails, and
//! `tests/inapplicable.txt` must name that test.

pub use native::*;

#[cfg(unix)]
mod native {
    use std::ffi::{OsStr, OsString};
    use std::fs::{self, Metadata};
    use std::io;
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::{MetadataExt, PermissionsExt};
    use std::os::unix::process::ExitStatusExt;
    use std::path::{Path, PathBuf};
    use std::process::{Command, ExitStatus};

    use rustix::process::{Signal, geteuid, getpid, kill_process};

    pub fn symlink(target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        std::os::unix::fs::symlink(target, link)
    }

    pub fn set_mode(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
    }

    pub fn set_umask(mask: u16) {
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(mask as _));
    }

    pub fn mode_of(file: &Metadata) -> u32 {
        file.mode() & 0o7777
    }

    /// A number that a file keeps until another takes its place.
    pub fn inode_of(file: &Metadata) -> u64 {
        file.ino()
    }

    /// The seconds and nanoseconds of a time that every write changes.
    pub fn change_time_of(file: &Metadata) -> (i64, i64) {
        (file.ctime(), file.ctime_nsec())
    }

    /// A file name that is not Unicode if `bytes` are not.
    pub fn name_of_bytes(bytes: &[u8]) -> OsString {
        OsStr::from_bytes(bytes).to_owned()
    }

    pub fn make_fifo(path: impl AsRef<Path>) {
        assert!(Command::new("mkfifo").arg(path.as_ref()).status().unwrap().success());
    }

    pub fn make_socket(path: impl AsRef<Path>) -> io::Result<()> {
        std::os::unix::net::UnixListener::bind(path).map(drop)
    }

    /// Ends this process at once, with nothing unwound or flushed.
    pub fn kill_this_process() -> ! {
        kill_process(getpid(), Signal::KILL).unwrap();
        loop {
            std::thread::park();
        }
    }

    pub fn was_killed(status: ExitStatus) -> bool {
        status.signal() == Some(9)
    }

    pub fn copy_contents(from: &Path, to: &Path) {
        let status = Command::new("cp").arg("-a").arg(from.join(".")).arg(to).status();
        assert!(status.unwrap().success());
    }

    /// Runs `work` as an ordinary user, who owns the files that `owned` lists.
    pub fn unprivileged<T: Send>(
        owned: impl FnOnce() -> Vec<PathBuf>,
        work: impl FnOnce() -> T + Send,
    ) -> T {
        const NOBODY: u32 = 65534;
        if !geteuid().is_root() {
            return work();
        }
        for path in owned() {
            std::os::unix::fs::lchown(path, Some(NOBODY), None).unwrap();
        }
        let as_nobody = || {
            #[cfg(target_os = "linux")]
            rustix::thread::set_thread_uid(rustix::process::Uid::from_raw(NOBODY)).unwrap();
            assert!(!geteuid().is_root(), "run the tests as an ordinary user");
            work()
        };
        std::thread::scope(|scope| scope.spawn(as_nobody).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}

#[cfg(windows)]
mod native {
    use std::ffi::OsString;
    use std::fs::{self, Metadata};
    use std::io;
    use std::os::windows::ffi::OsStringExt;
    use std::os::windows::fs::{MetadataExt, symlink_dir, symlink_file};
    use std::path::{Path, PathBuf};
    use std::process::ExitStatus;

    const KILLED: i32 = 137;

    pub fn symlink(target: impl AsRef<Path>, link: impl AsRef<Path>) -> io::Result<()> {
        // Windows does not follow a target that is written with `/`.
        let target = PathBuf::from_iter(target.as_ref().components());
        let link = link.as_ref();
        match link.with_file_name(&target).is_dir() {
            true => symlink_dir(&target, link)?,
            false => symlink_file(&target, link)?,
        }
        // Wine reports success and makes nothing.
        assert!(link.is_symlink(), "this system lacks symlinks");
        Ok(())
    }

    /// Only the modes that files and directories have anyway can be set.
    pub fn set_mode(path: impl AsRef<Path>, mode: u32) -> io::Result<()> {
        assert!(mode == mode_of(&fs::metadata(path)?), "this system lacks modes");
        Ok(())
    }

    pub fn set_umask(_mask: u16) {
        panic!("this system lacks modes")
    }

    pub fn mode_of(file: &Metadata) -> u32 {
        if file.is_dir() { 0o755 } else { 0o644 }
    }

    pub fn inode_of(file: &Metadata) -> u64 {
        file.creation_time()
    }

    pub fn change_time_of(file: &Metadata) -> (i64, i64) {
        let ticks = file.last_write_time() as i64;
        (ticks / 10_000_000, ticks % 10_000_000 * 100)
    }

    /// A byte that is not ASCII becomes half of a surrogate pair.
    pub fn name_of_bytes(bytes: &[u8]) -> OsString {
        let unit = |&byte: &u8| u16::from(byte) + if byte.is_ascii() { 0 } else { 0xdc00 };
        OsString::from_wide(&Vec::from_iter(bytes.iter().map(unit)))
    }

    pub fn make_fifo(_path: impl AsRef<Path>) {
        panic!("this system lacks FIFOs")
    }

    pub fn make_socket(_path: impl AsRef<Path>) -> io::Result<()> {
        panic!("this system lacks socket files")
    }

    pub fn kill_this_process() -> ! {
        std::process::exit(KILLED)
    }

    pub fn was_killed(status: ExitStatus) -> bool {
        status.code() == Some(KILLED)
    }

    pub fn copy_contents(from: &Path, to: &Path) {
        for entry in walkdir::WalkDir::new(from).min_depth(1) {
            let entry = entry.unwrap();
            let copy = to.join(entry.path().strip_prefix(from).unwrap());
            if entry.path_is_symlink() {
                symlink(entry.path().read_link().unwrap(), copy).unwrap();
            } else if entry.file_type().is_dir() {
                fs::create_dir_all(copy).unwrap();
            } else {
                fs::copy(entry.path(), &copy).unwrap();
                let modified = entry.metadata().unwrap().modified().unwrap();
                filetime::set_file_mtime(copy, modified.into()).unwrap();
            }
        }
    }

    pub fn unprivileged<T: Send>(
        _owned: impl FnOnce() -> Vec<PathBuf>,
        work: impl FnOnce() -> T + Send,
    ) -> T {
        work()
    }
}
