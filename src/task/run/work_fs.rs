//! The `TrackedFs` of one run of a task's work: setting it up, and collecting what it discovered.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;

use super::resume::Start;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::changes::Cause;
use crate::error::{IoContext, Result};
use crate::outputs::Remover;
use crate::parallel::threads::lock;
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, FileTime, Snapshot, Stamp};
use crate::store::disk;
use crate::task::define::{self, Project};
use crate::task::outputs::{self, Areas};
use crate::task::report::Reason;
use crate::task::storage::TaskState;
use crate::task::{paths, snapshots};
use crate::tracked_fs::reads::{
    Answer, Listings, Observation, QueryKind, ReadLog, RelativeTo, Target, Trace, View, WorkStart,
};
use crate::tracked_fs::writes::OutputWriter;
use crate::tracked_fs::writes::replace::{HardLinks, Replacement};
use crate::tracked_fs::{RerunCause, TrackedFs};

pub struct WorkFs {
    pub fs: TrackedFs,
    writer: Arc<TaskWriter>,
}

impl WorkFs {
    /// Notes the outputs' directories as they are, has `prepare` clear the outputs, and then notes
    /// what is left in the areas.
    pub fn new(
        run: &TaskRun,
        check: &Check,
        prepare: impl FnOnce() -> Result<Start>,
    ) -> Result<(WorkFs, Start)> {
        let TaskRun { project, task, session, .. } = *run;
        let read_clock = || WorkStart::new(FileTime::now(Some(&check.files.temp())), &project.root);
        let plan_start = session.work_start.get_or_init(read_clock).clone();
        let listings =
            if check.last.discovered.is_empty() { Listings::Small } else { Listings::All };
        for output in task.outputs.iter().chain(check.earlier_outputs().paths.iter()) {
            plan_start.before_write(&project.absolute(output), listings);
        }

        let observer = &session.table.observer;
        let reads =
            ReadLog::new(observer, &Arc::new(plan_start.advanced_to_now()), RelativeTo::Root);
        let start = prepare()?;
        let kept = &start.kept.listed.paths;
        let scan = || Areas::scan(run.owner(), kept, &check.inputs.snapshot, check.files.journal());
        let writer = Arc::new(TaskWriter {
            id: task.id().to_owned(),
            outputs: task.outputs.clone(),
            root: project.root_for_work().to_owned(),
            areas: (!task.areas.is_empty()).then(scan).transpose()?.map(Mutex::new),
            project: project.clone(),
            kept: start.kept.clone(),
            announced: Mutex::default(),
            plan_start,
            listings,
        });
        let fs = TrackedFs::new(reads, writer.clone(), cause_of(&check.reason));
        Ok((WorkFs { fs, writer }, start))
    }

    /// It is `None` for a task with no area.
    pub fn areas(&self) -> Option<MutexGuard<'_, Areas>> {
        self.writer.areas.as_ref().map(lock)
    }

    /// What the work discovered, apart from its own `outputs` and those that it kept. `carried` is
    /// added to it: reads of an earlier run, with their answers from before this one.
    pub fn finish(
        &self,
        run: &TaskRun,
        check: &Check,
        outputs: &ByteList,
        carried: &[Observation],
    ) -> Trace {
        let reads = self.fs.reads();
        // If a tracker's source counted as discovered too, its change would keep an incremental
        // task from resuming.
        let dependencies = || run.dependencies().map(|it| &it.details.state.outputs);
        reads.forget_passed(|path| {
            let mut in_key = [&check.inputs.snapshot].into_iter().chain(dependencies());
            in_key.any(|files| snapshots::stamp_of(files, path).is_some())
        });
        let areas = self.areas();
        let in_areas =
            run.task.in_areas(outputs.iter().chain(self.writer.kept.listed.paths.iter()));
        let was_foreign = |path: &[u8]| areas.as_ref().is_some_and(|it| it.was_foreign(path));
        let is_hidden = |path: &[u8]| paths::covers(&in_areas, path) && !was_foreign(path);
        reads.answer_searches(View::hiding(&is_hidden));

        // A file that a dependency wrote just now is too young to judge by the clock.
        let is_as_dependency_left = |path: &[u8], now: &Stamp| {
            run.graph.stamp_left_at(path).is_some_and(|left| match now.stat.kind {
                FileKind::Dir => left.stat.kind == FileKind::Dir,
                _ => left.stat == now.stat && left.hash == now.hash,
            })
        };
        let is_declared = |path: &[u8]| paths::covers(&run.task.outputs, path);
        let mut trace = reads.finish(is_declared, is_as_dependency_left);
        // The work may name an output after writing it, so the order of its calls does not tell
        // which reads came before the write. Those agree with what was there when the work began.
        trace.retain(|seen| {
            let output = seen.query.path().filter(|path| paths::covers(&in_areas, path));
            let asks_for_a_kind = matches!(seen.query.kind, QueryKind::IsFile | QueryKind::IsDir);
            output.is_none_or(|path| match was_foreign(path) {
                true => seen.answer != Answer::Absent || asks_for_a_kind,
                false => seen.answer == Answer::Absent,
            })
        });
        let is_carried = |seen: &&Observation| {
            seen.answer != Answer::Unknown && !seen.query.path().is_some_and(is_declared)
        };
        trace.extend(carried.iter().filter(is_carried).cloned());
        trace.sort();
        trace.dedup();

        // A search is repeated, as a declared glob is. One that finds a declared output could never
        // be confirmed, and shows that here by its second answer.
        let searches =
            trace.iter().map(|seen| &seen.query).filter(|query| query.kind == QueryKind::Listing);
        let mut searches = Vec::from_iter(searches);
        searches.dedup();
        let observer = &run.session.table.observer;
        let repeated = observer.observe(searches.into_iter(), View::hiding(&is_hidden));
        trace.extend_from_slice(&repeated);
        observer.to_trace(trace)
    }
}

