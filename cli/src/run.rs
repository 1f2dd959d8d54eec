//! `run`: a command as a cached task.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt;
use std::path::{self, Path, PathBuf};
use std::process::{ExitCode, ExitStatus};
use std::time::SystemTime;

use anyhow::{Context as _, Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use clap::Args;
use restamp::task::{Context, Event, Reason, Status, Task, TaskCache};
use restamp::{CacheDir, Files, TrackedFs};

use crate::command::{CommandArgs, Probed, bytes_of, digest_of};
use crate::console::{self, Stream};
use crate::inputs::{self, Found, Inputs};
use crate::process::{self, Pipes};
use crate::project::{self, Project, RUN_MODULE};
use crate::recording::{self, MAX_MEBIBYTES, Recording};
use crate::sharing::SharingArgs;
use crate::signals;
use crate::watch::{self, Round};

/// Where compilers keep the headers that `-MD` lists. They are at one place for every checkout.
const SYSTEM_DIRS: [&str; 5] = ["/usr", "/opt", "/nix/store", "/Applications", "/Library"];

const EXAMPLES: &str = "\
Examples:
  restamp run -i 'src/**' -i 'package*.json' -o dist/ -- npm run build
  restamp run -o a.o --depfile a.d -- cc -MD -c a.c";

/// Runs a command, unless it has run on these inputs before.
///
/// Then it restores the outputs, and repeats what the command printed. It exits as the command did,
/// with 125 on an error of its own, and with 126 or 127 if the command cannot be started or found.
/// A failure is never remembered, and nor is a command that prints more than 8 MiB.
#[derive(Args)]
#[command(before_help = EXAMPLES)]
pub struct RunArgs {
    /// Files that the command reads. A ! in front excludes. May be given again.
    #[arg(short, long = "input", value_name = "GLOB")]
    inputs: Vec<OsString>,
    /// What the command writes, which is cleared first. With a / at its end, it is a directory that
    /// is made for the command. May be given again.
    #[arg(short, long = "output", value_name = "PATH")]
    outputs: Vec<PathBuf>,
    /// Where the command writes a Makefile rule of further inputs. It is an output too.
    #[arg(long, value_name = "PATH")]
    depfile: Option<PathBuf>,
    /// Leaves out the inputs that git ignores.
    #[arg(long)]
    gitignore: bool,
    /// Runs the command even on a hit, and fails if the result differs from the cached one.
    #[arg(long, conflicts_with = "force")]
    verify: bool,
    #[command(flatten)]
    command: CommandArgs,
    #[command(flatten)]
    sharing: SharingArgs,
}

struct Run<'a> {
    args: &'a RunArgs,
    project: &'a Project,
    inputs: Inputs<'a>,
    cache: TaskCache,
}

/// A task as it is declared at one moment.
struct Declared {
    task: Task,
    probed: Probed,
    /// The inputs, if they were found here since the library could not search for them.
    found: Option<Found>,
}

/// The error by which a command that ended with this status is kept out of the cache.
#[derive(Debug)]
struct NotCached(ExitStatus);

impl RunArgs {
    pub fn execute(&self, project: &Project) -> Result<ExitCode> {
        let inputs = Inputs::new(project, &self.inputs)?;
        ensure!(
            !inputs.is_empty() || self.depfile.is_some(),
            "no edit would make the command run again: name what it reads with -i GLOB or --depfile PATH"
        );
        let explains = self.command.explain;
        // Below a directory that holds this checkout, another checkout would read other files.
        let system = SYSTEM_DIRS.iter().filter(|dir| cfg!(unix) && !project.root.starts_with(dir));
        let cache = system.fold(project.cache.clone(), CacheDir::external_dir);
        let cache = TaskCache::new(&cache).auto_collect(project::retention()).verify(self.verify);
        let cache = self.sharing.add_to(cache.on_event(move |event| report(event, explains)))?;
        let run = Run { args: self, project, inputs, cache };
        if self.command.watch {
            return run.watch();
        }
        let declared = run.declare(&Round::ONLY)?;
        if self.command.dry_run {
            console::say(declared.task.dry_run(&run.cache).map_err(|error| advise(error.into()))?);
            return Ok(ExitCode::SUCCESS);
        }
        let status = run.bring_up_to_date(&declared)?;
        // A command may catch a signal and end in a way of its own, which is then restamp's too.
        if let Some(code) = status.code().filter(|_| signals::received().is_some()) {
            std::process::exit(code);
        }
        Ok(exit_code(status))
    }
}

