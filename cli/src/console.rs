//! All that goes to stdout and stderr. Nothing here panics when the reader has left, as after
//! `| head`.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// Work that is quicker than this shows no progress, and a line of progress stays for this long.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const ERASE_LINE: &str = "\r\x1b[K";

static IS_SIGNED: AtomicBool = AtomicBool::new(false);
static CONSOLE: LazyLock<Mutex<Console>> = LazyLock::new(Mutex::default);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stream {
    Stdout,
    Stderr,
}

/// Whoever holds it prints in one piece.
#[derive(Default)]
pub struct Console {
    /// A copy of each stream's handle. `std`'s own would buffer lines, and on Windows would refuse
    /// bytes that are not UTF-8.
    files: [Option<File>; 2],
    /// The first failure to write, unless the reader had merely left.
    failure: Option<io::Error>,
    warned_of: BTreeSet<String>,
    /// When progress was last drawn, or first reported.
    progress_time: Option<Instant>,
    shows_progress: bool,
    /// Whether a command's last line has no end yet, so that progress would overwrite it.
    is_in_line: bool,
}

pub fn lock() -> MutexGuard<'static, Console> {
    CONSOLE.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Console {
    /// Passes on what a command printed, and tells whether the stream took it all.
    pub fn pass_on(&mut self, stream: Stream, bytes: &[u8]) -> bool {
        self.clear_progress();
        self.is_in_line = !bytes.ends_with(b"\n");
        let written = self.write_all(stream, bytes);
        self.note_failure(written)
    }

    fn write_all(&mut self, stream: Stream, mut bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.files[stream as usize] {
            Some(file) => file,
            unopened => unopened.insert(duplicate(stream)?),
        };
        while !bytes.is_empty() {
            match file.write(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => bytes = &bytes[count..],
                // A parent such as Node may hand down a pipe that does not block.
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    thread::sleep(Duration::from_millis(1));
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn note_failure(&mut self, written: io::Result<()>) -> bool {
        let Err(error) = written else { return true };
        if error.kind() != ErrorKind::BrokenPipe {
            self.failure.get_or_insert(error);
        }
        false
    }

    /// Prints an error right after what was passed on.
    pub fn error(&mut self, text: impl Display) {
        self.labelled("\x1b[1;31merror:\x1b[0m", text);
    }

    fn labelled(&mut self, label: &str, text: impl Display) {
        self.clear_progress();
        let name = if IS_SIGNED.load(Ordering::Relaxed) { "restamp: " } else { "" };
        // This stream drops the colours off a terminal, and under `NO_COLOR`.
        let _ = anstream::stderr().write_all(format!("{name}{label} {text:#}\n").as_bytes());
    }

    fn clear_progress(&mut self) {
        if std::mem::take(&mut self.shows_progress) {
            draw("");
        }
    }
}

fn duplicate(stream: Stream) -> io::Result<File> {
    #[cfg(unix)]
    use std::os::fd::AsFd;
    #[cfg(windows)]
    use std::os::windows::io::AsHandle;
    let (stdout, stderr) = (io::stdout(), io::stderr());
    #[cfg(unix)]
    let handles = [stdout.as_fd(), stderr.as_fd()];
    #[cfg(windows)]
    let handles = [stdout.as_handle(), stderr.as_handle()];
    handles[stream as usize].try_clone_to_owned().map(File::from)
}

/// Puts restamp's name before its messages, since they stand among those of other programs.
pub fn sign_messages() {
    IS_SIGNED.store(true, Ordering::Relaxed);
}

/// Fails if something could not be printed, as on a full disk.
pub fn check() -> Result<()> {
    lock().failure.take().map_or(Ok(()), Err).context("cannot write the output")
}

/// Prints a line on stdout.
pub fn say(line: impl Display) {
    let mut console = lock();
    console.clear_progress();
    let written = writeln!(io::stdout(), "{}", line.to_string().trim_end());
    console.note_failure(written);
}

/// Prints a line on stderr.
pub fn note(line: impl Display) {
    let mut console = lock();
    console.clear_progress();
    let name = if IS_SIGNED.load(Ordering::Relaxed) { "restamp: " } else { "" };
    let _ = io::stderr().write_all(format!("{name}{line}\n").as_bytes());
}

pub fn error(text: impl Display) {
    lock().error(text);
}

pub fn warn(text: impl Display) {
    lock().labelled("\x1b[1;33mwarning:\x1b[0m", text);
}

/// Warns unless there has been a warning for this `cause`, which may have met thousands of files.
pub fn warn_once(cause: &str, text: impl Display) {
    let is_new = lock().warned_of.insert(cause.to_owned());
    if is_new {
        warn(text);
    }
}

/// Lets each cause be warned of again, in the next round of a watch.
pub fn forget_warnings() {
    lock().warned_of.clear();
}

pub fn is_terminal() -> bool {
    static IS_TERMINAL: LazyLock<bool> = LazyLock::new(|| {
        io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
    });
    *IS_TERMINAL
}

/// Shows a line that the next one replaces, if stderr is a terminal.
pub fn progress(line: impl Display) {
    // Work should not wait for its progress while a command prints.
    let Some(mut console) = is_terminal().then(|| CONSOLE.try_lock().ok()).flatten() else {
        return;
    };
    let time = console.progress_time.get_or_insert_with(Instant::now);
    if time.elapsed() >= PROGRESS_INTERVAL && !console.is_in_line {
        console.progress_time = Some(Instant::now());
        console.shows_progress = true;
        draw(line);
    }
}

pub fn clear_progress() {
    lock().clear_progress();
}

fn draw(line: impl Display) {
    // Erasing a line is no colour, so `NO_COLOR` must not strip it.
    let mut stderr = anstream::AutoStream::always_ansi(io::stderr());
    let _ = stderr.write_all(format!("{ERASE_LINE}{line}").as_bytes());
}
