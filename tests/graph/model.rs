//! Random graphs and edits. An incremental run gives what a clean one gives, and runs just the
//! tasks that have never succeeded on the inputs that they have now.

use std::collections::{BTreeSet, HashSet};
use std::sync::Mutex;
use std::{fs, io};

use fastrand::Rng;
use restamp::graph::{Context, Graph, Handle, Run, RunError};
use restamp::task::Task;

use crate::common::{Project, fail};
use crate::faults::{failing_once, seeded};
use crate::support::cache;

const SOURCES: usize = 4;
/// A source with this content fails the tasks that read it.
const POISON: u32 = 4;

struct Recipe {
    source: usize,
    setting: u32,
    /// Whether the task finds its source as it runs, in `shadow` or else in `src`.
    discovers: bool,
    /// Earlier tasks.
    dependencies: BTreeSet<usize>,
}

struct World {
    project: Project,
    recipes: Vec<Recipe>,
    /// Zero is a file that is absent.
    sources: [u32; SOURCES],
    shadows: [u32; SOURCES],
    succeeded: HashSet<Inputs>,
    /// The content of each file that the user put at an output's path, and has not removed.
    users_files: Vec<String>,
}

/// A task, its source and the content of that, its setting, and what each dependency gave.
type Inputs = (usize, Found, u32, u32, Vec<(usize, Products)>);
/// A source, and for a task that discovers it, whether it is shadowed.
type Found = (usize, Option<bool>);
/// A value and the content of an output. There are few, so that equal ones are common.
type Products = (u32, u32);

fn produce(content: u32, setting: u32, given: impl Iterator<Item = Products>) -> Option<Products> {
    let sum = content + setting + given.map(|(value, file)| value + 2 * file).sum::<u32>();
    (content != POISON).then_some((sum % 2, sum % 3))
}

impl Recipe {
    fn random(random: &mut Rng, index: usize) -> Recipe {
        let dependencies = (0..index).filter(|_| random.u8(..3) == 0).collect();
        Recipe {
            source: random.usize(..SOURCES),
            setting: random.u32(..2),
            discovers: random.bool(),
            dependencies,
        }
    }

    fn work(&self, task: &Context) -> io::Result<u32> {
        let read = |name| {
            let text = match self.discovers {
                true => task.fs().read_to_string(name),
                false => fs::read_to_string(task.path(name)),
            };
            text.map(|text| text.parse().unwrap())
        };
        let given = self
            .dependencies
            .iter()
            .map(|n| (*task.value_of(n.to_string()).unwrap(), read(format!("out/{n}")).unwrap()));
        let dirs = if self.discovers { &["shadow", "src"][..] } else { &["src"] };
        let content =
            dirs.iter().find_map(|dir| read(format!("{dir}/{}", self.source)).ok()).unwrap_or(0);
        let Some((value, file)) = produce(content, self.setting, given) else { return fail() };
        fs::write(task.path("out").join(task.id()), file.to_string()).map(|()| value)
    }
}

impl World {
    fn edit(&mut self, random: &mut Rng) {
        let (task, source) = (random.usize(..self.recipes.len()), random.usize(..SOURCES));
        let output = format!("out/{task}");
        let users_file = format!("{}", 1000 + random.u32(..1_000_000));
        let edit = random.u8(..14);
        if matches!(edit, 1 | 2 | 4 | 5) && self.project.exists(&output) {
            let path = self.project.path(&output);
            let text = fs::read_to_string(&path).or_else(|_| fs::read_to_string(path.join("note")));
            self.users_files.retain(|kept| text.as_ref().ok() != Some(kept));
            self.project.remove(&output);
        }
        match edit {
            0 => self.recipes[task] = Recipe::random(random, task),
            1 => {}
            2 | 4 => {
                let place = if edit == 2 { output } else { output + "/note" };
                self.project.write(place, &users_file);
                self.users_files.push(users_file);
            }
            5 => self.project.link(output, format!("../src/{source}")),
            6 => self.relink_sources(random.u32(..)),
            11.. if self.shadows[source] != 0 => {
                self.shadows[source] = 0;
                self.project.remove(format!("shadow/{source}"));
            }
            11.. => {
                self.shadows[source] = random.u32(1..=POISON);
                self.project.write(format!("shadow/{source}"), self.shadows[source].to_string());
            }
            3 if self.sources[source] != 0 => {
                self.sources[source] = 0;
                self.project.remove(format!("src/{source}"));
            }
            _ => {
                self.sources[source] = random.u32(1..=POISON);
                self.project.write(format!("src/{source}"), self.sources[source].to_string());
            }
        }
    }

    /// Moves the sources to a new directory, and has the symlink `src` lead there.
    fn relink_sources(&self, number: u32) {
        let moved = format!("sources{number}");
        self.project.rename(self.project.path("src").canonicalize().unwrap(), &moved);
        self.project.link("src", moved);
    }

