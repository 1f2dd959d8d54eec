//! Passing a signal on to the commands, and ending by it once the finished work is saved.
//!
//! Commands stay in restamp's process group, so that they can ask for a password on the terminal,
//! and so that Ctrl-Z and a kill of the group reach them. Nothing is caught until a command or a
//! watch starts, since until then there is nothing to save, and a hit needs no thread.

use std::io;
use std::process::{self, Command};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, Once, PoisonError};
use std::thread;
use std::time::Duration;

use restamp::Cancel;
use signal_hook::consts::{SIGINT, SIGTERM};

/// How long restamp may take to save its work, once a signal has ended the commands.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// It is cancelled by a signal.
pub static CANCEL: LazyLock<Cancel> = LazyLock::new(Cancel::new);
/// The handler itself sets this, so it is set before a command can have ended by the same signal.
static RECEIVED: LazyLock<Arc<AtomicUsize>> = LazyLock::new(Arc::default);

pub fn received() -> Option<i32> {
    Some(RECEIVED.load(Ordering::SeqCst) as i32).filter(|signal| *signal != 0)
}

/// Ends the process by the signal that it got, if any. A shell stops its script only then.
pub fn exit_if_received() {
    if let Some(signal) = received() {
        #[cfg(unix)]
        let _ = signal_hook::low_level::emulate_default_handler(signal);
        process::exit(128 + signal);
    }
}

/// A process that gets restamp's signals until this is dropped.
pub struct Child {
    pub process: process::Child,
}

pub fn spawn(command: &mut Command) -> io::Result<Child> {
    listen();
    let process = command.spawn()?;
    running().push(process.id());
    if let Some(signal) = received() {
        native::send(signal, vec![process.id()]);
    }
    Ok(Child { process })
}

impl Drop for Child {
    fn drop(&mut self) {
        running().retain(|id| *id != self.process.id());
    }
}

fn running() -> MutexGuard<'static, Vec<u32>> {
    static RUNNING: Mutex<Vec<u32>> = Mutex::new(Vec::new());
    RUNNING.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Starts to catch signals. If that fails, a signal ends restamp at once, which the cache survives.
pub fn listen() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let signals = native::signals();
        if native::listen(&signals).is_ok() {
            for signal in signals {
                let _ = signal_hook::flag::register_usize(signal, RECEIVED.clone(), signal as _);
            }
        }
    });
}

/// Starts no more work, and sees to it that no wait for a lock, a server or a reader outlasts the commands.
fn wind_down() {
    CANCEL.cancel();
    let _ = thread::Builder::new().spawn(|| {
        while !running().iter().all(|id| native::has_ended(*id)) {
            thread::sleep(POLL);
        }
        thread::sleep(GRACE);
        exit_if_received();
    });
}

#[cfg(unix)]
mod native {
    use std::fs;

    use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
    use signal_hook::consts::{SIGHUP, SIGQUIT};
    use signal_hook::iterator::SignalsInfo;
    use signal_hook::iterator::exfiltrator::WithRawSiginfo;

    use super::*;

    /// Linux's `si_code` for a signal that no process sent.
    const SI_KERNEL: i32 = 0x80;

    /// A handler would undo `nohup`, so a hang-up is caught only if it is known not to be ignored.
    pub fn signals() -> Vec<i32> {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let ignored = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
        let ignored = ignored.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok());
        let hang_up = ignored.filter(|mask| mask & (1 << (SIGHUP - 1)) == 0).map(|_| SIGHUP);
        [SIGINT, SIGTERM, SIGQUIT].into_iter().chain(hang_up).collect()
    }

    pub fn listen(signals: &[i32]) -> io::Result<()> {
        let mut signals = SignalsInfo::<WithRawSiginfo>::new(signals)?;
        let pass_on = move || {
            for info in signals.forever() {
                RECEIVED.store(info.si_signo as usize, Ordering::SeqCst);
                // The terminal sends Ctrl-C to the whole group, and many programs take a second
                // one as the order to skip their cleaning up.
                if info.si_code != SI_KERNEL || info.si_signo == SIGHUP {
                    let commands = running().clone();
                    send(info.si_signo, commands);
                }
                wind_down();
            }
        };
        thread::Builder::new().spawn(pass_on).map(drop)
    }

    /// Signals these processes, and where `/proc` lists them also their descendants, as a terminal
    /// would. A shell does not pass a signal on to the program that it waits for.
    pub fn send(signal: i32, mut family: Vec<u32>) {
        let mut others = ids_and_parents();
        while let Some(index) = others.iter().position(|(_, parent)| family.contains(parent)) {
            family.push(others.swap_remove(index).0);
        }
        for id in family {
            if let Some((id, signal)) = Pid::from_raw(id as i32).zip(Signal::from_named_raw(signal))
            {
                // The process may have ended meanwhile.
                let _ = kill_process(id, signal);
            }
        }
    }

    /// It leaves the exit status for the thread that started the process.
    pub fn has_ended(id: u32) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        Pid::from_raw(id as i32)
            .is_none_or(|id| !matches!(waitid(WaitId::Pid(id), options), Ok(None)))
    }

    fn ids_and_parents() -> Vec<(u32, u32)> {
        let read = |entry: fs::DirEntry| {
            let id = entry.file_name().to_str()?.parse().ok()?;
            // The parent is the second field after the name, which may hold any byte.
            let stat = fs::read(entry.path().join("stat")).ok()?;
            let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
            Some((id, fields.split_whitespace().nth(1)?.parse().ok()?))
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
    }
}

#[cfg(windows)]
mod native {
    use super::*;

    pub fn signals() -> Vec<i32> {
        vec![SIGINT, SIGTERM]
    }

    pub fn listen(_: &[i32]) -> io::Result<()> {
        let wait = || {
            while received().is_none() {
                thread::sleep(POLL);
            }
            wind_down();
        };
        thread::Builder::new().spawn(wait).map(drop)
    }

    /// The console has sent Ctrl-C to each of its processes.
    pub fn send(_: i32, _: Vec<u32>) {}

    /// Here a process counts as running until the thread that started it has seen it end.
    pub fn has_ended(_: u32) -> bool {
        false
    }
}
