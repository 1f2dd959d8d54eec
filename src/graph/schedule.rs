//! Running a plan: one pass over the tasks that are up to date, and for the rest a queue of
//! ready tasks, with workers that take from it.
//!
//! With a remote store, a ready task first passes through a second queue. Its workers are many, since
//! they only wait for the network.

use std::any::Any;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::convert::Infallible;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Condvar, Mutex, OnceLock, PoisonError};
use std::thread;

use super::builder::{AnyError, Effort};
use super::plan::Plan;
use super::plan_run::{PlanRun, WatchHints};
use super::reservation::{self, FinishedTasks};
use super::results::{Run, RunError};
use crate::error::Result;
use crate::parallel::Cancel;
use crate::parallel::threads::{self, lock};
use crate::task::run::prefetch;
use crate::task::storage::WorkerLock;
use crate::task::{CacheLevel, Status, upkeep};

const MAX_BATCH_SIZE: usize = 250;
/// With fewer batches than this, one slow batch would leave the other threads idle.
const MIN_BATCHES_PER_JOB: usize = 8;
/// How many tasks are looked up in a remote store at once.
const PREFETCHERS: usize = 32;

impl<'a> Plan<'a> {
    /// Brings every planned task up to date, starting each as soon as its dependencies finish.
    ///
    /// It first waits for any other run, in this process or another, that has a task in common with
    /// it, unless that run has finished those tasks and they are up to date. With no change it
    /// reads the state log and the globs' directories, and stats each distinct input and output
    /// once.
    ///
    /// [`Task::run`](crate::task::Task::run) and
    /// [`TaskCache::clean`](crate::task::TaskCache::clean) do not wait for a whole plan. They wait
    /// only while a task that they need is running.
    ///
    /// # Errors
    /// If a task fails or panics, the run is cancelled, or the wait for another run passes the
    /// cache's lock time-out. The error keeps the results of the other tasks, and so does the
    /// cache.
    pub fn run(&self) -> Result<Run, RunError> {
        run(self, self.is_forced, &mut WatchHints::default())
    }
}

struct Scheduler<'a> {
    plan: &'a Plan<'a>,
    run: PlanRun<'a>,
    /// For each planned task, the length of the longest chain of tasks that waits for it, itself
    /// included. A task that reads a saved file counts as taller than any, so that it starts at
    /// once. A task outside the plan has the height zero.
    heights: Vec<usize>,
    finished: FinishedTasks,
    queue: Mutex<ReadyQueue>,
    /// For each stage, what wakes its workers.
    has_news: [Condvar; 2],
}

#[derive(Clone, Copy, Default, PartialEq)]
enum TaskStage {
    Prefetch,
    #[default]
    Run,
}

#[derive(Default)]
struct ReadyQueue {
    /// For each stage, the tasks that can start it. The tallest goes first, since a long chain that
    /// starts late delays the whole run.
    ready: [BinaryHeap<(usize, Reverse<usize>)>; 2],
    first_stage: TaskStage,
    /// For each task, how many of its dependencies have not finished.
    awaited: Vec<usize>,
    running: usize,
    sleeping: [usize; 2],
    failures: Vec<(usize, AnyError)>,
}

pub fn run(plan: &Plan, is_forced: bool, hints: &mut WatchHints) -> Result<Run, RunError> {
    match plan.for_switched_root() {
        Ok(None) => run_reserved(plan, is_forced, hints),
        Ok(Some(plan)) => run_reserved(&plan, is_forced, &mut WatchHints::default()),
        Err(error) => {
            let results = plan.checked.tasks.iter().map(|_| None).collect();
            Run::conclude(plan, results, Vec::new(), Some(error))
        }
    }
}

