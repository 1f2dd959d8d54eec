//! Ways to name a task of a graph.

use std::fmt;
use std::marker::PhantomData;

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
