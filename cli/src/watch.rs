//! The loop of `run --watch` and `each --watch`.
//!
//! Each round starts from the command line again, so it runs the probes anew and finds the files
//! anew. `Plan::watch` would keep the key's first values for good.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use restamp::{Files, TrackedFs, Watcher};

use crate::command::{CommandArgs, digest_of};
use crate::project::Project;
use crate::{console, signals};

/// What a watch tells the work of one round.
pub struct Round<'a> {
    pub is_first: bool,
    pub changed: &'a [PathBuf],
}

impl Round<'_> {
    /// The only round of a command that does not watch.
    pub const ONLY: Round<'static> = Round { is_first: true, changed: &[] };
}

/// Calls `work` now and after each change, until a signal comes. `work` tells whether it did
/// anything. The watch covers `searches`, the program, and what `note_reads` records after a round.
pub fn watch(
    project: &Project,
    command: &CommandArgs,
    searches: &[Files],
    note_reads: impl Fn(&TrackedFs),
    mut work: impl FnMut(&Round) -> Result<bool>,
) -> Result<ExitCode> {
    signals::listen();
    let name = digest_of(command.identity(project).iter().map(|(_, words)| words));
    let reads = project.cache.sub("watch").store(&name);
    let watcher = Watcher::new().store(&reads).cancel_on(&signals::CANCEL);
    let mut watcher = searches.iter().fold(watcher, Watcher::files);
    let mut count = 0_u64;
    while watcher.wait()? {
        console::forget_warnings();
        let worked = work(&Round { is_first: count == 0, changed: watcher.changed() });
        if signals::received().is_some() {
            break;
        }
        if let Ok(false) = worked
            && count > 0
        {
            continue;
        }
        worked.err().into_iter().for_each(console::error);
        count += 1;
        // The key is new each time, so this always runs. The round has reported whatever makes it
        // fail, such as a missing program or depfile.
        let _ = restamp::tracked(&reads, (std::process::id(), count), |fs| {
            note_reads(fs);
            anyhow::Ok(command.find_program(project, fs).is_ok())
        });
        console::clear_progress();
        if command.explain || console::is_terminal() {
            console::note("watching for changes");
        }
    }
    Ok(ExitCode::SUCCESS)
}
