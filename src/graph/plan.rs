//! A checked graph, cut down to some goals.

use std::fmt;

use super::builder::Graph;
use super::check::{CheckedGraph, Edges};
use super::declarations::TaskRef;
use super::reservation::Reservation;
use crate::error::Result;
use crate::parallel::{Cancel, threads};
use crate::task::TaskCache;
use crate::task::define::Project;

const MIN_TASKS_FOR_A_THREAD: usize = 500;

/// The tasks that some goals need, in an order that works. It can be run any number of times.
///
/// [`Graph::plan`] makes one, and the [module](super) has an example.
#[must_use = "call `run`"]
pub struct Plan<'a> {
    pub(super) graph: &'a Graph<'a>,
    pub(super) checked: CheckedGraph<'a>,
    /// The planned tasks, each after its dependencies.
    pub(super) order: Vec<usize>,
    pub(super) reservation: Reservation,
    pub(super) jobs: usize,
    pub(super) keeps_going: bool,
    pub(super) is_forced: bool,
    pub(super) cancel: Option<Cancel>,
}

impl<'a> Graph<'a> {
    /// Checks the whole graph, and works out what `goals` need. Nothing runs yet.
    ///
    /// Its cost grows with the number of tasks and dependencies. Each distinct glob is also
    /// compared with the outputs below its start, once for all the tasks that have it. It reads no
    /// input.
    ///
    /// If two paths lead to one place through a symlink to a directory, they count as one path. An
    /// input that is itself a symlink to another task's output is seen only when the plan runs, and
    /// then fails a reader that does not depend on that task.
    ///
    /// Two cases cannot be decided until the writer has run: a glob such as `**/*.c` that could
    /// match in another task's output directory, and a hand-written input in another task's
    /// [area](crate::task::Task::output_area). The plan allows both. If the writer then makes a
    /// file that the input includes, the writer fails. Every later plan is refused until you mend
    /// the graph or delete that file.
    ///
    /// # Errors
    /// Those of a single task's description, and [`ErrorKind::Graph`](crate::ErrorKind::Graph),
    /// naming the tasks and the path, for:
    /// - a cycle of tasks or of modules;
    /// - a task or module that is unknown, or a task that was added twice;
    /// - outputs or areas of two tasks that overlap;
    /// - an input that includes what another task writes, unless the reader depends on the writer,
    ///   directly or not.
    #[doc(alias = "targets")]
    pub fn plan(
        &self,
        cache: &TaskCache,
        goals: impl IntoIterator<Item: Into<TaskRef>>,
    ) -> Result<Plan<'_>> {
        Plan::new(self, cache, &mut goals.into_iter().map(Into::into))
    }
}

impl<'a> Plan<'a> {
    fn new(
        graph: &'a Graph,
        cache: &TaskCache,
        goals: &mut dyn Iterator<Item = TaskRef>,
    ) -> Result<Plan<'a>> {
        let declared = &graph.declared;
        let project = Project::new(cache)?;
        let goals = Vec::from_iter(goals);
        let is_large = declared.tasks.len() >= MIN_TASKS_FOR_A_THREAD;
        let choose_tasks = || -> Result<_> {
            let edges = Edges::new(declared)?;
            let goals = goals.iter().map(|goal| edges.names.find(goal, None));
            let order = edges.needed_by(&goals.collect::<Result<Vec<_>>>()?);
            let reservation = Reservation::new(order.iter().map(|&task| declared.id(task)));
            Ok((edges, order, reservation))
        };
        let check = || -> Result<_> {
            let (tasks, chosen) =
                threads::both(is_large, || declared.check_each(&project), choose_tasks);
            let (edges, order, reservation) = chosen?;
            Ok((CheckedGraph::new(project.clone(), tasks?, edges)?, order, reservation))
        };
        // The cache keeps what it reads of its log, so the run finds that done.
        let read_log = || is_large.then(|| cache.states().log.read());
        let (checked, order, reservation) = threads::both(is_large, check, read_log).0?;
        Ok(Plan {
            graph,
            checked,
            order,
            reservation,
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

    /// Whether every planned task runs, whatever is cached. A watch forces only its first run.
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
        let mut stage_of = vec![0; self.checked.tasks.len()];
        let mut stages = Vec::new();
        for &task in &self.order {
            let after =
                self.checked.edges.dependencies[task].iter().map(|&other| stage_of[other] + 1);
            stage_of[task] = after.max().unwrap_or(0);
            stages.resize_with(stages.len().max(stage_of[task] + 1), Vec::new);
            stages[stage_of[task]].push(self.id(task));
        }
        stages.iter_mut().for_each(|stage| stage.sort_unstable());
        stages
    }

    /// The same plan for where the root leads now, if a symlink on the way to it was switched.
    pub(super) fn for_switched_root(&self) -> Result<Option<Plan<'a>>> {
        let project = &self.checked.project;
        if !project.is_root_switched() {
            return Ok(None);
        }
        let mut goals = self.order.iter().map(|&task| self.id(task).into());
        let plan = Plan::new(self.graph, &project.cache, &mut goals)?;
        let Plan { jobs, keeps_going, is_forced, .. } = *self;
        Ok(Some(Plan { jobs, keeps_going, is_forced, cancel: self.cancel.clone(), ..plan }))
    }

    pub(super) fn id(&self, task: usize) -> &'a str {
        self.graph.declared.id(task)
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancel.as_ref().is_some_and(Cancel::is_on)
    }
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
