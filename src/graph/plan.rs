//! A checked graph, cut down to some goals.

use std::fmt;

use super::aliases::Aliases;
use super::claim::Claim;
use super::edges::Edges;
use super::places::Places;
use super::readers::Readers;
use super::schedule::{self, Hints};
use super::{Drawing, Graph, Run, RunError, TaskRef};
use crate::error::Result;
use crate::parallel::{Cancel, threads};
use crate::task::{Forecast, Job, Outcome, Reason, Site, Spec, Status, TaskCache};

const SPECS_PER_JOB: usize = 256;

/// The tasks that some goals need, in an order that works. It can be run any number of times.
///
/// [`Graph::plan`] makes one, and the [module](super) has an example.
#[must_use = "call `run`"]
pub struct Plan<'a> {
    pub(super) graph: &'a Graph<'a>,
    pub(super) site: Site,
    /// For every task of the graph, planned or not.
    pub(super) specs: Vec<Spec<'a>>,
    pub(super) edges: Edges<'a>,
    pub(super) places: Places,
    pub(super) readers: Readers,
    /// The planned tasks, each after its dependencies.
    pub(super) order: Vec<usize>,
    pub(super) claim: Claim,
    pub(super) jobs: usize,
    pub(super) keeps_going: bool,
    pub(super) is_forced: bool,
    pub(super) cancel: Option<Cancel>,
}

