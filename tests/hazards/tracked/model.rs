//! Random histories of tracked work, checked against a model that asks the disk through `std`.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{self, AssertUnwindSafe};
use std::path::Path;
use std::sync::Mutex;
use std::{fs, io};

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use restamp::{CacheDir, Files, Hooks, PerFile, TrackedFs};

use super::{Tracker, outputs};
use crate::common::{Project, fail, mode_of};
use crate::support::seeded;
use crate::world::{Edit, Name, World, edits};

const SOURCES: &[Name] = &["s0", "s1", "s2"];
/// A source is a list of such commands, and then of its outputs.
const READS: &[&str] = &[
    "read a",
    "read b",
    "read link",
    "read dir/x",
    "exists c",
    "exists link",
    "exists dir",
    "input a",
    "input link",
    "input dir/x",
    "find dir",
];
/// What an output's place may hold. Each place is one source's, so no two sources conflict.
const SHAPES: &[&str] = &["write @", "output @", "write @/y", "output @/y", "write @/y/z", ""];
const PLACES: &[Name] = &["out/0", "out/1", "out/shared/2", "out/shared/3"];

#[derive(Clone, Debug)]
enum Step {
    Edit(Edit),
    SetReads(Name, Vec<&'static str>),
    SetPlace {
        place: Name,
        source: Name,
        shape: &'static str,
    },
    /// Stops giving a source to the tracker, or starts again.
    Toggle(Name),
    Lose(Name),
    Wait,
    MoveProject,
    Run {
        ending: Ending,
        only: Option<Name>,
        during: Option<Edit>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Success,
    Commit,
    Rollback,
    Error(Name),
    Panic(Name),
}

fn steps() -> impl Strategy<Value = Step> {
    let source = || select(SOURCES);
    let ending = prop_oneof![
        5 => Just(Ending::Success),
        1 => Just(Ending::Commit),
        1 => Just(Ending::Rollback),
        2 => source().prop_map(Ending::Error),
        2 => source().prop_map(Ending::Panic),
    ];
    let run = (ending, prop::option::weighted(0.2, source()), prop::option::weighted(0.2, edits()));
    prop_oneof![
        10 => edits().prop_map(Step::Edit),
        3 => (source(), subsequence(READS, 0..4)).prop_map(|(it, reads)| Step::SetReads(it, reads)),
        6 => (select(PLACES), source(), select(SHAPES))
            .prop_map(|(place, source, shape)| Step::SetPlace { place, source, shape }),
        5 => source().prop_map(Step::Toggle),
        1 => select([PLACES, &["out"]].concat()).prop_map(Step::Lose),
        2 => Just(Step::Wait),
        1 => Just(Step::MoveProject),
        16 => run.prop_map(|(ending, only, during)| Step::Run { ending, only, during }),
    ]
}

/// What `command` finds on disk now.
fn answer(project: &Project, command: &str) -> String {
    let (verb, name) = command.split_once(' ').unwrap();
    let path = project.path(name);
    let content = fs::read_to_string(&path).ok();
    match verb {
        "exists" => path.exists().to_string(),
        "find" if path.exists() => {
            let below = project.disk_state(name).into_keys();
            project.names(below.filter(|path| path.is_file())).join(",")
        }
        _ => format!("{:?}", content.map(|it| (it, mode_of(&path.metadata().unwrap())))),
    }
}

/// One successful piece of work: its commands, each with its answer.
#[derive(Debug, Default)]
struct Trace {
    answers: Vec<(String, String)>,
    /// Whether restamp may be unable to tell that a declared input held still.
    is_doubtful: bool,
}

/// Does what `source` says. Each output holds all the answers before it.
fn obey(project: &Project, source: &Path, fs: &TrackedFs) -> io::Result<Trace> {
    let own = format!("read {}", source.file_name().unwrap().display());
    let mut answers = vec![(own.clone(), answer(project, &own))];
    for command in fs.read_to_string(source)?.lines() {
        let (verb, name) = command.split_once(' ').unwrap();
        let path = project.path(name);
        let content = blake3::hash(format!("{answers:?}").as_bytes()).to_string();
        match verb {
            "read" => drop(fs.read(path)),
            "exists" => drop(fs.exists(path)),
            "input" => fs.input(path),
            "find" => drop(fs.find(&Files::new(path))),
            "write" => fs.write(path, content)?,
            _ => fs::write(fs.output(path)?, content)?,
        }
        answers.push((command.to_owned(), answer(project, command)));
    }
    Ok(Trace { answers, is_doubtful: false })
}

struct Model {
    tracker: Tracker,
    world: World,
    reads: BTreeMap<Name, Vec<&'static str>>,
    places: BTreeMap<Name, (Name, &'static str)>,
    given: BTreeSet<Name>,
    traces: BTreeMap<String, Trace>,
    /// Whether a place may still hold another source's output, which a run on a subset would meet.
    has_moved_place: bool,
}

impl Model {
    fn new(tracker: Tracker, hooks: Hooks) -> Model {
        let owners = SOURCES.iter().cycle().zip(SHAPES).map(|(source, shape)| (*source, *shape));
        let reads = SOURCES.iter().zip(READS.chunks(4)).map(|(it, reads)| (*it, reads.to_vec()));
        Model {
            tracker,
            world: World::new(hooks),
            reads: reads.collect(),
            places: PLACES.iter().copied().zip(owners).collect(),
            given: SOURCES.iter().copied().collect(),
            traces: BTreeMap::new(),
            has_moved_place: false,
        }
    }

    fn apply(&mut self, step: Step) {
        match step {
            Step::Edit(edit) => self.world.apply(edit),
            Step::SetReads(source, reads) => _ = self.reads.insert(source, reads),
            Step::SetPlace { place, source, shape } => {
                self.has_moved_place = true;
                self.places.insert(place, (source, shape));
            }
            // For `tracked` the list of sources is its key, which has tests of its own.
            Step::Toggle(_) if self.tracker == Tracker::Whole => {}
            Step::Toggle(source) => _ = self.given.remove(source) || self.given.insert(source),
            Step::Lose(name) if self.world.project.exists(name) => self.world.project.remove(name),
            Step::Lose(_) => {}
            Step::Wait => self.world.wait(),
            Step::MoveProject => self.world.project = self.world.project.copy(),
            Step::Run { ending, only, during } => {
                let can_be_subset = self.tracker == Tracker::PerFile && !self.has_moved_place;
                self.run(
                    ending,
                    only.filter(|it| can_be_subset && self.given.contains(it)),
                    during,
                );
            }
        }
    }

    fn write_sources(&self) {
        for (source, reads) in &self.reads {
            let own = self.places.iter().filter(|(_, it)| it.0 == *source && !it.1.is_empty());
            let writes = own.map(|(place, (_, shape))| shape.replace('@', place));
            let lines = reads.iter().map(|read| read.to_string()).chain(writes);
            self.world.project.write(source, Vec::from_iter(lines).join("\n"));
        }
    }

    fn run(&mut self, ending: Ending, only: Option<Name>, during: Option<Edit>) {
        self.write_sources();
        let sources = only.map_or(Vec::from_iter(self.given.iter().copied()), |only| vec![only]);
        if only.is_none() {
            self.traces.retain(|source, _| self.given.contains(&source[..]));
        }
        let holds = |source: &Name| {
            let is_same =
                |(command, old): &(String, String)| answer(&self.world.project, command) == *old;
            self.traces.get(*source).is_some_and(|trace| trace.answers.iter().all(is_same))
        };
        let mut due = Vec::from_iter(sources.iter().copied().filter(|source| !holds(source)));
        let is_doubtful = |source: &Name| self.traces.get(*source).is_some_and(|it| it.is_doubtful);
        let mut allowed =
            [due.clone(), sources.iter().copied().filter(is_doubtful).collect()].concat();
        if self.tracker == Tracker::Whole {
            for list in [&mut due, &mut allowed].into_iter().filter(|list| !list.is_empty()) {
                list.clone_from(&sources);
            }
        }

        let ran = self.call_tracker(&sources, ending, only.is_some(), during);
        assert!(ran.keys().all(|it| allowed.contains(&&it[..])), "{ran:?} has needless work");
        let has_failed = ran.values().any(Option::is_none);
        let has_stopped =
            has_failed && (self.tracker == Tracker::Whole || matches!(ending, Ending::Panic(_)));
        assert!(
            has_stopped || due.iter().all(|it| ran.contains_key(*it)),
            "one of {due:?} is stale"
        );

        let is_lost = ending == Ending::Rollback || (has_failed && self.tracker == Tracker::Whole);
        let is_coarse = self.world.hooks.coarse_times || self.world.project.has_coarse_times();
        self.traces.retain(|source, _| !due.contains(&&source[..]) && !ran.contains_key(source));
        for (source, trace) in ran.into_iter().filter(|_| !is_lost) {
            let Some(mut trace) = trace else { continue };
            let has_input = trace.answers.iter().any(|(command, _)| command.starts_with("input"));
            trace.is_doubtful = has_input && (is_coarse || during.is_some());
            self.traces.insert(source, trace);
        }
        if only.is_none() && !is_lost && !has_failed {
            self.has_moved_place = false;
            self.check_outputs();
        }
    }

    /// Gives each source that the work ran on, with its trace if it succeeded.
    fn call_tracker(
        &mut self,
        sources: &[Name],
        ending: Ending,
        is_subset: bool,
        during: Option<Edit>,
    ) -> BTreeMap<String, Option<Trace>> {
        let files = Vec::from_iter(sources.iter().map(|name| self.world.project.path(name)));
        let cache = self.world.project.cache();
        let hooks = self.world.hooks.clone();
        let state = Mutex::new((&mut self.world, during, BTreeMap::new()));
        let work = |source: &Path, fs: &TrackedFs| {
            let name = source.file_name().unwrap().to_str().unwrap();
            let fails = matches!(ending, Ending::Error(it) | Ending::Panic(it) if it == name);
            {
                let (world, during, ran) = &mut *state.lock().unwrap();
                let trace = obey(&world.project, source, fs).unwrap();
                ran.insert(name.to_owned(), (!fails).then_some(trace));
                during.take().into_iter().for_each(|edit| world.apply(edit));
            }
            match ending {
                Ending::Panic(_) if fails => panic::resume_unwind(Box::new("the work panicked")),
                _ if fails => fail(),
                _ => Ok(()),
            }
        };
        let track = |cache: &CacheDir| {
            if is_subset {
                let tracker = PerFile::new(&cache.store("tracked")).subset(true);
                tracker.run_tracked(&files, work)?.into_values()?;
            } else {
                self.tracker.run(cache, &files, work)?;
            }
            if ending == Ending::Rollback { fail() } else { Ok(()) }
        };
        let together = matches!(ending, Ending::Commit | Ending::Rollback);
        let run =
            || hooks.apply(|| if together { cache.transaction(track) } else { track(&cache) });
        match panic::catch_unwind(AssertUnwindSafe(run)) {
            Ok(Ok(())) => {}
            Ok(Err(error)) => assert_eq!(error.to_string(), "the work failed"),
            Err(panic) => assert_eq!(panic.downcast_ref(), Some(&"the work panicked")),
        }
        state.into_inner().unwrap().2
    }

    /// The outputs are those of the traces, with no other file and no empty directory.
    fn check_outputs(&self) {
        let clean = Project::new();
        for (command, written) in self.traces.values().flat_map(|trace| &trace.answers) {
            if let Some(("write" | "output", name)) = command.split_once(' ') {
                assert_eq!(answer(&self.world.project, command), *written);
                clean.write(name, "");
            }
        }
        assert_eq!(outputs(&self.world.project), outputs(&clean));
    }
}

fn agrees_with_the_model(hooks: Hooks) {
    let trackers = prop_oneof![1 => Just(Tracker::Whole), 3 => Just(Tracker::PerFile)];
    let outcome =
        seeded(40).run(&(trackers, prop::collection::vec(steps(), 0..40)), |(tracker, history)| {
            let mut model = Model::new(tracker, hooks.clone());
            history.into_iter().for_each(|step| model.apply(step));
            model.run(Ending::Success, None, None);
            Ok(())
        });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn runs_and_outputs_agree_with_a_model_under_fine_times() {
    agrees_with_the_model(Hooks::default());
}

#[test]
fn runs_and_outputs_agree_with_a_model_under_coarse_times() {
    agrees_with_the_model(Hooks { coarse_times: true, ..Hooks::default() });
}
