//! What the user has declared of a graph, apart from the closures.

use std::fmt;

use super::handle::TaskRef;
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