impl<'a> Plan<'a> {
    pub(super) fn new(
        graph: &'a Graph,
        cache: &TaskCache,
        goals: &mut dyn Iterator<Item = TaskRef>,
    ) -> Result<Plan<'a>> {
        let (edges, site) = (Edges::new(graph)?, Site::new(cache)?);
        let goals = goals.map(|goal| edges.names.find(&goal, None)).collect::<Result<Vec<_>>>()?;
        let specs = specs_of(graph, &site)?;
        let mut aliases = Aliases::new(&site, &specs);
        let places = Places::new(&specs, &mut aliases)?;
        let readers = Readers::new(&site, &specs, &edges, &places, &mut aliases)?;
        let order = edges.needed_by(&goals);
        Ok(Plan {
            claim: Claim::new(order.iter().map(|&task| graph.id(task))),
            graph,
            site,
            specs,
            edges,
            places,
            readers,
            order,
            jobs: threads::cores(),
            keeps_going: false,
            is_forced: false,
            cancel: None,
        })
    }

    /// How many tasks may run at once. The default, and zero, mean one for each core.
    pub fn jobs(self, jobs: usize) -> Plan<'a> {
        Plan { jobs: if jobs == 0 { threads::cores() } else { jobs }, ..self }
    }

    /// Whether, after a failure, the tasks that do not depend on it still start. Off by default.
    pub fn keep_going(self, keep_going: bool) -> Plan<'a> {
        Plan { keeps_going: keep_going, ..self }
    }

    /// Whether every planned task runs, whatever is cached. In a watch, that is the first time only.
    pub fn force(self, force: bool) -> Plan<'a> {
        Plan { is_forced: force, ..self }
    }

    /// Starts no more tasks once `cancel` is switched. Those that are running can ask
    /// [`Context::is_cancelled`](super::Context::is_cancelled), and are waited for.
    pub fn cancel_on(self, cancel: &Cancel) -> Plan<'a> {
        Plan { cancel: Some(cancel.clone()), ..self }
    }

    /// The planned tasks' ids, sorted, in stages that each depend only on earlier ones. A run does
    /// not wait for a stage to end.
    pub fn stages(&self) -> Vec<Vec<&'a str>> {
        let (mut stage_of, mut stages) = (vec![0; self.specs.len()], Vec::new());
        for &task in &self.order {
            let after = self.edges.dependencies[task].iter().map(|&other| stage_of[other] + 1);
            stage_of[task] = after.max().unwrap_or(0);
            stages.resize_with(stages.len().max(stage_of[task] + 1), Vec::new);
            stages[stage_of[task]].push(self.graph.id(task));
        }
        stages.iter_mut().for_each(|stage| stage.sort_unstable());
        stages
    }

    /// A picture of the plan.
    pub fn drawing(&self) -> Drawing<'_> {
        Drawing::new(self)
    }

    /// Brings every planned task up to date, starting each as soon as its dependencies finish.
    ///
    /// It first waits for any other run, in this process or another, that has a task in common with
    /// it. With no change it costs a stat for each input and output, and for each task a small
    /// read, or in a large plan one more stat.
    ///
    /// # Errors
    /// If a task fails or panics, the run is cancelled, or that wait passes the cache's lock
    /// time-out. The error keeps the results of the other tasks, and so does the cache.
    pub fn run(&self) -> Result<Run, RunError> {
        schedule::run(self, self.is_forced, &Hints::default())
    }

    /// Tells what [`run`](Plan::run) would do with each task, dependencies first. It changes
    /// nothing. Past a task that would run, it can only give [`Reason::DependencyPending`].
    ///
    /// # Errors
    /// Those that a task would give before its work starts.
    pub fn dry_run(&self) -> Result<Vec<Forecast>> {
        let mut foreseen: Vec<Option<Outcome>> = vec![None; self.specs.len()];
        let mut forecasts = Vec::with_capacity(self.order.len());
        for &task in &self.order {
            let dependencies = &self.edges.dependencies[task];
            let is_in_place = |source: usize| {
                foreseen[source]
                    .as_ref()
                    .is_some_and(|outcome| outcome.status() == Status::UpToDate)
            };
            let pending = (dependencies.iter().copied().find(|&other| foreseen[other].is_none()))
                .or_else(|| self.readers.sources_of(task).find(|&source| !is_in_place(source)));
            let known: Vec<_> =
                dependencies.iter().filter_map(|&other| foreseen[other].as_ref()).collect();
            let (mut forecast, outcome) =
                self.with_job(task, &known, self.is_forced, |job| job.forecast())?;
            match pending {
                Some(other) if !forecast.reason.demands_a_run() => {
                    forecast.status = Status::Ran;
                    forecast.reason = Reason::DependencyPending(self.graph.id(other).to_owned());
                }
                _ => foreseen[task] = outcome,
            }
            forecasts.push(forecast);
        }
        Ok(forecasts)
    }

    pub(super) fn with_job<T>(
        &self,
        task: usize,
        dependencies: &[&Outcome],
        is_forced: bool,
        act: impl FnOnce(Job) -> T,
    ) -> T {
        let is_claimed = &|key: &[u8]| {
            // A later task's glob took the file in as this one's output, and must now lose it.
            let needs = |(reader, spec): (usize, &Spec)| {
                spec.inputs.takes(key)
                    && (spec.inputs.places().any(|place| place == key)
                        || !self.edges.unordered(vec![(task, reader)]).is_empty())
            };
            self.places.holding(key).any(|(_, place)| place.writer != task)
                || self.specs.iter().enumerate().any(needs)
        };
        act(Job {
            site: &self.site,
            spec: &self.specs[task],
            dependencies,
            is_forced,
            is_claimed,
            edited: &[],
            check_outputs: &|outputs| self.check_outputs(task, outputs),
            known_states: None,
        })
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(Cancel::is_cancelled)
    }
}

fn specs_of<'a>(graph: &'a Graph, site: &Site) -> Result<Vec<Spec<'a>>> {
    let batches = Vec::from_iter(graph.vertices.chunks(SPECS_PER_JOB));
    let of_batch = |(): &mut (), index: usize| {
        batches[index].iter().map(|vertex| Spec::new(&vertex.task, site)).collect()
    };
    let done: Vec<Vec<_>> = threads::map(batches.len(), threads::cores(), || (), of_batch)?;
    let mut specs = Vec::with_capacity(graph.vertices.len());
    done.into_iter().for_each(|batch| specs.extend(batch));
    Ok(specs)
}

/// One line for each stage.
impl fmt::Display for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stages = self.stages();
        (1..).zip(&stages).try_for_each(|(number, stage)| {
            let end = if number < stages.len() { "\n" } else { "" };
            write!(f, "stage {number}: {}{end}", stage.join(", "))
        })
    }
}

impl fmt::Debug for Plan<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Plan").field("stages", &self.stages()).finish_non_exhaustive()
    }
}
