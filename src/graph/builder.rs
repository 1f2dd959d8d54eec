//! The builder in which the user declares a graph.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Serialize, de::DeserializeOwned};

use super::context::Context;
use super::declarations::{Declarations, Handle, Needs, TaskRef};
use super::plan_run::{AnyValue, TaskView};
use crate::error::Result;
use crate::task::define::{push_lean, split_id};
use crate::task::run::{run_task, skip_if_up_to_date};
use crate::task::storage::WorkerLock;
use crate::task::{Outcome, Task};

/// Tasks, the modules that they belong to, and what depends on what.
///
/// Describing a graph does no I/O, and mistakes in it are reported by [`plan`](Graph::plan). The
/// closures may borrow for `'a`. See the [module](super) for an example.
pub struct Graph<'a> {
    pub(super) declared: Declarations,
    /// For each task, its closure.
    pub(super) work: Vec<Box<Work<'a>>>,
}

pub type AnyError = Box<dyn std::error::Error + Send + Sync>;

/// How far a task may go to get its result.
#[derive(Clone, Copy)]
pub enum Effort<'a> {
    /// It gets none unless it is up to date.
    OnlyIfUpToDate,
    /// It is restored or run if need be. The function is called just before the task's closure.
    Full(&'a dyn Fn(), Option<&'a WorkerLock>),
}

/// Brings one task up to date. It wraps the user's closure, and hides its value and error types.
type Work<'a> =
    dyn Fn(&TaskView, Effort) -> Result<Option<(Outcome, AnyValue)>, AnyError> + Send + Sync + 'a;

impl<'a> Graph<'a> {
    /// A graph with no task.
    pub fn new() -> Graph<'a> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Relaxed);
        let declared = Declarations { serial, tasks: Vec::new(), modules: Vec::new() };
        Graph { declared, work: Vec::new() }
    }

    /// Adds a task with its work. Declare its dependencies on the [`Node`] that this returns.
    ///
    /// The error can be any that boxes, such as [`std::io::Error`], `anyhow::Error` or a `String`.
    /// As with any task, [the closure is not in the key](crate::task#a-closure-cannot-be-hashed).
    pub fn add<T, E>(
        &mut self,
        task: Task,
        work: impl Fn(&Context) -> Result<T, E> + Send + Sync + 'a,
    ) -> Node<'_, T>
    where
        T: Serialize + DeserializeOwned + Send + Sync + 'static,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        let work = move |view: &TaskView, effort: Effort| {
            let run = &view.task_run();
            let outcome = match effort {
                Effort::OnlyIfUpToDate => skip_if_up_to_date(run).transpose()?,
                Effort::Full(before_work, worker) => Some(run_task(run, worker, |task| {
                    before_work();
                    work(&Context { task, view }).map_err(E::into)
                })?),
            };
            Ok(outcome.map(|it| (it.with_value(()), Box::new(it.into_value()) as AnyValue)))
        };
        let handle =
            Handle { graph: self.declared.serial, index: self.work.len(), value: PhantomData };
        self.work.push(Box::new(work));
        self.declared.tasks.push((task, Needs::default()));
        let (_, needs) = &mut self.declared.tasks[handle.index];
        Node { handle, needs }
    }

    /// Says that the module `name` depends on others, for the sake of
    /// [transitive](Node::transitive) tasks. A module that has tasks exists without this call.
    pub fn module(
        &mut self,
        name: impl Into<String>,
        dependencies: impl IntoIterator<Item: Into<String>>,
    ) {
        let dependencies = dependencies.into_iter().map(Into::into).collect();
        self.declared.modules.push((name.into(), dependencies));
    }

    /// The id of every task, in the order in which they were added.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.declared.ids()
    }

    /// The ids of the tasks called `name`, in whatever module.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &str> {
        self.ids().filter(move |id| split_id(id).1 == name)
    }
}

impl Default for Graph<'_> {
    fn default() -> Self {
        Graph::new()
    }
}

impl fmt::Debug for Graph<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ids()).finish()
    }
}

/// A task that was just added to a [`Graph`].
#[derive(Debug)]
pub struct Node<'a, T> {
    handle: Handle<T>,
    needs: &'a mut Needs,
}

impl<T> Node<'_, T> {
    /// Runs `task` first, puts its output hash in this task's key, and lets the closure read its
    /// value. An id may be that of a task added later. A bare name means the same module's task, if
    /// it has one.
    pub fn depends_on(self, task: impl Into<TaskRef>) -> Self {
        push_lean(&mut self.needs.dependencies, task.into());
        self
    }

    /// Whether the task also depends on the task of the same name in each [module](Graph::module)
    /// that its own module depends on.
    ///
    /// Say `app` depends on `lib`, and `lib` on `core`. A transitive `app/test` depends on
    /// `lib/test`. If `lib/test` does not exist or is not transitive, `app/test` also depends on
    /// `core/test`. So both always run before `app/test`.
    pub fn transitive(self, transitive: bool) -> Self {
        self.needs.is_transitive = transitive;
        self
    }

    /// The handle by which other tasks, and the caller, get this task's value.
    pub fn handle(&self) -> Handle<T> {
        self.handle
    }
}
