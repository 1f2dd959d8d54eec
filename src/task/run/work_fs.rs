//! The `TrackedFs` of one run of a task's work: setting it up, and collecting what it discovered.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use bytes::Bytes;

use super::session::Session;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::changes::Cause;
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::parallel::threads;
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, FileTime, Stamp};
use crate::store::disk;
use crate::task::paths;
use crate::task::report::Reason;
use crate::task::storage::Discovered;
use crate::tracked_fs::reads::{
    Answer, Listings, Observation, QueryKind, ReadLog, RelativeTo, Target, WorkStart,
};
use crate::tracked_fs::writes::Writer;
use crate::tracked_fs::writes::replace::{HardLinks, Replacement};
use crate::tracked_fs::{RerunCause, TrackedFs};

pub struct WorkFs {
    pub fs: TrackedFs,
    writer: Arc<TaskWriter>,
}

/// Asks for a path to become an output in an area, and says where the answer goes. `None` ends the
/// serving.
type NameRequest = Option<(Vec<u8>, Sender<Result<()>>)>;

/// The paths in areas that the work wants to write through its `TrackedFs`.
pub struct NameRequests {
    received: Receiver<NameRequest>,
    end: Sender<NameRequest>,
}

impl WorkFs {
    /// This comes before the outputs are cleared, since it notes their directories as they are.
    /// There are requests to serve only if the task has an area.
    pub fn new(run: &TaskRun, check: &Check) -> (WorkFs, Option<NameRequests>) {
        let TaskRun { project, task, session, .. } = *run;
        let read_clock = || WorkStart::new(FileTime::now(Some(&check.files.temp())), &project.root);
        let plan_start = session.work_start.get_or_init(read_clock).clone();
        let listings = if check.discovered.is_empty() { Listings::Small } else { Listings::All };
        for output in task.outputs.iter().chain(check.earlier_outputs().paths.iter()) {
            plan_start.before_write(&project.absolute(output), listings);
        }

        let channel = (!task.areas.is_empty()).then(mpsc::channel);
        let requests = channel.map(|(end, received)| NameRequests { received, end });
        session.answers.lend_stamps(&session.table, &check.discovered);
        let observer = session.answers.observer(&session.table);
        let reads =
            ReadLog::new(observer, &Arc::new(plan_start.advanced_to_now()), RelativeTo::Root);
        let writer = Arc::new(TaskWriter {
            id: task.id().to_owned(),
            root: project.root_for_work().to_owned(),
            outputs: task.outputs.clone(),
            requests: requests.as_ref().map(|requests| requests.end.clone()),
            plan_start,
            listings,
        });
        let fs = TrackedFs::new(reads, writer.clone(), cause_of(&check.reason));
        (WorkFs { fs, writer }, requests)
    }

    /// The work is about to write at this absolute path.
    pub fn before_write(&self, path: &std::path::Path) {
        self.writer.plan_start.before_write(path, self.writer.listings);
    }

    /// Whether the work has read the file at this normal path, under any name.
    pub fn has_read(&self, path: &[u8]) -> bool {
        let reads = self.fs.reads();
        reads
            .locate(platform::as_path(path))
            .is_ok_and(|target| !reads.names_of(&target).is_empty())
    }

