//! Running the command on the files that are due, in batches and on several threads.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::{panic, thread};

use anyhow::Result;
use bytes::Bytes;
use restamp::{FileInfo, Style};

use super::key::{Guard, SharedKey};
use super::{Due, Each};
use crate::process::{self, Pipes};
use crate::recording::{self, MAX_MEBIBYTES, Recording};
use crate::{console, signals};

const PLACEHOLDER: &str = "{}";
/// A command that rewrites files shows that on its first few, and looking at all would cost two
/// stats for each.
const FILES_CHECKED_FOR_REWRITES: usize = 1000;

struct Runner<'a> {
    each: &'a Each<'a>,
    guard: Guard,
    total: usize,
    done: AtomicUsize,
    has_failed: AtomicBool,
}

/// A file, with its name as the command gets it.
struct Argument {
    due: Due,
    name: PathBuf,
}

/// Tells whether the command succeeded on every file, of which there is at least one.
pub fn run(each: &Each, key: &SharedKey, due: Vec<Due>) -> Result<bool> {
    let guard = key.guard(due[0].fs())?;
    let runner = Runner { each, guard, total: due.len(), done: 0.into(), has_failed: false.into() };
    let files = due.into_iter().map(|due| Argument { name: runner.spell(due.path()), due });
    // Two processes must not rewrite one file, under its own name and through a symlink.
    let (symlinks, others): (Vec<_>, _) =
        files.partition(|file| each.args.fix && file.name.is_symlink());
    let jobs = each.args.jobs.or(thread::available_parallelism().ok()).map_or(1, NonZeroUsize::get);
    runner.run_all(runner.split(others, each.args.batch.get()), jobs)?;
    runner.run_all(runner.split(symlinks, 1), 1)?;
    Ok(!runner.has_failed.into_inner())
}

impl Runner<'_> {
    /// A name that cannot pass for an option, or for a file of options as `@list` does.
    fn spell(&self, file: &Path) -> PathBuf {
        let name = self.each.project.shorten(file);
        match name.as_os_str().as_encoded_bytes().first() {
            Some(b'-' | b'+' | b'@') => Path::new(".").join(name),
            _ => name,
        }
    }

    /// Makes batches of at most `max_files`, whose command lines the system will take.
    fn split(&self, files: Vec<Argument>, max_files: usize) -> Vec<Vec<Argument>> {
        // Each word also costs a pointer and a terminator, or on Windows quotes and a space.
        let cost = |word: &std::ffi::OsStr| word.len() + 9;
        let (program, words) = (self.guard.program(), self.each.args.command.arguments());
        let fixed = cost(program.as_os_str()) + words.iter().map(|it| cost(it)).sum::<usize>();
        let copies = words.iter().filter(|word| *word == PLACEHOLDER).count().max(1);
        let room = max_line_bytes(program).saturating_sub(fixed) / copies;
        let (mut batches, mut used) = (Vec::<Vec<Argument>>::new(), 0);
        for file in files {
            let bytes = cost(file.name.as_os_str());
            used += bytes;
            match batches.last_mut().filter(|last| last.len() < max_files && used <= room) {
                Some(last) => last.push(file),
                None => {
                    batches.push(vec![file]);
                    used = bytes;
                }
            }
        }
        batches
    }

    fn run_all(&self, batches: Vec<Vec<Argument>>, jobs: usize) -> Result<()> {
        let helpers = jobs.min(batches.len()).saturating_sub(1);
        let queue = Mutex::new(batches.into_iter());
        let queue = || queue.lock().unwrap_or_else(PoisonError::into_inner);
        let work = || {
            let batches = std::iter::from_fn(|| queue().next());
            let mut batches = batches.take_while(|_| signals::received().is_none());
            // What kept one command from starting would meet all the others.
            batches
                .try_for_each(|batch| self.run_one(batch))
                .inspect_err(|_| queue().by_ref().for_each(drop))
        };
        thread::scope(|scope| {
            let start = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let helpers = Vec::from_iter((0..helpers).map_while(start));
            let own = work();
            let join = |helper: thread::ScopedJoinHandle<_>| helper.join();
            let mut others = helpers.into_iter().map(join);
            own.and(others.try_for_each(|it| it.unwrap_or_else(|it| panic::resume_unwind(it))))
        })
    }

    fn run_one(&self, batch: Vec<Argument>) -> Result<()> {
        let args = self.each.args;
        let times = || FileInfo::all(batch.iter().map(|file| &file.name), Style::LastModified).ok();
        let is_checked = !args.fix && self.done.load(Relaxed) < FILES_CHECKED_FOR_REWRITES;
        let times_before = is_checked.then(times);
        for file in batch.iter().filter(|_| args.fix) {
            file.due.fs().output(file.due.path())?;
        }

        let (mut recording, mut console) = (Recording::default(), None);
        let status = process::run(self.command(&batch), Pipes::Separate, |stream, bytes| {
            if recording.push(stream, bytes) {
                return true;
            }
            // This is too much to hold back, so the other commands wait with theirs.
            let console = console.get_or_insert_with(console::lock);
            recording::replay(&recording.take(), console);
            console.pass_on(stream, bytes)
        });
        let status = status.map_err(|cause| args.command.cannot_start(cause))?;
        let (printed, is_interrupted) = (recording.take(), signals::received().is_some());
        let mut console = console.unwrap_or_else(console::lock);
        recording::replay(&printed, &mut console);
        if !status.success() && !is_interrupted {
            let (program, first) = (args.command.name(), batch[0].name.display());
            let more =
                if batch.len() > 1 { format!(" and {} more", batch.len() - 1) } else { "".into() };
            console.error(format_args!("`{program}` ended with {status} on {first}{more}"));
        }
        drop(console);

        if times_before.is_some_and(|before| before != times()) {
            let text =
                "a file changed while the command ran. If the command rewrites it, use --fix";
            console::warn_once(text, text);
        }
        let done = self.done.fetch_add(batch.len(), Relaxed) + batch.len();
        console::progress(format_args!("ran on {done} of {} files", self.total));
        // A command that catches a signal may succeed with half of its work done.
        if !status.success() || is_interrupted {
            self.has_failed.store(true, Relaxed);
        } else if batch.len() == 1 && recording.is_too_long() {
            let text = format!(
                "a result is not cached: its command printed more than {MAX_MEBIBYTES} MiB"
            );
            console::warn_once(&text, &text);
        } else if self.guard.holds() {
            // What a batch printed belongs to none of its files.
            let printed = if batch.len() == 1 { printed } else { Bytes::new() };
            batch.into_iter().for_each(|file| file.due.insert(&printed));
        }
        Ok(())
    }

    fn command(&self, batch: &[Argument]) -> Command {
        let args = &self.each.args.command;
        let mut command = args.start_with(self.guard.program());
        let at_the_end = [OsString::from(PLACEHOLDER)];
        let has_place = args.arguments().contains(&at_the_end[0]);
        for word in args.arguments().iter().chain(at_the_end.iter().filter(|_| !has_place)) {
            match word == PLACEHOLDER {
                true => command.args(batch.iter().map(|file| &file.name)),
                false => command.arg(word),
            };
        }
        command
    }
}

/// How long a command line may be. On Unix this is the default of GNU's `xargs`, which leaves room
/// for the environment, and for a wrapper script that adds words of its own.
fn max_line_bytes(program: &Path) -> usize {
    match program.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("exe")) {
        _ if cfg!(unix) => 128 << 10,
        true => 32_000,
        // A batch file runs in `cmd`.
        false => 8_000,
    }
}
