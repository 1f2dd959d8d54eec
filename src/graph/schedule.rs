//! Running a plan: a queue of ready tasks, and workers that take from it.

use std::any::Any;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::panic::{self, AssertUnwindSafe};
use std::sync::{Condvar, Mutex, OnceLock, PoisonError};
use std::thread;

use super::context::Dependencies;
use super::{AnyError, AnyValue, Plan, Run, RunError};
use crate::parallel::threads::{self, lock};
use crate::task::{Job, KnownStates, Outcome, Status};

/// What a watch knows of the time since its last run.
#[derive(Default)]
pub struct Hints {
    /// The files that were saved.
    pub edited: Vec<Vec<u8>>,
    /// The tasks that read them.
    pub affected: Vec<usize>,
    /// For each task, whether the last run looked at it. Empty if there is nothing to go by.
    pub was_seen: Vec<bool>,
}

struct Scheduler<'a> {
    plan: &'a Plan<'a>,
    is_forced: bool,
    hints: &'a Hints,
    known_states: Option<KnownStates>,
    /// For each planned task, how long the longest chain is that waits for it, itself included.
    /// A task that a save affects counts as longer than any, so that its work starts at once.
    heights: Vec<usize>,
    results: Vec<OnceLock<(Outcome, AnyValue)>>,
    queue: Mutex<Queue>,
    has_news: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Tallest first, since a long chain that starts late is what a run ends up waiting for.
    ready: BinaryHeap<(usize, Reverse<usize>)>,
    /// For each task, its dependencies that have not finished.
    awaited: Vec<usize>,
    running: usize,
    sleeping: usize,
    failures: Vec<(usize, AnyError)>,
}

pub fn run(plan: &Plan, is_forced: bool, hints: &Hints) -> Result<Run, RunError> {
    let claim = plan.claim.take(&plan.site.cache, plan.cancel.as_ref());
    // After the wait for the claim, since it reads the cache and opens the root.
    let scheduler = Scheduler::new(plan, is_forced, hints);
    if claim.is_ok() {
        thread::scope(|scope| {
            let work = || scheduler.work();
            let others =
                (1..plan.jobs.min(plan.order.len())).map_while(|_| threads::spawn(scope, work));
            let others: Vec<_> = others.collect();
            work();
            others.into_iter().for_each(threads::join);
        });
    }
    if let Some(known) = &scheduler.known_states {
        known.refresh(|id| str::from_utf8(id).is_ok_and(|id| plan.edges.names.has(id)));
    }
    // Uploads read the store and not the outputs, so other runs need not wait for them.
    let refusal = claim.err();
    plan.site.cache.finish_sharing();
    let failures = std::mem::take(&mut lock(&scheduler.queue).failures);
    let results = scheduler.results.into_iter().map(OnceLock::into_inner).collect();
    Run::conclude(plan, results, failures, refusal)
}

impl<'a> Scheduler<'a> {
    fn new(plan: &'a Plan, is_forced: bool, hints: &'a Hints) -> Scheduler<'a> {
        let (edges, count) = (&plan.edges, plan.specs.len());
        let (mut heights, mut queue) =
            (vec![0; count], Queue { awaited: vec![0; count], ..Queue::default() });
        hints.affected.iter().for_each(|&task| heights[task] = count);
        for &task in plan.order.iter().rev() {
            let waiting = edges.dependents[task].iter().map(|&other| heights[other]);
            heights[task] = 1 + waiting.fold(heights[task], usize::max);
            queue.awaited[task] = edges.dependencies[task].len();
            queue
                .ready
                .extend((queue.awaited[task] == 0).then_some((heights[task], Reverse(task))));
        }
        let results = (0..count).map(|_| OnceLock::new()).collect();
        Scheduler {
            plan,
            is_forced,
            hints,
            known_states: KnownStates::read(&plan.site, plan.order.len()),
            heights,
            results,
            queue: queue.into(),
            has_news: Condvar::new(),
        }
    }

    fn work(&self) {
        let mut queue = lock(&self.queue);
        loop {
            if self.plan.is_cancelled() || !(self.plan.keeps_going || queue.failures.is_empty()) {
                queue.ready.clear();
            }
            let Some((_, Reverse(task))) = queue.ready.pop() else {
                if queue.running == 0 {
                    return self.has_news.notify_all();
                }
                queue.sleeping += 1;
                queue = self.has_news.wait(queue).unwrap_or_else(PoisonError::into_inner);
                queue.sleeping -= 1;
                continue;
            };
            queue.running += 1;
            if queue.sleeping > 0 && !queue.ready.is_empty() {
                self.has_news.notify_one();
            }
            drop(queue);
            let done = panic::catch_unwind(AssertUnwindSafe(|| self.perform(task)));
            queue = lock(&self.queue);
            queue.running -= 1;
            match done.unwrap_or_else(|panic| Err(describe(&*panic))) {
                Ok(()) => self.release_dependents(&mut queue, task),
                Err(error) => queue.failures.push((task, error)),
            }
        }
    }

    fn release_dependents(&self, queue: &mut Queue, task: usize) {
        // A task outside the plan has no height.
        for &other in
            self.plan.edges.dependents[task].iter().filter(|&&other| self.heights[other] > 0)
        {
            queue.awaited[other] -= 1;
            queue.ready.extend(
                (queue.awaited[other] == 0).then_some((self.heights[other], Reverse(other))),
            );
        }
    }

    fn perform(&self, task: usize) -> Result<(), AnyError> {
        let Scheduler { plan, results, .. } = self;
        let finished =
            plan.edges.dependencies[task].iter().filter_map(|&other| results[other].get());
        let outcomes: Vec<_> = finished.map(|(outcome, _)| outcome).collect();
        let (outcome, value) = plan.with_job(task, &outcomes, self.is_forced, |job| {
            let known_states = self.known_states.as_ref();
            let job = Job { edited: self.edited_for(task), known_states, ..job };
            (plan.graph.vertices[task].work)(&job, &Dependencies { plan, task, results })
        })?;
        results[task].get_or_init(|| (outcome, value));
        Ok(())
    }

    /// The saved files, if they are all that can have happened to this task's inputs.
    fn edited_for(&self, task: usize) -> &[Vec<u8>] {
        let is_in_place = |source: usize| {
            self.results[source]
                .get()
                .is_some_and(|(outcome, _)| outcome.status() == Status::UpToDate)
        };
        let is_all = self.hints.was_seen.get(task) == Some(&true)
            && self.plan.readers.sources_of(task).all(is_in_place);
        if is_all { &self.hints.edited } else { &[] }
    }
}

fn describe(panic: &(dyn Any + Send)) -> AnyError {
    let message =
        panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied());
    message.map_or_else(|| "it panicked".into(), |message| format!("it panicked: {message}").into())
}