    /// What the work discovered, apart from its own `outputs`. `carried` is added to it: reads of
    /// an earlier run, with their answers from before this one.
    pub fn finish(&self, run: &TaskRun, outputs: &ByteList, carried: &[Observation]) -> Discovered {
        // A file that a dependency wrote just now is too young to judge by the clock.
        let is_as_dependency_left = |path: &[u8], now: &Stamp| {
            (run.dependency_stamp)(path).is_some_and(|left| match now.stat.kind {
                FileKind::Dir => left.stat.kind == FileKind::Dir,
                _ => left.stat == now.stat && left.hash == now.hash,
            })
        };
        let mut trace =
            self.fs.reads().finish(|path| paths::covers(outputs, path), is_as_dependency_left);
        let is_carried = |seen: &&Observation| {
            seen.answer != Answer::Unknown
                && !seen.query.path().is_some_and(|path| paths::covers(outputs, path))
        };
        trace.extend(carried.iter().filter(is_carried).cloned());
        trace.sort();
        trace.dedup();

        // A search is repeated, as a declared glob is. One that finds the task's own outputs could
        // never be confirmed, and shows that here by its second answer.
        let searches =
            trace.iter().map(|seen| &seen.query).filter(|query| query.kind == QueryKind::Listing);
        let mut searches = Vec::from_iter(searches);
        searches.dedup();
        let Session { table, answers, .. } = run.session;
        let repeated = answers.answer(table, searches.into_iter()).trace;
        trace.extend(repeated);
        // The same work in another checkout might reach other files outside the root.
        if trace.iter().any(|seen| seen.query.is_outside_root()) {
            trace.push(Observation::new(
                QueryKind::RootIdentity,
                Bytes::new(),
                answers.observer(table).root_identity(),
            ));
        }
        trace.sort();
        trace.dedup();
        let discovered = Discovered { trace };
        answers.keep_stamps(table, &discovered);
        discovered
    }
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

impl NameRequests {
    /// Calls `name` for each request while `work` runs.
    ///
    /// That takes a thread. `TrackedFs` has no lifetime, so it cannot borrow the task's areas
    /// itself.
    pub fn serve_during<T>(
        self,
        name: impl Fn(Vec<u8>) -> Result<()> + Send,
        work: impl FnOnce() -> T,
    ) -> T {
        struct EndOnDrop(Sender<NameRequest>);
        impl Drop for EndOnDrop {
            fn drop(&mut self) {
                let _ = self.0.send(None);
            }
        }
        let NameRequests { received, end } = self;
        thread::scope(|scope| {
            let _end = EndOnDrop(end);
            threads::spawn(scope, move || {
                while let Ok(Some((path, answer))) = received.recv() {
                    let _ = answer.send(name(path));
                }
            });
            work()
        })
    }
}

/// Lets the work write only its declared outputs, and paths in its areas.
struct TaskWriter {
    id: String,
    /// The root as the caller spelled it.
    root: PathBuf,
    outputs: ByteList,
    requests: Option<Sender<NameRequest>>,
    plan_start: WorkStart,
    listings: Listings,
}

impl TaskWriter {
    fn name_in_area(&self, path: &[u8]) -> Result<()> {
        let refuse = |why: &str| {
            let cause = format_args!("as an output of the task `{}`, {why}", self.id);
            Error::at(ErrorKind::Task, "use", platform::as_path(path), cause)
        };
        let requests = self.requests.as_ref();
        let requests =
            requests.ok_or_else(|| refuse("it is not declared, and the task has no area"))?;
        let (answer, answered) = mpsc::channel();
        let _ = requests.send(Some((path.to_vec(), answer)));
        answered.recv().unwrap_or_else(|_| Err(refuse("no thread is there to name it")))
    }
}

impl Writer for TaskWriter {
    fn write(&self, target: &Target, contents: &[u8], reads: &ReadLog) -> Result<()> {
        self.announce(target, reads)?;
        // Outputs are cleared before the work, so most are new and need no temporary file.
        let written = match disk::exists(&target.absolute) {
            true => Replacement::plan(&target.absolute, contents)
                .map_or(Ok(()), |it| it.write(contents, HardLinks::Break)),
            false => platform::retry(|| std::fs::write(&target.absolute, contents)),
        };
        written.cannot("write", target.given)
    }

    fn announce(&self, target: &Target, _: &ReadLog) -> Result<PathBuf> {
        if !paths::covers(&self.outputs, &target.normal) {
            self.name_in_area(&target.normal)?;
        }
        disk::create_parent(&target.absolute).cannot("create the directory of", target.given)?;
        Ok(platform::join(&self.root, &target.normal))
    }
}
