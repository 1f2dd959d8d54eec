//! Describing a graph.

use std::fmt;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Serialize, de::DeserializeOwned};

use super::context::Dependencies;
use super::{AnyError, AnyValue, Context, Handle, Plan, TaskRef};
use crate::error::Result;
use crate::task::{Job, Outcome, Task, TaskCache, split_id};

/// Tasks, the modules that they belong to, and what depends on what.
///
/// Describing a graph does no I/O, and mistakes in it are reported by [`plan`](Graph::plan). The
/// closures may borrow for `'a`. See the [module](super) for an example.
pub struct Graph<'a> {
    /// Tells this graph's handles from another's.
    pub(super) serial: u64,
    pub(super) vertices: Vec<Vertex<'a>>,
    /// Each module, with those that it depends on.
    pub(super) modules: Vec<(String, Vec<String>)>,
}

type Work<'a> =
    dyn Fn(&Job, &Dependencies) -> Result<(Outcome, AnyValue), AnyError> + Send + Sync + 'a;

pub(super) struct Vertex<'a> {
    pub task: Task,
    pub work: Box<Work<'a>>,
    pub needs: Needs,
}

#[derive(Debug, Default)]
pub(super) struct Needs {
    pub dependencies: Vec<TaskRef>,
    pub is_transitive: bool,
}

impl<'a> Graph<'a> {
    /// A graph with no task.
    pub fn new() -> Graph<'a> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        Graph { serial: SERIAL.fetch_add(1, Relaxed), vertices: Vec::new(), modules: Vec::new() }
    }

    /// Adds a task with its work. Name its dependencies on the result.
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
        let work = move |job: &Job, dependencies: &Dependencies| {
            let outcome = job.run(|task| work(&Context { task, dependencies }).map_err(E::into))?;
            Ok((outcome.with_value(()), Box::new(outcome.into_value()) as AnyValue))
        };
        let handle = Handle { graph: self.serial, index: self.vertices.len(), value: PhantomData };
        let vertex = Vertex { task, work: Box::new(work), needs: Needs::default() };
        Node { handle, needs: &mut self.vertices.push_mut(vertex).needs }
    }

    /// Says that the module `name` depends on others, for the sake of
    /// [transitive](Node::transitive) tasks. A module that has tasks exists without this call.
    pub fn module(
        &mut self,
        name: impl Into<String>,
        dependencies: impl IntoIterator<Item: Into<String>>,
    ) {
        self.modules.push((name.into(), dependencies.into_iter().map(Into::into).collect()));
    }

    /// The id of every task, in the order in which they were added.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.vertices.iter().map(|vertex| vertex.task.id())
    }

    /// The ids of the tasks called `name`, in whatever module.
    pub fn named(&self, name: &str) -> impl Iterator<Item = &str> {
        self.ids().filter(move |id| split_id(id).1 == name)
    }

    /// Checks the whole graph, and works out what `goals` need. Nothing runs yet.
    ///
    /// Its cost grows with the number of tasks and dependencies. It reads no input.
    ///
    /// # Errors
    /// Those of a single task's description, and [`ErrorKind::Graph`](crate::ErrorKind::Graph),
    /// naming the tasks and the path, for:
    /// - a cycle of tasks or of modules;
    /// - a task or module that is unknown, or a task that was added twice;
    /// - outputs or areas of two tasks that overlap;
    /// - an input that takes in what another task writes, unless the reader depends on the writer,
    ///   directly or not.
    pub fn plan(
        &self,
        cache: &TaskCache,
        goals: impl IntoIterator<Item: Into<TaskRef>>,
    ) -> Result<Plan<'_>> {
        Plan::new(self, cache, &mut goals.into_iter().map(Into::into))
    }

    pub(super) fn id(&self, index: usize) -> &str {
        self.vertices[index].task.id()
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
        self.needs.dependencies.push(task.into());
        self
    }

    /// Whether it also depends on its namesake in each [module](Graph::module) that its own depends
    /// on. Where that one is missing or is not transitive itself, the modules behind it count too.
    /// So every namesake upstream runs first, and an equal output still stops a change.
    pub fn transitive(self, transitive: bool) -> Self {
        self.needs.is_transitive = transitive;
        self
    }

    /// What other tasks, and the caller, get its value by.
    pub fn handle(&self) -> Handle<T> {
        self.handle
    }
}