fn run_reserved(plan: &Plan, is_forced: bool, hints: &mut WatchHints) -> Result<Run, RunError> {
    let cache = &plan.checked.project.cache;
    let _heeding = plan.cancel.as_ref().map(Cancel::heed);
    let reservation = plan.reservation.acquire(cache, |shared| {
        let is_shared = |task: &usize| shared.contains(&reservation::hash_of(plan.id(*task)));
        plan.are_up_to_date(
            &Vec::from_iter(plan.order.iter().copied().filter(is_shared)),
            is_forced,
        )
    });
    let finished = plan.reservation.finished(cache, matches!(reservation, Ok(Some(_))));
    // The scheduler reads the state log and opens the root. Both may change during the wait
    // for the reservation, so it is made only now.
    let scheduler = Scheduler::new(plan, is_forced, hints, finished);
    if reservation.is_ok() {
        scheduler.skip_up_to_date();
        scheduler.run_the_rest();
    }
    let Scheduler { run: PlanRun { session, results, .. }, queue, .. } = scheduler;
    let sets = session.finish();
    let mut outcomes = results.iter().filter_map(OnceLock::get);
    if outcomes.any(|(outcome, _)| outcome.status() != Status::UpToDate) {
        cache.flush();
    }
    // This releases the reservation before the wait for uploads, which read the store and not the
    // outputs.
    let reserve_error = reservation.err();
    cache.finish_sharing();
    upkeep::collect_if_due(cache);
    hints.sets = sets;
    let failures = std::mem::take(&mut lock(&queue).failures);
    let results = results.into_iter().map(OnceLock::into_inner).collect();
    Run::conclude(plan, results, failures, reserve_error)
}