impl Run<'_> {
    fn declare(&self, round: &Round) -> Result<Declared> {
        let RunArgs { outputs, depfile, command, gitignore, .. } = self.args;
        let mut task = Task::new(self.id()).force(command.force && round.is_first);
        for (name, words) in command.identity(self.project) {
            task = task.input(name, words);
        }
        task = command.variables()?.iter().fold(task, Task::env);
        let probed = command.run_probes()?;
        for (line, printed) in &probed.0 {
            task = task.input(format!("--probe {line}"), printed);
        }
        for output in outputs {
            let is_dir = output.to_string_lossy().ends_with(path::is_separator);
            let path = self.project.locate(output);
            task = if is_dir { task.output_dir(path) } else { task.output(path) };
        }
        if let Some(depfile) = depfile {
            // As an output it is cleared before the command, so an old one never passes for new.
            let path = self.project.locate(depfile);
            task = task.input("--depfile", self.name_of(&path)).output(path);
        }
        if !gitignore && self.inputs.suit_a_task() {
            return Ok(Declared { task: self.inputs.declare(task), probed, found: None });
        }
        let found = inputs::find(self.searches(&self.inputs, *gitignore))?;
        let task = found.paths().iter().fold(task, Task::input_file);
        Ok(Declared { task, probed, found: Some(found) })
    }

    /// The outputs identify the task, so that it still owns them when a flag changes. The command
    /// goes into the id only as a digest, since it may hold a secret.
    fn id(&self) -> String {
        let mut outputs = Vec::from_iter(self.outputs());
        outputs.sort();
        outputs.dedup();
        let Some(first) = outputs.first() else {
            let identity = self.args.command.identity(self.project);
            let digest = digest_of(identity.iter().map(|(_, words)| words));
            return format!("{RUN_MODULE}{}#{}", self.args.command.name(), &digest[..16]);
        };
        let names = self.project.under_root(first).iter().map(|name| name.to_string_lossy());
        let name = Vec::from_iter(names).join("/");
        let is_exact = !name.is_empty() && !name.contains(['#', char::REPLACEMENT_CHARACTER]);
        if outputs.len() == 1 && is_exact {
            return format!("{RUN_MODULE}{name}");
        }
        let digest = digest_of(&Vec::from_iter(outputs.iter().map(|path| self.name_of(path))));
        format!("{RUN_MODULE}{name}#{}", &digest[..16])
    }

    fn outputs(&self) -> impl Iterator<Item = PathBuf> {
        self.args.outputs.iter().chain(&self.args.depfile).map(|path| self.project.locate(path))
    }

    fn name_of(&self, path: &Path) -> Vec<bytes::Bytes> {
        self.project.under_root(path).iter().map(bytes_of).collect()
    }

    /// They follow symlinks, as the globs of a task do.
    fn searches(&self, inputs: &Inputs, obeys_git: bool) -> impl Iterator<Item = Files> + use<> {
        inputs.searches().into_iter().map(move |it| it.follow_symlinks(true).gitignore(obeys_git))
    }

    fn bring_up_to_date(&self, declared: &Declared) -> Result<ExitStatus> {
        match declared.task.run(&self.cache, |task| self.work(task, declared)) {
            Ok(outcome) if outcome.status().is_hit() => {
                for message in outcome.messages() {
                    let printed = BASE64_STANDARD.decode(message);
                    let printed = printed.context("the cached output is damaged: use --force")?;
                    recording::replay(&printed, &mut console::lock());
                }
                Ok(ExitStatus::default())
            }
            Ok(_) => Ok(ExitStatus::default()),
            Err(error) => error.downcast().map(|NotCached(status)| status).map_err(advise),
        }
    }

    /// Runs the command. The value is what `--verify` compares beside the outputs: nothing, or for a
    /// command with no outputs a digest of its stdout, which is then its whole result.
    fn work(&self, task: &Context, declared: &Declared) -> Result<Option<String>> {
        let (args, found) = (&self.args.command, declared.found.as_ref());
        let mut command = args.start_with(&args.find_program(self.project, task.fs())?);
        command.args(args.arguments());
        if found.is_some() {
            self.inputs
                .warn_of_unmatched(|it| it.follow_symlinks(true).gitignore(self.args.gitignore))?;
        }
        console::clear_progress();
        let (mut recording, mut is_cut_short) = (Recording::default(), false);
        let status = process::run(command, Pipes::Separate, |stream, bytes| {
            recording.push(stream, bytes);
            let is_taken = console::lock().pass_on(stream, bytes);
            is_cut_short |= !is_taken;
            is_taken
        });
        let status = status.map_err(|cause| args.cannot_start(cause))?;
        // It is read after a failure too, so that a watch can tell when a header has changed.
        let listed = self.read_depfile(task.fs());
        // A command that catches a signal may succeed with half of its work done.
        ensure!(
            status.success() && signals::received().is_none() && !is_cut_short,
            NotCached(status)
        );
        let refuse = |why: fmt::Arguments| {
            console::warn(format_args!("the result is not cached: {why}"));
            Err(anyhow!(NotCached(status)))
        };
        if recording.is_too_long() {
            return refuse(format_args!("the command printed more than {MAX_MEBIBYTES} MiB"));
        } else if let Some(path) = found.map(|it| self.new_input(it)).transpose()?.flatten() {
            let path = self.project.shorten(&path);
            return refuse(format_args!("the input {} appeared while it ran", path.display()));
        } else if let Some(probe) = declared.probed.find_changed() {
            return refuse(format_args!("the probe `{probe}` changed while the command ran"));
        }
        listed?;

        let printed = recording.take();
        if !printed.is_empty() {
            // A message comes back on a hit, and `--verify` does not compare it. It must be text.
            task.log(BASE64_STANDARD.encode(&printed));
        }
        Ok(self.args.outputs.is_empty().then(|| {
            let mut hasher = blake3::Hasher::new();
            let stdout = recording::pieces(&printed).filter(|(of, _)| *of == Stream::Stdout);
            stdout.for_each(|(_, bytes)| _ = hasher.update(bytes));
            hasher.finalize().to_string()
        }))
    }

    fn read_depfile(&self, fs: &TrackedFs) -> restamp::Result<()> {
        let Some(depfile) = &self.args.depfile else { return Ok(()) };
        fs.depfile_in(&self.project.working_dir, self.project.locate(depfile))
    }

    /// The library checks the files that were named to it, and cannot know of a new one.
    fn new_input(&self, before: &Found) -> Result<Option<PathBuf>> {
        let now = inputs::find(self.searches(&self.inputs, self.args.gitignore))?;
        let before: HashSet<_> = before.paths().into_iter().collect();
        Ok(now.paths().into_iter().find(|path| !before.contains(path)).map(Path::to_owned))
    }

    fn watch(&self) -> Result<ExitCode> {
        let mut searches = self.searches_less_outputs(self.inputs.clone(), self.args.gitignore);
        if self.args.depfile.is_some() {
            // A compiler that fails may write no depfile, so any file may be what mends it.
            let mut all = Inputs::new(self.project, &[])?;
            all.include_all_below(&self.project.root);
            searches.extend(self.searches_less_outputs(all, true));
        }
        let mut last_guess = None;
        // The watcher would take a missing depfile for a change. It keeps the earlier one's files.
        let has_depfile = || self.args.depfile.as_deref().is_some_and(Path::exists);
        let note_reads = |fs: &TrackedFs| _ = has_depfile().then(|| self.read_depfile(fs));
        watch::watch(self.project, &self.args.command, &searches, note_reads, |round| {
            let declared = self.declare(round)?;
            let mut is_guess = false;
            if !round.is_first {
                let cache = self.cache.clone().verify(false);
                let forecast = declared.task.dry_run(&cache).map_err(|it| advise(it.into()))?;
                // No known input has changed since a run that was not cached. If that run was such
                // a guess too, what was written during it is likely the command's own log.
                is_guess =
                    matches!(forecast.reason(), Reason::LastRunFailed | Reason::LastRunNotCached);
                let is_echo = |end| round.changed.iter().all(|path| is_no_newer_than(path, end));
                if forecast.status() == Status::UpToDate
                    || (is_guess && last_guess.is_some_and(is_echo))
                {
                    return Ok(false);
                }
            }
            let status = self.bring_up_to_date(&declared);
            last_guess = is_guess.then(SystemTime::now);
            let status = status?;
            ensure!(status.success(), "`{}` ended with {status}", self.args.command.name());
            Ok(true)
        })
    }

    fn searches_less_outputs(&self, mut inputs: Inputs, obeys_git: bool) -> Vec<Files> {
        self.outputs().for_each(|output| inputs.exclude_path(&output));
        self.searches(&inputs, obeys_git).collect()
    }
}

