//! Which task depends on which. Nothing here recurses, so a chain may be of any length.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Mutex, OnceLock};

use crate::error::Result;
use crate::graph::declarations::{Declarations, TaskName, TaskRef, graph_error};
use crate::parallel::threads::lock;
use crate::task::define::split_id;

/// Finds a graph's tasks by id.
pub struct Names<'a> {
    graph: &'a Declarations,
    indices: HashMap<&'a str, usize>,
}

impl<'a> Names<'a> {
    fn new(graph: &'a Declarations) -> Result<Names<'a>> {
        let mut indices = HashMap::with_capacity(graph.tasks.len());
        for (index, id) in graph.ids().enumerate() {
            if indices.insert(id, index).is_some() {
                return Err(graph_error(format_args!("there are two tasks called `{id}`")));
            }
        }
        Ok(Names { graph, indices })
    }

    pub fn id(&self, task: usize) -> &'a str {
        self.graph.id(task)
    }

    fn in_module(&self, module: &str, name: &str) -> Option<usize> {
        self.indices.get(&*format!("{module}/{name}")).copied()
    }

    /// The index of `wanted`. `asker` is the task that depends on it, or `None` for a goal. A bare
    /// name is first looked for in the asker's module.
    pub fn find(&self, wanted: &TaskRef, asker: Option<usize>) -> Result<usize> {
        let asker = asker.map(|asker| self.graph.id(asker));
        let unknown = match &wanted.0 {
            TaskName::Handle { graph, index } if *graph == self.graph.serial => return Ok(*index),
            TaskName::Handle { .. } => "a task of another graph".to_owned(),
            TaskName::Id(id) => {
                let sibling = asker.filter(|_| !id.contains('/'));
                let sibling = sibling.and_then(|asker| self.in_module(split_id(asker).0, id));
                if let Some(index) = sibling.or_else(|| self.indices.get(&id[..]).copied()) {
                    return Ok(index);
                }
                format!("`{id}`, and there is no such task")
            }
        };
        Err(match asker {
            Some(asker) => graph_error(format_args!("the task `{asker}` depends on {unknown}")),
            None => graph_error(format_args!("the goal is {unknown}")),
        })
    }
}

pub struct Edges<'a> {
    pub names: Names<'a>,
    /// For each task, its direct dependencies, sorted for binary search.
    pub dependencies: Vec<Vec<usize>>,
    pub dependents: Vec<Vec<usize>>,
    /// Every task, after its dependencies.
    pub order: Vec<usize>,
    /// Each task's position in `order`.
    rank: Vec<usize>,
    subtrees: OnceLock<Vec<Range<usize>>>,
    /// For the block of 64 tasks that starts at a rank, a word for each task from there on. Its
    /// bits tell which tasks of the block that task is, or depends on.
    reached: Mutex<HashMap<usize, Vec<u64>>>,
}

impl<'a> Edges<'a> {
    pub fn new(graph: &'a Declarations) -> Result<Edges<'a>> {
        let names = Names::new(graph)?;
        let modules = Modules::new(graph)?;
        let mut dependencies = Vec::with_capacity(graph.tasks.len());
        for (index, (task, needs)) in graph.tasks.iter().enumerate() {
            let named = needs.dependencies.iter().map(|task| names.find(task, Some(index)));
            let mut found = named.collect::<Result<Vec<_>>>()?;
            if needs.is_transitive {
                found.extend(modules.namesakes(&names, task.id()));
            }
            found.sort_unstable();
            found.dedup();
            dependencies.push(found);
        }
        let dependents = reversed(&dependencies);
        let order = sort(&dependencies, &dependents, "tasks", |index| graph.id(index))?;
        let mut rank = vec![0; order.len()];
        order.iter().enumerate().for_each(|(position, &task)| rank[task] = position);
        let (subtrees, reached) = Default::default();
        Ok(Edges { names, dependencies, dependents, order, rank, subtrees, reached })
    }

    /// The goals and all that they depend on, in order.
    pub fn needed_by(&self, goals: &[usize]) -> Vec<usize> {
        let mut is_needed = vec![false; self.order.len()];
        goals.iter().for_each(|&goal| is_needed[goal] = true);
        for &task in self.order.iter().rev() {
            if is_needed[task] {
                self.dependencies[task].iter().for_each(|&dependency| is_needed[dependency] = true);
            }
        }
        self.order.iter().copied().filter(|&task| is_needed[task]).collect()
    }

    /// Whether `later` depends on `earlier`, directly or not.
    ///
    /// Say each task of a long chain reads the first one's output. A search for each of them would
    /// be quadratic, so a tree answers most questions at once, and the other answers are kept.
    pub fn depends_on(&self, later: usize, earlier: usize) -> bool {
        if self.rank[later] <= self.rank[earlier] || self.dependencies[later].is_empty() {
            return false;
        }
        self.dependencies[later].binary_search(&earlier).is_ok() || {
            let subtrees = self.subtrees.get_or_init(|| self.number_subtrees());
            subtrees[later].contains(&subtrees[earlier].start) || self.reaches(later, earlier)
        }
    }

    /// Hangs each task below its first dependent, and numbers the tasks so that each subtree is a
    /// range that starts with its top.
    fn number_subtrees(&self) -> Vec<Range<usize>> {
        let parent = |task: usize| self.dependents[task].first().copied();
        // The last entry of each of these is for the parent of the tasks that have none.
        let top = self.order.len();
        let (mut sizes, mut next) = (vec![1; top + 1], vec![0; top + 1]);
        self.order.iter().for_each(|&task| sizes[parent(task).unwrap_or(top)] += sizes[task]);
        let mut subtrees = vec![0..0; top];
        for &task in self.order.iter().rev() {
            let free = &mut next[parent(task).unwrap_or(top)];
            subtrees[task] = *free..*free + sizes[task];
            *free += sizes[task];
            next[task] = subtrees[task].start + 1;
        }
        subtrees
    }

    /// Follows `earlier` and its 63 neighbours in the order at once, as far as `later`.
    fn reaches(&self, later: usize, earlier: usize) -> bool {
        let first = self.rank[earlier] / 64 * 64;
        let mut blocks = lock(&self.reached);
        let reached = blocks.entry(first).or_default();
        for offset in reached.len()..=self.rank[later] - first {
            let own = if offset < 64 { 1 << offset } else { 0 };
            let dependencies = self.dependencies[self.order[first + offset]].iter();
            let offsets = dependencies.filter_map(|&task| self.rank[task].checked_sub(first));
            reached.push(offsets.fold(own, |bits, offset| bits | reached[offset]));
        }
        reached[self.rank[later] - first] >> (self.rank[earlier] - first) & 1 == 1
    }
}

/// The modules that were declared, and those that they depend on.
struct Modules<'a> {
    names: Vec<&'a str>,
    indices: HashMap<&'a str, usize>,
    dependencies: Vec<Vec<usize>>,
}

