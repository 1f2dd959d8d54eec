//! `each`: a command on every file on which it has not yet succeeded.
//!
//! This file chooses the files and looks them up. `key.rs` has what all their results depend on, and
//! `batches.rs` runs the command on those that missed.

mod batches;
mod key;

use std::collections::HashSet;
use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use bytes::Bytes;
use clap::Args;
use restamp::file_cache::Miss;
use restamp::{CacheStore, Cause, FileCache, Files, Lookup, RerunCause};
use serde::{Serialize, de::DeserializeOwned};

use crate::command::CommandArgs;
use crate::inputs::{self, Inputs};
use crate::project::{CACHE, EACH_DIR, Project};
use crate::watch::{self, Round};
use crate::{console, recording, signals};
use key::SharedKey;

const EXAMPLES: &str = "\
Examples:
  restamp each -i '**/*.sh' -- shellcheck
  restamp each -i '**/*.{c,h}' --depends '**/.clang-format' --fix --batch 200 -- clang-format -i";

/// Runs a command on each file on which it has not yet succeeded.
///
/// The files take the place of a word {}, or else go at the end. It exits with 1 if a command
/// failed, with 125 on an error of its own, and with 126 or 127 if the command cannot be started or
/// found.
#[derive(Args)]
#[command(before_help = EXAMPLES)]
pub struct EachArgs {
    /// Takes only these files and those below these directories, if -i finds them.
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The files to work on, less what git ignores. A ! in front excludes. May be given again
    /// [default: all]
    #[arg(short, long = "input", value_name = "GLOB")]
    inputs: Vec<OsString>,
    /// Files that every result depends on, such as a config. May be given again.
    #[arg(long, value_name = "GLOB")]
    depends: Vec<OsString>,
    /// Lets the command rewrite its files.
    #[arg(long)]
    fix: bool,
    /// How many files one process gets at most. If it fails, all of them are tried again.
    #[arg(long, value_name = "N", default_value = "1")]
    batch: NonZeroUsize,
    /// How many processes may run at once [default: one for each core]
    #[arg(short, long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
    #[command(flatten)]
    command: CommandArgs,
}

struct Each<'a> {
    args: &'a EachArgs,
    project: &'a Project,
    inputs: Inputs<'a>,
    depends: Inputs<'a>,
}

/// A file's result is the recording of what the command printed, which is empty after a batch.
type Due = Miss<Bytes>;

impl EachArgs {
    pub fn execute(&self, project: &Project) -> Result<ExitCode> {
        let mut inputs = Inputs::new(project, &self.inputs)?;
        if inputs.is_empty() {
            let dir = if self.files.is_empty() { &project.working_dir } else { &project.root };
            inputs.include_all_below(dir);
        }
        let depends = Inputs::new(project, &self.depends)?;
        let each = Each { args: self, project, inputs, depends };
        if !self.command.watch {
            return Ok(each.round(&Round::ONLY)?.unwrap_or(ExitCode::SUCCESS));
        }
        let searches = Vec::from_iter(each.searches().chain(each.searches_of_depends()));
        let work = |round: &Round| Ok(each.round(round)?.is_some());
        watch::watch(project, &self.command, &searches, |_| (), work)
    }
}

