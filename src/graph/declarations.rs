//! What the user has declared of a graph, apart from the closures, and the ways to name a task.

use std::fmt;
use std::marker::PhantomData;

use crate::error::{Error, ErrorKind, Result};
use crate::task::define::{CheckedTask, Project, Task};

/// Throughout `graph/`, a task is known by its index in `tasks`.
pub struct Declarations {
    /// A number that no other graph of this process has, which tells this graph's handles apart.
    pub serial: u64,
    pub tasks: Vec<(Task, Needs)>,
    /// Each module, with the modules that it depends on.
    pub modules: Vec<(String, Vec<String>)>,
}

/// What one task depends on, as it was declared.
#[derive(Debug, Default)]
pub struct Needs {
    pub dependencies: Vec<TaskRef>,
    pub is_transitive: bool,
}

impl Declarations {
    pub fn id(&self, task: usize) -> &str {
        self.tasks[task].0.id()
    }

    /// Checks each task's own declaration.
    pub fn check_each(&self, project: &Project) -> Result<Vec<CheckedTask<'_>>> {
        let mut checked = Vec::with_capacity(self.tasks.len());
        for (task, _) in &self.tasks {
            checked.push(CheckedTask::new(task, project)?);
        }
        Ok(checked)
    }

    pub fn ids(&self) -> impl Iterator<Item = &str> {
        self.tasks.iter().map(|(task, _)| task.id())
    }
}

/// The error for a mistake in the declarations.
pub fn graph_error(cause: fmt::Arguments) -> Error {
    Error::new(ErrorKind::Graph, cause)
}

/// A task of one [`Graph`](super::Graph), whose value is a `T`. It is `Copy`, so closures can
/// capture it with `move`.
pub struct Handle<T> {
    pub(super) graph: u64,
    pub(super) index: usize,
    pub(super) value: PhantomData<fn() -> T>,
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Handle<T> {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T> fmt::Debug for Handle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(&self.index).finish()
    }
}

/// A task, named by its [`Handle`] or by its id. Both convert into this.
#[derive(Clone, Debug)]
pub struct TaskRef(pub(super) TaskName);

#[derive(Clone, Debug)]
pub(super) enum TaskName {
    Handle { graph: u64, index: usize },
    Id(String),
}

impl<T> From<Handle<T>> for TaskRef {
    fn from(Handle { graph, index, .. }: Handle<T>) -> TaskRef {
        TaskRef(TaskName::Handle { graph, index })
    }
}

impl<T> From<&Handle<T>> for TaskRef {
    fn from(handle: &Handle<T>) -> TaskRef {
        (*handle).into()
    }
}

impl From<String> for TaskRef {
    fn from(id: String) -> TaskRef {
        TaskRef(TaskName::Id(id))
    }
}

impl From<&String> for TaskRef {
    fn from(id: &String) -> TaskRef {
        id.clone().into()
    }
}

impl From<&str> for TaskRef {
    fn from(id: &str) -> TaskRef {
        id.to_owned().into()
    }
}
