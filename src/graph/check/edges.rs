//! Which task depends on which. Nothing here recurses, so a chain may be of any length.

use std::collections::{HashMap, HashSet};

use crate::error::Result;
use crate::graph::declarations::{Declarations, graph_error};
use crate::graph::handle::{Target, TaskRef};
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
            Target::Handle { graph, index } if *graph == self.graph.serial => return Ok(*index),
            Target::Handle { .. } => "a task of another graph".to_owned(),
            Target::Id(id) => {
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
        Ok(Edges { names, dependencies, dependents, order, rank })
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
    pub fn depends_on(&self, later: usize, earlier: usize) -> bool {
        self.unordered(vec![(earlier, later)]).is_empty()
    }

    /// Of the pairs `(earlier, later)`, those where `later` does not depend on `earlier`.
    pub fn unordered(&self, mut pairs: Vec<(usize, usize)>) -> HashSet<(usize, usize)> {
        pairs.retain(|(earlier, later)| self.dependencies[*later].binary_search(earlier).is_err());
        let mut asks = HashMap::<usize, usize>::new();
        pairs
            .iter()
            .flat_map(|&(a, b)| [a, b])
            .for_each(|task| *asks.entry(task).or_default() += 1);
        // One search answers all the pairs that share an end, so start from the busier end.
        let mut searches = HashMap::<(usize, bool), Vec<usize>>::new();
        for (earlier, later) in pairs {
            let goes_down = asks[&earlier] >= asks[&later];
            let (start, end) = if goes_down { (earlier, later) } else { (later, earlier) };
            searches.entry((start, goes_down)).or_default().push(end);
        }
        let mut unordered = HashSet::new();
        for ((start, goes_down), ends) in searches {
            let reached = self.search(start, goes_down, &ends);
            let missed = ends.into_iter().filter(|end| !reached.contains(end));
            unordered.extend(missed.map(|end| if goes_down { (start, end) } else { (end, start) }));
        }
        unordered
    }

    /// The tasks that `start` reaches through its dependents if it `goes_down`, and otherwise
    /// through its dependencies. The search stops at the farthest of `ends` in the topological
    /// order.
    fn search(&self, start: usize, goes_down: bool, ends: &[usize]) -> HashSet<usize> {
        let ranks = || ends.iter().map(|&end| self.rank[end]);
        let (edges, range) = match goes_down {
            true => (&self.dependents, 0..=ranks().max().unwrap_or(0)),
            false => (&self.dependencies, ranks().min().unwrap_or(0)..=usize::MAX),
        };
        let mut reached = HashSet::new();
        let mut waiting = vec![start];
        while let Some(task) = waiting.pop() {
            let next = edges[task].iter().filter(|&&next| range.contains(&self.rank[next]));
            waiting.extend(next.filter(|&&next| reached.insert(next)));
        }
        reached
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
