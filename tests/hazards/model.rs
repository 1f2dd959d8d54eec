//! Random histories of edits and runs, checked both ways against a model.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use restamp::{CacheDir, ChangeReport, Hooks, Style};

use crate::common::{ALL_STYLES, fail};
use crate::support::{Tracker, next_tick, on_step, seeded};
use crate::world::{Duty, Edit, LISTABLE, Name, View, World, edits};

#[derive(Clone, Debug)]
enum Step {
    Edit(Edit),
    List(Vec<Name>),
    Wait,
    MoveProject,
    /// Switches between spelling the files through the root and through a symlink to it.
    Respell,
    Run {
        ending: Ending,
        in_transaction: bool,
        during: Option<Edit>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Success,
    Error,
    Panic,
    /// The tracker succeeds, and a transaction around it fails.
    Rollback,
    /// The work succeeds, and the system call with this number fails, if there are so many.
    Fault(usize),
}

fn steps() -> impl Strategy<Value = Step> {
    let failure = select(&[Ending::Error, Ending::Panic, Ending::Rollback][..]);
    let ending = prop_oneof![2 => Just(Ending::Success), 1 => failure, 1 => (0..40usize).prop_map(Ending::Fault)];
    let run = (ending, prop::bool::weighted(0.3), prop::option::weighted(0.3, edits()));
    prop_oneof![
        20 => edits().prop_map(Step::Edit),
        3 => subsequence(LISTABLE, 0..=LISTABLE.len()).prop_map(Step::List),
        5 => Just(Step::Wait),
        1 => Just(Step::MoveProject),
        2 => Just(Step::Respell),
        20 => run.prop_map(|(ending, in_transaction, during)| {
            Step::Run { ending, in_transaction, during }
        }),
    ]
}

struct Model {
    tracker: Tracker,
    style: Style,
    list: Vec<Name>,
    /// What the last successful run saw.
    known: BTreeMap<Name, View>,
    /// What is owed whatever the files hold: after a failure, or an edit during the work.
    owed: BTreeMap<Name, Duty>,
    has_finished: bool,
    spells_through_symlink: bool,
}

impl Model {
    fn views(&self, world: &World) -> BTreeMap<Name, View> {
        self.list.iter().map(|&name| (name, world.view(name))).collect()
    }

    fn run(&mut self, world: &mut World, ending: Ending, together: bool, during: Option<Edit>) {
        let before = self.views(world);
        let (report, has_succeeded) = self.call_tracker(world, ending, together, during);
        if report.is_none() && !has_succeeded && matches!(ending, Ending::Fault(_)) {
            return;
        }
        let modified = self.check(world, &before, report.as_ref());
        let Some(report) = report else { return };

        let after = self.views(world);
        let works_on_change = report.has_changes() || self.tracker == Tracker::FileFunction;
        self.owed.clear();
        if works_on_change && self.tracker != Tracker::DiffOutputs {
            for (&name, old) in &before {
                let by_stat = match () {
                    _ if self.style == Style::Exists => Duty::MustNot,
                    _ if !old.is_disturbed(&after[name]) => Duty::MustNot,
                    _ if world.hooks.coarse_times => Duty::May,
                    _ => Duty::Must,
                };
                self.owed.insert(name, old.duty(&after[name], self.style).max(by_stat));
            }
            self.owed.retain(|_, duty| *duty != Duty::MustNot);
        }
        self.has_finished = has_succeeded;
        if matches!(ending, Ending::Fault(_)) && works_on_change && has_succeeded {
            // If the check after the work fails, every file counts as written meanwhile.
            before.keys().for_each(|name| _ = self.owed.entry(name).or_insert(Duty::May));
        }
        if self.has_finished {
            self.known = if self.tracker == Tracker::DiffOutputs { after } else { before };
        } else {
            self.owed.extend(modified.into_iter().map(|name| (name, Duty::Must)));
        }
    }