impl<'a> Scheduler<'a> {
    fn new(
        plan: &'a Plan,
        is_forced: bool,
        hints: &'a WatchHints,
        finished: FinishedTasks,
    ) -> Scheduler<'a> {
        let edges = &plan.checked.edges;
        let count = plan.checked.tasks.len();
        let mut heights = vec![0; count];
        hints.affected.iter().for_each(|&task| heights[task] = count);
        for &task in plan.order.iter().rev() {
            let waiting = edges.dependents[task].iter().map(|&other| heights[other]);
            heights[task] = 1 + waiting.fold(heights[task], usize::max);
        }
        Scheduler {
            plan,
            run: PlanRun::new(&plan.checked, is_forced, plan.cancel.as_ref(), hints),
            heights,
            finished,
            queue: Mutex::default(),
            has_news: Default::default(),
        }
    }

    /// Finishes the tasks that are up to date, which in most runs is nearly all.
    ///
    /// Each thread takes whole batches in the order of declaration, so that it finds a task's data
    /// beside the last one's. Going through the queue would cost more than the stats do. A task
    /// whose dependency has no result yet is simply left to the queue.
    fn skip_up_to_date(&self) {
        // After a save, the work that it affects must not wait for the other tasks' stats.
        if !self.run.hints.affected.is_empty() {
            return;
        }
        let planned = Vec::from_iter((0..self.heights.len()).filter(|&it| self.heights[it] > 0));
        let jobs = self.plan.jobs.min(threads::cores());
        let batch_size = (planned.len() / jobs / MIN_BATCHES_PER_JOB).clamp(1, MAX_BATCH_SIZE);
        let batches = Vec::from_iter(planned.chunks(batch_size));
        let skip_batch = |(): &mut (), batch: usize| {
            for &task in batches[batch].iter().take_while(|_| !self.plan.is_cancelled()) {
                if self.run.unfinished_dependencies(task).next().is_none()
                    && let Err(error) = self.attempt(task, Effort::OnlyIfUpToDate)
                {
                    lock(&self.queue).failures.push((task, error));
                }
            }
            Ok::<_, Infallible>(())
        };
        let Ok(_) = threads::map(batches.len(), jobs, || (), skip_batch);
    }

    /// Puts the tasks that have no result yet through the queue.
    fn run_the_rest(&self) {
        let mut queue = lock(&self.queue);
        let failed: HashSet<_> = queue.failures.iter().map(|(task, _)| *task).collect();
        queue.awaited = vec![0; self.heights.len()];
        let has_remote = self.plan.checked.project.cache.remote_for(CacheLevel::Shared).is_some();
        // After a save, the work that it affects must not queue behind the checks of other tasks.
        if has_remote && self.run.hints.affected.is_empty() {
            queue.first_stage = TaskStage::Prefetch;
        }
        let first_stage = queue.first_stage;
        let mut left = 0;
        for &task in self.plan.order.iter().filter(|task| !failed.contains(task)) {
            if self.run.outcome(task).is_some() {
                self.finished.add(task);
                continue;
            }
            left += 1;
            queue.awaited[task] = self.run.unfinished_dependencies(task).count();
            if queue.awaited[task] == 0 {
                queue.ready[first_stage as usize].push((self.heights[task], Reverse(task)));
            }
        }
        drop(queue);
        let work = || self.work(TaskStage::Run);
        let helpers = self.plan.jobs.min(left).saturating_sub(1);
        thread::scope(|scope| {
            let wanted = if first_stage == TaskStage::Prefetch { PREFETCHERS.min(left) } else { 0 };
            let look_ahead = || self.work(TaskStage::Prefetch);
            let mut others =
                Vec::from_iter((0..wanted).map_while(|_| threads::spawn(scope, look_ahead)));
            // If no thread can be started, the tasks go straight to their runs.
            if others.is_empty() && first_stage == TaskStage::Prefetch {
                let mut queue = lock(&self.queue);
                queue.first_stage = TaskStage::Run;
                queue.ready.reverse();
            }
            others.extend(threads::spawn_helpers(scope, helpers, &work));
            work();
            others.into_iter().for_each(threads::join);
        });
    }

    /// Takes ready tasks through `stage`, until none is ready and none is running in either stage.
    fn work(&self, stage: TaskStage) {
        let at = stage as usize;
        let worker = WorkerLock::default();
        let mut queue = lock(&self.queue);
        loop {
            if self.plan.is_cancelled() || !(self.plan.keeps_going || queue.failures.is_empty()) {
                queue.ready.iter_mut().for_each(BinaryHeap::clear);
            }
            let next = queue.ready[at].pop();
            // Each worker that comes by wakes one more, so as many wake as there are ready tasks.
            for (other, has_news) in self.has_news.iter().enumerate() {
                if queue.sleeping[other] > 0 && !queue.ready[other].is_empty() {
                    has_news.notify_one();
                }
            }
            let Some(ready @ (_, Reverse(task))) = next else {
                if queue.running == 0 && queue.ready.iter().all(BinaryHeap::is_empty) {
                    return self.has_news.iter().for_each(Condvar::notify_all);
                }
                queue.sleeping[at] += 1;
                queue = self.has_news[at].wait(queue).unwrap_or_else(PoisonError::into_inner);
                queue.sleeping[at] -= 1;
                continue;
            };
            queue.running += 1;
            drop(queue);
            let done = self.advance(task, stage, &worker);
            queue = lock(&self.queue);
            queue.running -= 1;
            match done {
                Ok(()) if stage == TaskStage::Prefetch => {
                    queue.ready[TaskStage::Run as usize].push(ready)
                }
                Ok(()) => self.release_dependents(&mut queue, task),
                Err(error) => queue.failures.push((task, error)),
            }
        }
    }

    fn advance(&self, task: usize, stage: TaskStage, worker: &WorkerLock) -> Result<(), AnyError> {
        if stage == TaskStage::Prefetch {
            // A store that panics does so again in the task's run, which reports it.
            let look_ahead = || prefetch(&self.run.view_from(task).task_run());
            let _ = panic::catch_unwind(AssertUnwindSafe(look_ahead));
            return Ok(());
        }
        let before_work = || self.finished.publish(|task| self.plan.id(task));
        let worker = self.finished.is_reserved().then_some(worker);
        self.attempt(task, Effort::Full(&before_work, worker)).inspect(|()| self.finished.add(task))
    }

    fn release_dependents(&self, queue: &mut ReadyQueue, task: usize) {
        let is_planned = |other: &&usize| self.heights[**other] > 0;
        for &other in self.plan.checked.edges.dependents[task].iter().filter(is_planned) {
            queue.awaited[other] -= 1;
            queue.ready[queue.first_stage as usize].extend(
                (queue.awaited[other] == 0).then_some((self.heights[other], Reverse(other))),
            );
        }
    }

    /// Sets the result of `task`, if that `effort` gives one. Its dependencies must have theirs.
    fn attempt(&self, task: usize, effort: Effort) -> Result<(), AnyError> {
        let work = || (self.plan.graph.work[task])(&self.run.view_from(task), effort);
        let result = panic::catch_unwind(AssertUnwindSafe(work));
        if let Some(result) = result.unwrap_or_else(|panic| Err(panic_to_error(&*panic)))? {
            self.run.results[task].get_or_init(|| result);
        }
        Ok(())
    }
}

fn panic_to_error(panic: &(dyn Any + Send)) -> AnyError {
    let message =
        panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
    message.map_or_else(|| "it panicked".into(), |message| format!("it panicked: {message}").into())
}