impl Each<'_> {
    /// Gives `None` for a round of a watch that only the command's own writes started.
    fn round(&self, round: &Round) -> Result<Option<ExitCode>> {
        let EachArgs { command, fix, .. } = self.args;
        let key = SharedKey::new(self)?;
        let results = self.open::<Bytes>("results").force(command.force && round.is_first);
        let found = inputs::find(self.remembering("inputs", self.searches()))?;
        let files = self.choose(found.paths());
        let (mut printed, mut due) = (Vec::new(), Vec::new());
        for lookup in results.get_all(files.iter().map(|file| (file, key.digest()))) {
            match lookup {
                Lookup::Hit(recorded) if recorded.is_empty() => {}
                Lookup::Hit(recorded) => printed.push(recorded),
                Lookup::Miss(miss) => due.push(miss),
            }
        }
        if command.dry_run {
            due.iter().for_each(|file| console::say(self.explain(file, "would run", &key)));
            return Ok(Some(ExitCode::SUCCESS));
        }
        if *fix && due.is_empty() && !round.is_first {
            return Ok(None);
        }
        printed.iter().for_each(|recorded| recording::replay(recorded, &mut console::lock()));
        if command.explain {
            due.iter().for_each(|file| console::note(self.explain(file, "runs", &key)));
        }
        if due.is_empty() {
            return Ok(Some(ExitCode::SUCCESS));
        }
        let succeeded = batches::run(self, &key, due);
        // The results are saved as the cache is dropped, and it warns of any trouble.
        drop(results);
        // Probing after each command could cost as much as the command. A signal fails any probe.
        if let Some(probe) = key.probed.find_changed().filter(|_| signals::received().is_none()) {
            self.store("results").clear()?;
            console::warn(format_args!(
                "results are not cached: the probe `{probe}` changed meanwhile"
            ));
        }
        Ok(Some(ExitCode::from(u8::from(!succeeded?))))
    }

    /// Each program has stores of its own. With one for all, a linter would read a formatter's
    /// results and crowd them out. With one for each command line, stores would pile up.
    fn store(&self, name: &str) -> CacheStore {
        self.project.cache.sub(EACH_DIR).store(&format!("{} {name}", self.args.command.name()))
    }

    fn open<T: Serialize + DeserializeOwned>(&self, name: &str) -> FileCache<T> {
        // A lookup keeps the hashes that it makes, and a dry run must not create the cache for them.
        if self.args.command.dry_run && !self.project.root.join(CACHE).exists() {
            return FileCache::disabled();
        }
        FileCache::open(&self.store(name))
    }

    fn searches(&self) -> impl Iterator<Item = Files> {
        self.inputs.searches().into_iter().map(|files| files.gitignore(true))
    }

    /// A config counts even if git ignores it.
    fn searches_of_depends(&self) -> impl Iterator<Item = Files> {
        self.depends.searches().into_iter().map(|files| files.follow_symlinks(true))
    }

    fn remembering(&self, name: &str, searches: impl Iterator<Item = Files>) -> Vec<Files> {
        let remember = |(index, files): (usize, Files)| match self.args.command.dry_run {
            true => files,
            false => files.remember(&self.store(&format!("{name} {index}"))),
        };
        searches.enumerate().map(remember).collect()
    }

    /// Narrows the files down to the `FILE`s.
    fn choose<'p>(&self, mut found: Vec<&'p Path>) -> Vec<&'p Path> {
        if self.args.files.is_empty() {
            if found.is_empty() {
                console::warn(
                    "no file matches. `*` stays in one directory, and git's ignore rules hold",
                );
            }
            return found;
        }
        // A hook names every file of a commit, so one that the globs leave out is no mistake.
        let chosen: HashSet<_> = self.args.files.iter().map(|it| self.project.locate(it)).collect();
        found.retain(|file| file.ancestors().any(|path| chosen.contains(path)));
        if let Some(file) = self.args.files.iter().find(|file| file.symlink_metadata().is_err()) {
            console::warn(format_args!("{} does not exist, and is left out", file.display()));
        }
        found
    }

    fn explain(&self, file: &Due, verb: &str, key: &SharedKey) -> String {
        let cause = match file.fs().cause() {
            RerunCause::Tracker(Cause::Key) => key.change(),
            // A cache that is disabled gives this cause too.
            RerunCause::Tracker(Cause::Forced) if !self.args.command.force => {
                Cause::NoEarlierRun.to_string()
            }
            cause => cause.to_string(),
        };
        format!("{} {verb}: {cause}", self.project.shorten(file.path()).display())
    }
}