impl<'a> Modules<'a> {
    fn new(graph: &'a Declarations) -> Result<Modules<'a>> {
        let mut names = Vec::new();
        let mut indices = HashMap::new();
        let with_tasks = graph.ids().map(|id| split_id(id).0).filter(|_| !graph.modules.is_empty());
        for name in graph.modules.iter().map(|(name, _)| &name[..]).chain(with_tasks) {
            indices.entry(name).or_insert_with(|| {
                names.push(name);
                names.len() - 1
            });
        }
        let mut dependencies = vec![Vec::new(); names.len()];
        for (name, needed) in &graph.modules {
            for other in needed {
                let index = indices.get(&other[..]).ok_or_else(|| {
                    graph_error(format_args!(
                        "the module `{name}` depends on `{other}`, and there is no such module"
                    ))
                })?;
                dependencies[indices[&name[..]]].push(*index);
            }
        }
        sort(&dependencies, &reversed(&dependencies), "modules", |index| names[index])?;
        Ok(Modules { names, indices, dependencies })
    }

    /// The tasks with the name of `id` in the modules that its module depends on, directly or not.
    /// The search stops at a transitive task, which itself depends on those further on.
    fn namesakes(&self, tasks: &Names, id: &str) -> Vec<usize> {
        let (module, name) = split_id(id);
        let mut found = Vec::new();
        let mut seen = HashSet::new();
        let mut waiting = Vec::from_iter(self.indices.get(module).copied());
        while let Some(module) = waiting.pop() {
            for &next in self.dependencies[module].iter().filter(|&&next| seen.insert(next)) {
                let namesake = tasks.in_module(self.names[next], name);
                if !namesake.is_some_and(|task| tasks.graph.tasks[task].1.is_transitive) {
                    waiting.push(next);
                }
                found.extend(namesake);
            }
        }
        found
    }
}

fn reversed(edges: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut reversed = vec![Vec::new(); edges.len()];
    for (from, targets) in edges.iter().enumerate() {
        targets.iter().for_each(|&to| reversed[to].push(from));
    }
    reversed
}

/// Sorts the vertices so that each follows its dependencies, or gives an error that lists a cycle.
fn sort<'a>(
    dependencies: &[Vec<usize>],
    dependents: &[Vec<usize>],
    plural: &str,
    name: impl Fn(usize) -> &'a str,
) -> Result<Vec<usize>> {
    let mut awaited: Vec<_> = dependencies.iter().map(Vec::len).collect();
    let mut order: Vec<_> = (0..awaited.len()).filter(|&vertex| awaited[vertex] == 0).collect();
    let mut done = 0;
    while let Some(&vertex) = order.get(done) {
        for &dependent in &dependents[vertex] {
            awaited[dependent] -= 1;
            order.extend((awaited[dependent] == 0).then_some(dependent));
        }
        done += 1;
    }
    // Each unsorted vertex has an unsorted dependency, so following those must lead into a cycle.
    let mut path = Vec::new();
    let mut positions = HashMap::new();
    let mut next = awaited.iter().position(|&count| count > 0);
    while let Some(vertex) = next {
        path.push(name(vertex));
        if let Some(start) = positions.insert(vertex, path.len() - 1) {
            let cycle = path[start..].join(" -> ");
            return Err(graph_error(format_args!(
                "these {plural} depend on each other in a cycle: {cycle}"
            )));
        }
        next = dependencies[vertex].iter().copied().find(|&dependency| awaited[dependency] > 0);
    }
    Ok(order)
}