    fn call_tracker(
        &self,
        world: &mut World,
        ending: Ending,
        together: bool,
        during: Option<Edit>,
    ) -> (Option<ChangeReport>, bool) {
        let alias = world.project.outside("alias");
        world.project.link(&alias, "project");
        let root = if self.spells_through_symlink { &alias } else { world.project.root() };
        let files: Vec<_> = self.list.iter().map(|name| root.join(name)).collect();
        let (cache, hooks, mut seen) = (world.project.cache(), world.hooks.clone(), None);
        let calls = AtomicUsize::new(0);
        let fault =
            on_step(move |_, _| match ending == Ending::Fault(calls.fetch_add(1, SeqCst)) {
                true => Err(io::ErrorKind::StorageFull.into()),
                false => Ok(()),
            });
        let hooks = Hooks { on_step: fault.on_step, ..hooks };
        let work = |report: &ChangeReport| {
            seen = Some(report.clone());
            if let Some(edit) = during {
                next_tick(&world.project);
                world.apply(edit);
            }
            match ending {
                Ending::Error => fail(),
                Ending::Panic => panic::resume_unwind(Box::new("the work panicked")),
                _ => Ok(()),
            }
        };
        let track = |cache: &CacheDir| -> io::Result<()> {
            self.tracker.run(&cache.store("files"), self.style, &files, work)?;
            if ending == Ending::Rollback { fail() } else { Ok(()) }
        };
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| {
            let together = together || ending == Ending::Rollback;
            hooks.apply(|| if together { cache.transaction(track) } else { track(&cache) })
        }));
        let has_succeeded = matches!(outcome, Ok(Ok(())));
        match outcome {
            Ok(Ok(())) if matches!(ending, Ending::Fault(_)) => {}
            Ok(Err(error)) if matches!(ending, Ending::Fault(_)) => {
                assert_eq!(error.kind(), io::ErrorKind::StorageFull);
            }
            Ok(Ok(())) => assert!(ending == Ending::Success || seen.is_none()),
            Ok(Err(error)) => assert_eq!(error.to_string(), "the work failed"),
            Err(panic) => assert_eq!(panic.downcast_ref(), Some(&"the work panicked")),
        }
        (seen, has_succeeded)
    }

    /// Gives the files that were reported as modified.
    fn check(
        &self,
        world: &World,
        now: &BTreeMap<Name, View>,
        report: Option<&ChangeReport>,
    ) -> BTreeSet<Name> {
        let set = |paths: Option<restamp::Paths>| -> BTreeSet<Name> {
            let names = world.project.names(paths.into_iter().flatten());
            let listable = |name: String| {
                let name = name.rsplit("/alias/").next();
                *LISTABLE.iter().find(|known| Some(**known) == name).unwrap()
            };
            names.into_iter().map(listable).collect()
        };
        let modified = set(report.map(ChangeReport::modified));
        for (name, view) in now {
            let duty = self.known.get(name).map_or(Duty::Must, |old| old.duty(view, self.style));
            match duty.max(self.owed.get(name).copied().unwrap_or(Duty::MustNot)) {
                Duty::Must => assert!(modified.contains(name), "{name} is stale"),
                Duty::MustNot => assert!(!modified.contains(name), "{name} is needless"),
                Duty::May => {}
            }
        }
        let added = now.keys().filter(|name| !self.known.contains_key(*name));
        assert_eq!(set(report.map(ChangeReport::added)), added.copied().collect());
        let removed = self.known.keys().chain(self.owed.keys()).copied();
        let removed = removed.filter(|name| !now.contains_key(name)).collect();
        assert_eq!(set(report.map(ChangeReport::removed)), removed);
        if self.tracker == Tracker::FileFunction {
            assert_eq!(report.is_some(), !self.has_finished || !modified.is_empty());
        }
        modified
    }
}

fn agrees_with_the_model(hooks: Hooks) {
    let history = prop::collection::vec(steps(), 0..40);
    let cases = (select(&Tracker::ALL[..]), select(&ALL_STYLES[..]), history);
    let outcome = seeded(150).run(&cases, |(tracker, style, history)| {
        let mut world = World::new(hooks.clone());
        let (list, known, owed) = (LISTABLE.to_vec(), BTreeMap::new(), BTreeMap::new());
        let mut model = Model {
            tracker,
            style,
            list,
            known,
            owed,
            has_finished: false,
            spells_through_symlink: false,
        };
        for step in history {
            match step {
                Step::Edit(edit) => world.apply(edit),
                Step::List(list) => model.list = list,
                Step::Wait => world.wait(),
                Step::MoveProject => world.project = world.project.copy(),
                Step::Respell => model.spells_through_symlink ^= true,
                Step::Run { ending, in_transaction, during } => {
                    model.run(&mut world, ending, in_transaction, during);
                }
            }
        }
        model.run(&mut world, Ending::Success, false, None);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn reports_agree_with_a_model_under_fine_times() {
    agrees_with_the_model(Hooks::default());
}

#[test]
fn reports_agree_with_a_model_under_coarse_times() {
    agrees_with_the_model(Hooks { coarse_times: true, ..Hooks::default() });
}