fn is_no_newer_than(path: &Path, time: SystemTime) -> bool {
    path.metadata().and_then(|file| file.modified()).ok().is_none_or(|modified| modified <= time)
}

fn report(event: &Event, explains: bool) {
    match event {
        Event::Started { id, reason, .. } if explains => {
            console::note(format_args!("{id} runs: {reason}"));
        }
        Event::Finished(outcome) if explains => {
            if outcome.status().is_hit() {
                console::note(outcome);
            } else if let Some(why) = outcome.kept_local() {
                console::note(format_args!("{} stays local: {why}", outcome.id()));
            }
        }
        Event::Waiting { .. } if explains || console::is_terminal() => {
            console::note("waiting for another run of the same command");
        }
        Event::Warning { text, .. } if text.contains("changed while the task ran") => {
            let advice = "If the command rewrites its inputs, use `restamp each --fix`";
            console::warn(format_args!("{text}. {advice}"));
        }
        Event::Warning { text, .. } => console::warn_once(text, text),
        _ => {}
    }
}

/// Adds to an error of the library what to type instead.
fn advise(error: anyhow::Error) -> anyhow::Error {
    if !error.to_string().contains("own inputs include it") {
        return error;
    }
    anyhow!("{error}. Exclude it with -i '!PATH', or rewrite files with `restamp each --fix`")
}

/// A command that a signal ended gives 128 and that signal's number, as in a shell.
fn exit_code(status: ExitStatus) -> ExitCode {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return ExitCode::from(128 + signal as u8);
    }
    let code = status.code().unwrap_or(1);
    // A code on Windows may not fit in a byte.
    u8::try_from(code).map_or_else(|_| std::process::exit(code), ExitCode::from)
}

impl fmt::Display for NotCached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the command ended with {}, and is not cached", self.0)
    }
}
