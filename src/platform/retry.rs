//! Making a system call again after a failure that will pass.
//!
//! On a network or FUSE file system, a signal can interrupt any call. On Windows, a virus scanner
//! or an indexer opens each new file for a moment, and meanwhile others may not open, rename or
//! remove it.

use std::io;
use std::time::Duration;

/// How long a call waits in all for another process to close a file.
const MAX_WAIT: Duration = Duration::from_secs(3);
const MAX_PAUSE: Duration = Duration::from_millis(100);

const ERROR_ACCESS_DENIED: i32 = 5;
const ERROR_SHARING_VIOLATION: i32 = 32;
const ERROR_LOCK_VIOLATION: i32 = 33;

/// Repeats `call` for as long as it is interrupted, and for a while if its file is in use.
#[inline(always)]
pub fn retry<T>(call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION], call)
}

/// As [`retry`], for a call that takes a name away. Windows says "access denied" if the file that a
/// rename would replace is in use, so a true lack of permission is reported only after the wait.
pub fn retry_removal<T>(call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_on(&[ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION, ERROR_ACCESS_DENIED], call)
}

#[inline(always)]
fn retry_on<T>(in_use: &[i32], mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let is_in_use = |error: &io::Error| error.raw_os_error().is_some_and(|it| in_use.contains(&it));
    let mut waited = Duration::ZERO;
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if cfg!(windows) && is_in_use(&error) && waited < MAX_WAIT => {
                let pause = waited.clamp(Duration::from_millis(1), MAX_PAUSE);
                std::thread::sleep(pause);
                waited += pause;
            }
            result => return result,
        }
    }
}