    fn check_users_files(&self) {
        let files = self.project.disk_state("").into_keys();
        let texts: HashSet<_> = files.flat_map(fs::read_to_string).collect();
        assert!(self.users_files.iter().all(|text| texts.contains(text)), "a file is lost");
    }

    /// The products of each task that finished, and the tasks whose closures were called.
    fn run(
        &self,
        project: &Project,
        goals: &[usize],
        jobs: usize,
    ) -> (Vec<Option<Products>>, Vec<usize>) {
        let calls = &Mutex::new(Vec::new());
        let (mut graph, mut handles) = (Graph::new(), Vec::<Handle<u32>>::new());
        for (n, recipe) in self.recipes.iter().enumerate() {
            let task = Task::new(n.to_string()).input("setting", recipe.setting);
            let task = match recipe.discovers {
                true => task.input("sought", recipe.source),
                false => task.input_file(format!("src/{}", recipe.source)),
            };
            let node = graph.add(task.output(format!("out/{n}")), move |task| {
                calls.lock().unwrap().push(n);
                recipe.work(task)
            });
            let node =
                recipe.dependencies.iter().fold(node, |node, &n| node.depends_on(handles[n]));
            handles.push(node.handle());
        }
        let plan = graph.plan(&cache(project), goals.iter().map(|&goal| handles[goal])).unwrap();
        let result = plan.jobs(jobs).keep_going(true).run();
        let run: &Run = result.as_ref().unwrap_or_else(RunError::finished);
        let products = handles.iter().enumerate().map(|(n, &handle)| {
            Some((*run.value(handle)?, project.read(format!("out/{n}")).parse().unwrap()))
        });
        let mut calls = calls.lock().unwrap().clone();
        calls.sort_unstable();
        (products.collect(), calls)
    }

    /// What `run` must give, worked out with no library.
    fn expect(&mut self, goals: &[usize]) -> (Vec<Option<Products>>, Vec<usize>) {
        let mut needed = BTreeSet::from_iter(goals.iter().copied());
        for (n, recipe) in self.recipes.iter().enumerate().rev() {
            if needed.contains(&n) {
                needed.extend(&recipe.dependencies);
            }
        }
        let (mut products, mut calls) = (vec![None; self.recipes.len()], Vec::new());
        for n in needed {
            let Recipe { source, setting, discovers, ref dependencies } = self.recipes[n];
            let given = dependencies.iter().map(|&other| Some((other, products[other]?)));
            let Some(given) = given.collect::<Option<Vec<_>>>() else { continue };
            let is_shadowed = discovers.then_some(self.shadows[source] != 0);
            let content =
                if is_shadowed == Some(true) { self.shadows } else { self.sources }[source];
            let source = (source, is_shadowed);
            products[n] = produce(content, setting, given.iter().map(|(_, products)| *products));
            if products[n].is_none() || self.succeeded.insert((n, source, content, setting, given))
            {
                calls.push(n);
            }
        }
        (products, calls)
    }

    fn clean_checkout(&self) -> Project {
        let project = Project::new();
        for (dir, contents) in [("src", self.sources), ("shadow", self.shadows)] {
            for (n, content) in contents.iter().enumerate().filter(|(_, content)| **content != 0) {
                project.write(format!("{dir}/{n}"), content.to_string());
            }
        }
        project
    }
}

#[test]
fn an_incremental_run_equals_a_clean_one_and_runs_no_task_without_cause() {
    let outcome = seeded(16).run(&proptest::num::u64::ANY, |seed| {
        let random = &mut Rng::with_seed(seed);
        let recipes = Vec::from_iter((0..random.usize(2..10)).map(|n| Recipe::random(random, n)));
        let (count, succeeded) = (recipes.len(), HashSet::new());
        let mut world = World {
            project: Project::new(),
            recipes,
            sources: [0; SOURCES],
            shadows: [0; SOURCES],
            succeeded,
            users_files: Vec::new(),
        };
        world.project.mkdir("src");
        for round in 0..16 {
            (0..random.u8(..3)).for_each(|_| world.edit(random));
            let goals = Vec::from_iter((0..count).filter(|_| random.u8(..3) > 0));
            // Once a system call has failed, the model cannot tell which results were stored.
            let stumbles = round >= 12;
            if stumbles {
                failing_once(random.usize(..60)).apply(|| world.run(&world.project, &goals, 1));
            }
            let incremental = world.run(&world.project, &goals, random.usize(1..5));
            let (products, calls) = world.expect(&goals);
            assert_eq!(incremental.0, products, "round {round}");
            assert!(incremental.1 == calls || stumbles, "round {round}: not {calls:?}");
            world.check_users_files();
            if round % 4 == 3 {
                assert_eq!(incremental.0, world.run(&world.clean_checkout(), &goals, 1).0);
            }
        }
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}
