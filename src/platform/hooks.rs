//! Hooks through which this repository's tests change the clock and inject faults.
//!
//! They exist only with the `_test-hooks` feature in a build with debug assertions. In any other
//! build each is a trivial function that the compiler inlines.

#[cfg(all(feature = "_test-hooks", debug_assertions))]
pub use active::*;
#[cfg(not(all(feature = "_test-hooks", debug_assertions)))]
pub(crate) use inert::*;

#[cfg(not(all(feature = "_test-hooks", debug_assertions)))]
mod inert {
    use std::{io, path::Path, time::SystemTime};

    pub fn step(_name: &'static str, _path: &Path) -> io::Result<()> {
        Ok(())
    }

    pub fn read_step(_path: &Path) -> io::Result<()> {
        Ok(())
    }

    #[inline]
    pub fn now() -> SystemTime {
        SystemTime::now()
    }

    #[inline]
    pub fn blur(stat: crate::platform::Stat) -> crate::platform::Stat {
        stat
    }

    pub fn booted_at() -> Option<SystemTime> {
        None
    }

    pub fn no_boot_id() -> bool {
        false
    }

    #[cfg(unix)]
    pub fn portable() -> bool {
        false
    }

    #[cfg(feature = "watch")]
    pub fn recursive_watches() -> bool {
        false
    }

    pub fn inherit<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
        work
    }
}

#[cfg(all(feature = "_test-hooks", debug_assertions))]
mod active {
    use std::cell::RefCell;
    use std::io;
    use std::path::Path;
    use std::sync::{Arc, LazyLock};
    use std::time::{Duration, SystemTime};

    use crate::platform::{Stat, Time};

    /// Sees the name and path of a step before it is taken, and may fail it.
    pub type OnStep = Arc<dyn Fn(&'static str, &Path) -> io::Result<()> + Send + Sync>;

    /// What to simulate, on this thread and on the threads that restamp starts from it.
    #[derive(Clone, Default)]
    #[expect(missing_debug_implementations)]
    pub struct Hooks {
        /// Rounds file times down to an even second, as FAT does.
        pub coarse_times: bool,
        /// Hides ctime and inode, as on Windows.
        pub no_ctime: bool,
        /// Uses `std` in place of the Unix calls. `RESTAMP_TEST_PORTABLE` sets it for a process.
        pub portable: bool,
        /// Added to the clock, so that files are old without a sleep.
        pub clock_ahead: Duration,
        /// Stops the clock at this moment.
        pub clock_set_to: Option<SystemTime>,
        /// Moments at which a minute passed at once, for the clock and for files' times alike.
        pub leaps: Vec<SystemTime>,
        /// A moment at which the machine was started afresh.
        pub booted_at: Option<SystemTime>,
        /// Hides the id of the boot, as on Linux without `/proc`.
        pub no_boot_id: bool,
        /// Called before each step that locks, hashes, lists or changes the disk.
        pub on_step: Option<OnStep>,
        /// Counts the stats that find a file.
        pub stat_count: Option<Arc<std::sync::atomic::AtomicUsize>>,
        /// Makes opening one of restamp's files to read it a step too, called `open`.
        pub reads_are_steps: bool,
    }

    const LEAP: Duration = Duration::from_secs(60);

    thread_local!(static CURRENT: RefCell<Hooks> = RefCell::default());

    impl Hooks {
        /// Runs `work` with these hooks in force.
        pub fn apply<T>(self, work: impl FnOnce() -> T) -> T {
            struct Restore(Hooks);
            impl Drop for Restore {
                fn drop(&mut self) {
                    CURRENT.set(std::mem::take(&mut self.0));
                }
            }
            let _restore = Restore(CURRENT.replace(self));
            work()
        }
    }

    pub(crate) fn step(name: &'static str, path: &Path) -> io::Result<()> {
        let on_step = CURRENT.with_borrow(|hooks| hooks.on_step.clone());
        on_step.map_or(Ok(()), |on_step| on_step(name, path))
    }

    pub(crate) fn read_step(path: &Path) -> io::Result<()> {
        if CURRENT.with_borrow(|hooks| hooks.reads_are_steps) { step("open", path) } else { Ok(()) }
    }

    pub(crate) fn now() -> SystemTime {
        let ahead = |hooks: &Hooks| hooks.clock_ahead + LEAP * hooks.leaps.len() as u32;
        CURRENT.with_borrow(|hooks| hooks.clock_set_to.unwrap_or(SystemTime::now() + ahead(hooks)))
    }

    pub(crate) fn booted_at() -> Option<SystemTime> {
        CURRENT.with_borrow(|hooks| hooks.booted_at)
    }

    pub(crate) fn no_boot_id() -> bool {
        CURRENT.with_borrow(|hooks| hooks.no_boot_id)
    }

    pub(crate) fn blur(mut stat: Stat) -> Stat {
        CURRENT.with_borrow(|hooks| {
            if let Some(count) = &hooks.stat_count {
                count.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
            }
            for time in [&mut stat.mtime, &mut stat.ctime] {
                let leaps = hooks.leaps.iter().filter(|leap| Time::from(**leap) <= *time).count();
                time.seconds += leaps as i64 * LEAP.as_secs() as i64;
                if hooks.coarse_times {
                    *time = Time { seconds: time.seconds & !1, nanos: 0 };
                }
            }
            if hooks.no_ctime {
                stat.ctime = Time::default();
                stat.inode = 0;
            }
        });
        stat
    }

    #[cfg_attr(not(unix), expect(dead_code))]
    pub(crate) fn portable() -> bool {
        static WHOLE_PROCESS: LazyLock<bool> =
            LazyLock::new(|| std::env::var_os("RESTAMP_TEST_PORTABLE").is_some());
        *WHOLE_PROCESS || CURRENT.with_borrow(|hooks| hooks.portable)
    }

    /// Whether Linux is to watch whole trees, as Windows and macOS do.
    #[cfg(feature = "watch")]
    pub(crate) fn recursive_watches() -> bool {
        std::env::var_os("RESTAMP_TEST_RECURSIVE_WATCHES").is_some()
    }

    pub(crate) fn inherit<T>(work: impl FnOnce() -> T) -> impl FnOnce() -> T {
        let hooks = CURRENT.with_borrow(Hooks::clone);
        move || hooks.apply(work)
    }
}
