//! Plays a history, and checks after each step what the manual promises.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{env, fs, io};

use anyhow::{Context, Result, ensure};
use restamp::Hooks;

use crate::common::{Project, copy_contents, later, unprivileged, was_killed};
use crate::faults::{child, failing_once};
use crate::history::{Call, Job, Plan, Step, Trouble, history};
use crate::work::{Moment, Tool, clean_content};

const FIXED_SEEDS: Range<u64> = 0..12;
/// Each of these histories reaches a case that the first ones do not.
const RARE_SEEDS: [u64; 4] = [24, 63, 85, 201];

/// Every path in it is a real one, with no symlink on the way.
struct Model {
    project: Project,
    tool: Tool,
    hooks: Hooks,
    /// The number of the present step, which makes each save differ from all others.
    now: usize,
    /// What the user wrote, and has not removed or replaced since.
    users_files: BTreeMap<PathBuf, String>,
    /// What the user wrote and restamp has put in the trash, where it must stay.
    trashed: Vec<String>,
    /// The work's files that restamp may be unable to prove its own, and so may leave.
    strays: BTreeSet<PathBuf>,
    last_plan: Plan,
    /// Whether the last step was a build that nothing disturbed.
    is_settled: bool,
    /// Whether a call was killed since the last build that succeeded.
    was_killed: bool,
}

/// Runs `work` as the project's owner, whom a read-only directory stops.
fn as_user<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    unprivileged(Vec::new, work)
}

impl Model {
    fn new(tool: Tool, hooks: Hooks) -> Model {
        let project = Project::with(&[("part", "first")]);
        project.unprivileged(|| ());
        Model {
            project,
            tool,
            hooks,
            now: 0,
            users_files: BTreeMap::new(),
            trashed: Vec::new(),
            strays: BTreeSet::new(),
            last_plan: Plan::default(),
            is_settled: false,
            was_killed: false,
        }
    }

    fn apply(&mut self, step: &Step) -> Result<()> {
        self.now += 1;
        let was_settled = std::mem::take(&mut self.is_settled);
        match *step {
            Step::Call(ref call, trouble) => _ = self.call(call, trouble)?,
            Step::Repeat => {
                let has_worked = self.call(&Call::Build(self.last_plan.clone()), Trouble::None)?;
                ensure!(!(was_settled && has_worked), "the work ran needlessly");
            }
            Step::Save(place) => {
                as_user(|| self.save(place));
                self.note_save(place);
            }
            Step::Remove(name) => as_user(|| self.remove(name)),
            Step::EditPart => as_user(|| self.save("part")),
            Step::SwapInLink { folder, leaves_root } => {
                as_user(|| self.swap_in_link(folder, leaves_root));
            }
        }
        self.check_users_files()
    }

    fn save(&self, name: &str) {
        self.project.write(name, format!("saved in step {}", self.now));
    }

    fn note_save(&mut self, name: &str) {
        self.users_files.insert(self.real(name), format!("saved in step {}", self.now));
    }

    fn remove(&mut self, name: &str) {
        if self.project.exists(name) {
            let path = self.real(name);
            self.users_files.retain(|file, _| !file.starts_with(&path));
            self.unseal(&path);
            self.project.remove(path);
        }
    }

    fn swap_in_link(&mut self, folder: &str, leaves_root: bool) {
        if !self.project.exists(folder) || self.is_linked() {
            return;
        }
        let name = format!("copy{}", self.now);
        let copy = if leaves_root { self.project.outside(&name) } else { self.project.path(&name) };
        self.project.mkdir(&copy);
        copy_contents(&self.project.path(folder), &copy);
        // The user's own copy is not read-only.
        self.unseal(&copy);
        self.remove(folder);
        self.project.link(folder, &copy);
        // A temporary file that a killed run left is restamp's by its name, wherever it is.
        let is_users = |file: &PathBuf| file.extension().is_none_or(|it| it != "restamp-temp");
        for file in self.files_below(&copy).into_iter().filter(is_users) {
            self.users_files.insert(file.clone(), self.project.read(file));
        }
    }

