//! What the closure of a graph's task is handed.

use std::any::type_name;
use std::fmt;
use std::ops::Deref;

use super::declarations::{Handle, TaskRef, graph_error};
use super::plan_run::{AnyValue, TaskView};
use crate::error::Result;
use crate::task::define::split_id;
use crate::task::{self, Outcome};

/// A [`task::Context`] that also gives the values of the task's dependencies.
///
/// It gives only those that the task depends on directly, since only those are in its key.
pub struct Context<'a> {
    pub(super) task: &'a task::Context<'a>,
    pub(super) view: &'a TaskView<'a>,
}

impl Context<'_> {
    /// The value of a dependency.
    ///
    /// # Errors
    /// If this task does not [depend on](super::Node::depends_on) that one.
    pub fn value<T: 'static>(&self, task: Handle<T>) -> Result<&T> {
        self.value_of(task)
    }

    /// As [`value`](Context::value), for a dependency that is known by its id.
    ///
    /// # Errors
    /// If this task does not depend on that one, or its value is no `T`.
    pub fn value_of<T: 'static>(&self, task: impl Into<TaskRef>) -> Result<&T> {
        self.typed(self.find(task.into())?)
    }

    /// The outcome of a dependency, which lists its outputs.
    ///
    /// # Errors
    /// If this task does not depend on that one.
    pub fn outcome(&self, task: impl Into<TaskRef>) -> Result<&Outcome> {
        Ok(&self.result(self.find(task.into())?).0)
    }

    /// The id and value of each dependency that has this task's name, sorted by id. A
    /// [transitive](super::Node::transitive) task builds on these. Only direct dependencies are
    /// given, so to pass values further along, as with a class path, include them in your own
    /// value.
    ///
    /// # Errors
    /// If one of the values is no `T`.
    #[doc(alias = "upstream")]
    pub fn namesakes<T: 'static>(&self) -> Result<Vec<(&str, &T)>> {
        let (edges, task) = (&self.view.run.graph.edges, self.view.task);
        let name = split_id(self.id()).1;
        let all = edges.dependencies[task].iter().map(|&index| (edges.names.id(index), index));
        let mut namesakes: Vec<_> = all.filter(|(id, _)| split_id(id).1 == name).collect();
        namesakes.sort_unstable();
        namesakes.into_iter().map(|(id, index)| Ok((id, self.typed(index)?))).collect()
    }

    /// Whether the run was [cancelled](super::Plan::cancel_on). Long work may then stop early. Once
    /// this has said yes, the task's result is not cached, even if the work returns `Ok`. The same
    /// holds for every running task once [`Cancel::is_cancelled`](crate::Cancel::is_cancelled) has.
    pub fn is_cancelled(&self) -> bool {
        self.view.tell_of_cancel()
    }

    fn find(&self, wanted: TaskRef) -> Result<usize> {
        let (edges, task) = (&self.view.run.graph.edges, self.view.task);
        let index = edges.names.find(&wanted, Some(task))?;
        if edges.dependencies[task].binary_search(&index).is_err() {
            return Err(graph_error(format_args!(
                "the task `{}` asks for the result of `{}`, and so needs `depends_on` it",
                self.id(),
                edges.names.id(index)
            )));
        }
        Ok(index)
    }

    fn result(&self, index: usize) -> &(Outcome, AnyValue) {
        self.view.run.results[index].get().expect("dependencies finish first")
    }

    fn typed<T: 'static>(&self, index: usize) -> Result<&T> {
        let (outcome, value) = self.result(index);
        let (id, wanted) = (outcome.id(), type_name::<T>());
        let mismatch = || graph_error(format_args!("the value of `{id}` is no `{wanted}`"));
        value.downcast_ref().ok_or_else(mismatch)
    }
}

impl<'a> Deref for Context<'a> {
    type Target = task::Context<'a>;

    fn deref(&self) -> &task::Context<'a> {
        self.task
    }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.task.fmt(f)
    }
}
