//! The task whose outputs are being changed.

use std::fmt;

use crate::task::define::{CheckedTask, Project};

pub type PathTest<'a> = &'a (dyn Fn(&[u8]) -> bool + Sync);

/// A task, with what it must know of the others in order to change its outputs safely.
#[derive(Clone, Copy)]
pub struct Owner<'a> {
    pub project: &'a Project,
    pub task: &'a CheckedTask<'a>,
    /// Whether another task of the graph reads or writes a path. Such a path is not deleted, even
    /// if it was once this task's output. It is `None` outside a graph.
    pub is_needed_by_others: Option<PathTest<'a>>,
}

impl Owner<'_> {
    /// Whether this task reads `path`, or another task reads or writes it.
    pub fn is_needed(&self, path: &[u8]) -> bool {
        self.task.inputs.includes(path) || self.is_needed_by_others.is_some_and(|test| test(path))
    }

    pub fn warn(&self, text: fmt::Arguments) {
        self.project.cache.warn(Some(self.task.id()), text);
    }
}
