//! Telling this boot, this mounting of a disk and this process from any other.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::SystemTime;

use super::hooks;
use super::stat::Time;

/// A name for this boot that no other boot has, if the system gives one.
pub fn boot_id() -> Option<Vec<u8>> {
    static ID: LazyLock<Option<Vec<u8>>> = LazyLock::new(read_boot_id);
    let simulated = hooks::booted_at().map(|time| format!("{time:?}").into_bytes());
    simulated.or_else(|| ID.clone()).filter(|_| !hooks::no_boot_id())
}

#[cfg(not(any(windows, target_os = "macos")))]
fn read_boot_id() -> Option<Vec<u8>> {
    super::retry::retry(|| std::fs::read("/proc/sys/kernel/random/boot_id")).ok()
}

#[cfg(target_os = "macos")]
fn read_boot_id() -> Option<Vec<u8>> {
    use sysctl::Sysctl;
    Some(sysctl::Ctl::new("kern.bootsessionuuid").ok()?.value_string().ok()?.into_bytes())
}

#[cfg(windows)]
fn read_boot_id() -> Option<Vec<u8>> {
    const KEY: &str =
        r"SYSTEM\CurrentControlSet\Control\Session Manager\Memory Management\PrefetchParameters";
    let count = windows_registry::LOCAL_MACHINE.open(KEY).ok()?.get_u32("BootId").ok()?;
    Some(count.to_le_bytes().to_vec())
}

/// When this boot began, by the clock that dates files.
#[cfg(target_os = "linux")]
pub fn boot_time() -> Option<Time> {
    static TIME: LazyLock<Option<Time>> = LazyLock::new(|| {
        let now = SystemTime::now();
        let uptime = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
        now.checked_sub(std::time::Duration::try_from(uptime).ok()?).map(Time::from)
    });
    hooks::booted_at().map(Time::from).or(*TIME).filter(|_| !hooks::portable())
}

#[cfg(not(target_os = "linux"))]
pub fn boot_time() -> Option<Time> {
    None
}

/// A number that differs each time that the disk of `dir` is mounted afresh within this boot.
///
/// These drivers make a directory in `/sys` when they start on a disk, and each such directory gets
/// a new inode. The kernel's own id of a mount would not do: every container and bind mount has
/// another, although they all share one page cache.
#[cfg(target_os = "linux")]
pub fn mount_id(dir: &Path) -> Option<u64> {
    use rustix::fs::{major, minor};
    use std::os::unix::fs::MetadataExt;
    let device = Some(dir.metadata().ok()?.dev()).filter(|device| major(*device) != 0)?;
    let disk = std::fs::read_link(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
    let name = disk.ok()?.file_name()?.to_owned();
    let of_driver = |driver| Path::new("/sys/fs").join(driver).join(&name).metadata().ok();
    ["ext4", "xfs", "f2fs"].into_iter().find_map(of_driver).map(|found| found.ino())
}

#[cfg(not(target_os = "linux"))]
pub fn mount_id(_dir: &Path) -> Option<u64> {
    None
}

/// The path of the running program. On Linux it leads there even after a newer program has replaced
/// the file.
pub fn own_executable() -> io::Result<PathBuf> {
    let running = Path::new("/proc/self/exe");
    if cfg!(target_os = "linux") && running.exists() {
        return Ok(running.to_owned());
    }
    std::env::current_exe()
}

/// A random number that no other call returns, here or on another machine. It is not fit for a
/// secret.
pub fn unique_number() -> u64 {
    // The seed alone would repeat in a forked process.
    RandomState::new().hash_one((SystemTime::now(), std::process::id()))
}