/// If a lone task ran as part of other tracked work, passes on to that work all that its key and
/// its `state` cover. It has no state if it failed.
pub fn pass_outward(outer: &ReadLog, run: &TaskRun, state: Option<&TaskState>) {
    let TaskRun { project, task, .. } = run;
    let Some(state) = state else { return outer.distrust(Path::new(task.id())) };
    // A glob counts by all that is below its start, which includes each file that it could match.
    task.inputs.top_paths().for_each(|path| outer.input(&project.absolute(path)));
    state.header.fingerprint.variables.iter().for_each(|(name, _)| drop(outer.variable(name)));
    let outputs = &state.outputs.listed.paths;
    let is_output =
        |seen: &Observation| seen.query.path().is_some_and(|it| paths::covers(outputs, it));
    let made = (0..outputs.len()).map(|index| {
        let answer = Answer::of_row(outputs.get(index), &state.outputs.row(index));
        Observation::new(QueryKind::Output, outputs.share(index), answer)
    });
    let made = Vec::from_iter(made);
    outer.absorb(
        project.normalizer(),
        state.discovered.iter().filter(|it| !is_output(it)).chain(&made),
    );
}

fn cause_of(reason: &Reason) -> RerunCause {
    let first = |paths: &[PathBuf]| paths.first().cloned().unwrap_or_default();
    match reason {
        Reason::FilesChanged(paths) => {
            RerunCause::Input { path: first(paths), cause: Cause::Content }
        }
        Reason::OutputsAltered(paths) => {
            RerunCause::Output { path: first(paths), cause: Cause::Content }
        }
        Reason::EnvChanged(name) => RerunCause::Variable { name: name.clone() },
        Reason::NoEarlierRun | Reason::Cleaned => RerunCause::Tracker(Cause::NoEarlierRun),
        Reason::LastRunFailed | Reason::LastRunNotCached => RerunCause::Tracker(Cause::Unfinished),
        Reason::Forced | Reason::CacheOff | Reason::Verifying => RerunCause::Tracker(Cause::Forced),
        _ => RerunCause::Tracker(Cause::Key),
    }
}

/// Lets the work write only its declared outputs, and paths in its areas.
struct TaskWriter {
    id: String,
    /// The root as the caller spelled it.
    root: PathBuf,
    outputs: ByteList,
    areas: Option<Mutex<Areas>>,
    project: Project,
    /// The outputs that an incremental task resumes from.
    kept: Snapshot,
    /// The paths that the work has written or named, and the remover that has backed some up.
    announced: Mutex<(HashSet<Bytes>, Option<Remover>)>,
    plan_start: WorkStart,
    listings: Listings,
}

impl TaskWriter {
    fn name_in_area(&self, target: &Target, reads: &ReadLog) -> Result<()> {
        let path = &target.normal[..];
        let areas = self.areas.as_ref().ok_or_else(|| {
            define::bad_output(&self.id, path, "it is not declared, and the task has no area")
        })?;
        let mut areas = lock(areas);
        // A read of an output is left out of the key, so a user's file must not become one.
        if areas.is_foreign(path) && !reads.names_of(target).is_empty() {
            return Err(areas.task.reads_own_output(path));
        }
        self.plan_start.before_write(&target.absolute, self.listings);
        areas.name(path.to_vec())
    }

    /// A file that is at `target` when the work first names it may have been saved by a user during
    /// the run. It may as well be the work's, so it stays, and is backed up.
    fn back_up(&self, target: &Target, reads: &ReadLog) -> Result<()> {
        let path = &target.normal;
        let (announced, remover) = &mut *lock(&self.announced);
        if !announced.insert(path.clone()) || !disk::exists(&target.absolute) {
            return Ok(());
        }
        // Work that reads a declared output is going over what its own tool wrote.
        if paths::covers(&self.outputs, path) && !reads.names_of(target).is_empty() {
            return Ok(());
        }
        let kept = snapshots::stamp_of(&self.kept, path);
        let remover =
            remover.get_or_insert_with(|| outputs::remover(&self.project, Some(&self.id)));
        remover.before_overwrite(path, kept.as_slice())
    }
}

impl OutputWriter for TaskWriter {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()> {
        self.announce(target, reads)?;
        // Outputs are cleared before the work, so most are new and need no temporary file.
        let written = match disk::exists(&target.absolute) {
            true => Replacement::plan(&target.absolute, contents).map_or(Ok(()), |new| {
                if let (Some(areas), Ok(temp)) = (&self.areas, self.project.normalize(&new.temp)) {
                    lock(areas).journal.add([&temp[..]]);
                }
                new.write(contents, HardLinks::Break)
            }),
            false => platform::retry(|| std::fs::write(&target.absolute, contents)),
        };
        written.cannot("write", target.given)
    }

    fn announce(&self, target: &Target, reads: &ReadLog) -> Result<PathBuf> {
        if !paths::covers(&self.outputs, &target.normal) {
            self.name_in_area(target, reads)?;
        }
        self.back_up(target, reads)?;
        disk::create_parent(&target.absolute).cannot("create the directory of", target.given)?;
        Ok(platform::join(&self.root, &target.normal))
    }
}