    /// Makes the call and checks the outputs. Tells whether any work ran.
    fn call(&mut self, call: &Call, trouble: Trouble) -> Result<bool> {
        let nothing = Plan::default();
        let plan = if let Call::Build(plan) = call { plan } else { &nothing };
        let trouble = match trouble {
            Trouble::Save(place) if self.takes_for_output(plan, place) => Trouble::None,
            other => other,
        };
        let (part, was_linked) = (self.project.read("part"), self.is_linked());
        let unknown_archive = self.real(Job::Append.file());
        let is_archive_unknown =
            !self.tool.is_task() && (was_linked || self.strays.contains(&unknown_archive));
        let before = self.contents();

        let (outcome, has_worked) = self.attempt(call, trouble);
        if let (Trouble::Save(place), true) = (trouble, has_worked) {
            self.note_save(place);
        }
        self.give_up_overwritten_files(plan);
        self.was_killed |= outcome.is_none();
        let is_disk_full = matches!(trouble, Trouble::FullDisk(_));
        // Only the next build clears up after a kill, and only among the outputs that it still has.
        let is_build = matches!(call, Call::Build(_));
        let forgets = self.tool.is_task() && (!is_build || self.tool == Tool::Declared);
        if is_disk_full || (self.was_killed && forgets) {
            self.strays.extend(self.files_below(&self.project.path("out")));
        }
        // Nor does tracked work know what a killed run added to a directory that holds a user's file.
        let module = self.project.path(Job::Unpack.output());
        if outcome.is_none()
            && !self.tool.is_task()
            && self.users_files.keys().any(|it| it.starts_with(&module))
        {
            self.strays.extend(self.files_below(&module));
        }
        // A user's file that a killed run of tracked work overwrote still counts as the user's.
        if outcome.is_none() && !self.tool.is_task() {
            let planned = Vec::from_iter(plan.jobs.iter().map(|job| self.real(job.file())));
            self.strays.extend(planned.into_iter().filter(|it| self.users_files.contains_key(it)));
        }
        if is_build {
            self.last_plan = plan.clone();
        }

        match outcome {
            None => {}
            Some(Err(error)) => {
                let may_be_refused = was_linked && self.tool.is_task();
                ensure!(plan.fails || is_disk_full || may_be_refused, "the call failed: {error}");
            }
            Some(Ok(())) if matches!(call, Call::Collect) => {
                ensure!(self.contents() == before, "a collection changed the outputs");
            }
            Some(Ok(())) => {
                ensure!(!plan.fails, "a failure was cached");
                for &job in &plan.jobs {
                    if job == Job::Append && is_archive_unknown {
                        // Tracked work adds to a file that it does not know for its own.
                        self.strays.insert(unknown_archive.clone());
                        continue;
                    }
                    let found = fs::read_to_string(self.project.path(job.file())).ok();
                    let clean = clean_content(job, plan.version, &part);
                    ensure!(found.as_ref() == Some(&clean), "{} holds {found:?}", job.file());
                }
                self.check_nothing_is_left_over(plan, is_build)?;
                self.was_killed &= !is_build;
                self.is_settled = is_build && trouble == Trouble::None;
            }
        }
        Ok(has_worked)
    }

    /// Gives the call's outcome unless it was killed, and whether work ran in this process.
    fn attempt(&self, call: &Call, trouble: Trouble) -> (Option<io::Result<()>>, bool) {
        let mut hooks = self.hooks.clone();
        match trouble {
            Trouble::Kill(step) => {
                let argument = serde_json::to_string(&(self.tool, call, step)).unwrap();
                let status =
                    child(&self.project, "work::die_at_a_step", argument).status().unwrap();
                assert!(status.success() || was_killed(status), "{status}");
                return (None, false);
            }
            Trouble::FullDisk(step) => hooks.on_step = failing_once(step).on_step,
            _ => {}
        }
        let has_worked = AtomicBool::new(false);
        let witness = |moment| match (moment, trouble) {
            (Moment::Start, _) => {
                if let (false, Trouble::Save(place)) = (has_worked.swap(true, Relaxed), trouble) {
                    self.save(place);
                }
            }
            // With several sources, a later one would read the edit in this same build.
            (Moment::End, Trouble::EditPart) if self.tool != Tool::PerFile => self.save("part"),
            _ => {}
        };
        let outcome =
            as_user(|| hooks.apply(|| self.tool.call(self.project.root(), call, &witness)));
        (Some(outcome), has_worked.into_inner())
    }

    /// Whether restamp cannot tell a file that is saved at `place` during the work from an output.
    fn takes_for_output(&self, plan: &Plan, place: &str) -> bool {
        let is_named = plan.jobs.iter().any(|job| Path::new(place).starts_with(job.output()));
        match self.tool {
            Tool::Directory => true,
            // The other sources' outputs may be up to date, and the save then edits one.
            Tool::PerFile | Tool::Declared => is_named,
            // The work may name a directory after filling it.
            Tool::Tracked | Tool::Area | Tool::IncrementalArea => {
                is_named && place.starts_with("out/module")
            }
        }
    }

    /// The work overwrites a user's copy of its own output, which it cannot tell from the original.
    fn give_up_overwritten_files(&mut self, plan: &Plan) {
        for job in &plan.jobs {
            let path = self.real(job.file());
            let is_saved = self.users_files.get(&path).is_some_and(|it| it.starts_with("saved"));
            if !is_saved {
                // A failed build may not have got to the file, which then stays for good.
                self.strays.extend(self.users_files.remove(&path).map(|_| path));
            }
        }
    }

    fn check_nothing_is_left_over(&self, plan: &Plan, is_build: bool) -> Result<()> {
        let owns_all = is_build && self.tool == Tool::Directory;
        for file in self.files_below(&self.project.path("out")) {
            let is_planned = plan.jobs.iter().any(|job| self.project.path(job.file()) == file);
            let is_users = self.users_files.get(&file) == Some(&self.project.read(&file));
            let may_stay = !owns_all && (is_users || self.strays.contains(&file));
            ensure!(is_planned || may_stay, "{} is left over", self.name(&file));
        }
        Ok(())
    }

