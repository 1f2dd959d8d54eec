//! The task whose outputs are being changed.

use std::fmt;

use crate::task::define::{CheckedTask, Project};

/// The other tasks of a graph.
pub trait OtherTasks: Sync {
    /// Whether one of them reads or writes `path`. Such a path is not deleted, even if it was once
    /// this task's output.
    fn need(&self, path: &[u8]) -> bool;
}

/// A task, with what it must know of the others in order to change its outputs safely.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    /// It is `None` outside a graph.
    pub others: Option<&'a dyn OtherTasks>,
}

impl Owner<'_> {
    /// Whether this task reads `path`, or another task reads or writes it.
    pub fn is_needed(&self, path: &[u8]) -> bool {
        self.task.inputs.includes(path) || self.others.is_some_and(|others| others.need(path))
    }

    pub fn warn(&self, text: fmt::Arguments) {
        self.project.cache.warn(Some(self.task.id()), text);
    }
}