    fn check_users_files(&mut self) -> Result<()> {
        let trash = self.files_below(&self.project.path(".cache/trash.restamp-trash"));
        let trash = Vec::from_iter(trash.iter().map(|file| self.project.read(file)));
        for (path, content) in self.users_files.clone() {
            if fs::read_to_string(&path).ok().as_ref() != Some(&content) {
                ensure!(trash.contains(&content), "the user's {} is lost", self.name(&path));
                self.trashed.extend(self.users_files.remove(&path));
            }
        }
        ensure!(self.trashed.iter().all(|it| trash.contains(it)), "the trash has lost a file");
        Ok(())
    }

    fn is_linked(&self) -> bool {
        ["out", "out/d"].iter().any(|folder| self.project.path(folder).is_symlink())
    }

    /// The path of `name` with the symlinks above it resolved.
    fn real(&self, name: &str) -> PathBuf {
        let path = self.project.path(name);
        let parent = dunce::canonicalize(path.parent().unwrap());
        parent.map_or(path.clone(), |parent| parent.join(path.file_name().unwrap()))
    }

    fn name(&self, path: &Path) -> String {
        self.project.names([path]).concat()
    }

    fn entries_below(&self, top: &Path) -> impl Iterator<Item = PathBuf> + use<> {
        let entries = self.project.exists(top).then(|| self.project.disk_state(top));
        entries.unwrap_or_default().into_keys().filter(|path| !path.is_symlink())
    }

    fn files_below(&self, top: &Path) -> Vec<PathBuf> {
        self.entries_below(top).filter(|path| path.is_file()).collect()
    }

    fn contents(&self) -> Vec<(String, PathBuf)> {
        let files = self.files_below(&self.project.path("out"));
        files.into_iter().map(|file| (self.project.read(&file), file)).collect()
    }

    fn unseal(&self, top: &Path) {
        let sealed = self.entries_below(top).filter(|path| path.ends_with("sealed"));
        sealed.for_each(|dir| self.project.chmod(dir, 0o755));
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        self.unseal(self.project.root().parent().unwrap());
    }
}

fn play(tool: Tool, seed: u64, steps: &[Step]) -> Result<()> {
    let hooks = match seed % 3 {
        0 => Hooks::default(),
        1 => later(),
        _ => Hooks { coarse_times: true, ..Hooks::default() },
    };
    let mut model = Model::new(tool, hooks);
    steps.iter().zip(1..).try_for_each(|(step, number)| {
        model.apply(step).with_context(|| format!("{tool:?}, seed {seed}, step {number}, {step:?}"))
    })
}

/// Leaves out each step without which the history still fails.
fn shorten(tool: Tool, seed: u64) -> String {
    let mut steps = history(seed);
    for index in (0..steps.len()).rev() {
        let step = steps.remove(index);
        if play(tool, seed, &steps).is_ok() {
            steps.insert(index, step);
        }
    }
    let lines = steps.iter().map(|step| format!("\n  {step:?}"));
    let error = play(tool, seed, &steps).err().map(|error| format!("\n{error:#}"));
    format!("in short:{}", String::from_iter(lines.chain(error)))
}

fn holds_for(tool: Tool) {
    let chosen = env::var("RESTAMP_TEST_SEEDS").ok().map(|text| {
        let number = |text: &str| text.parse::<u64>().expect("seeds such as `17` or `0..500`");
        text.split_once("..").map_or_else(
            || number(&text)..number(&text) + 1,
            |(first, end)| number(first)..number(end),
        )
    });
    let seeds = chosen.map_or_else(|| FIXED_SEEDS.chain(RARE_SEEDS).collect(), Vec::from_iter);
    let errors = seeds.iter().filter_map(|&seed| play(tool, seed, &history(seed)).err());
    let mut failures = Vec::from_iter(errors.map(|error| format!("{error:#}")));
    if !failures.is_empty() && seeds.len() == 1 {
        failures.push(shorten(tool, seeds[0]));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn tracked_work_equals_a_clean_build_and_loses_nothing() {
    holds_for(Tool::Tracked);
}

#[test]
fn work_on_each_file_equals_a_clean_build_and_loses_nothing() {
    holds_for(Tool::PerFile);
}

#[test]
fn a_directory_equals_a_clean_build_and_loses_nothing() {
    holds_for(Tool::Directory);
}

#[test]
fn declared_outputs_equal_a_clean_build_and_lose_nothing() {
    holds_for(Tool::Declared);
}

#[test]
fn an_area_equals_a_clean_build_and_loses_nothing() {
    holds_for(Tool::Area);
}

#[test]
fn an_incremental_area_equals_a_clean_build_and_loses_nothing() {
    holds_for(Tool::IncrementalArea);
}
