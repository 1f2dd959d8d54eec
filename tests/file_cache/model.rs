//! Random histories, in which every answer must be the one that the work would give now.

use std::collections::HashSet;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{fs, io};

use proptest::prelude::*;
use restamp::{Hooks, Lookup, TrackedFs};

use crate::common::Project;
use crate::hazards::{on_step, seeded};
use crate::support::Cache;

const FILES: [&str; 3] = ["a", "b", "d/c"];
/// All have one size, so that only the stat's times or the hash tell them apart.
const TEXTS: [&str; 4] = ["one", "two", "ONE", "TWO"];
const HANDLES: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Edit {
    File(usize, usize),
    Config(Option<usize>),
}

#[derive(Clone, Copy, Debug)]
struct Request {
    handle: usize,
    file: usize,
    key: u8,
}

#[derive(Clone, Debug)]
enum Step {
    Edit(Edit),
    /// The edit comes after the lookup, and before the work reads or after that.
    Lint(Request, Option<(Edit, bool)>),
    /// The work reads this text, saved after the lookup. Then the save is undone.
    LintAndUndo(Request, usize),
    LintAll(Request),
    LintBuffer(Request, usize),
    Format(Request, bool),
    Reopen(usize),
    /// The handle's process dies at this step of its last save: no later step reaches the disk.
    Kill(usize, usize),
    Damage(usize, bool),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let (file, text) = (0..FILES.len(), 0..TEXTS.len());
    let edit = prop_oneof![
        3 => (file.clone(), text.clone()).prop_map(|(file, text)| Edit::File(file, text)),
        1 => prop::option::of(0..2usize).prop_map(Edit::Config),
    ];
    let request =
        (0..HANDLES, file, 0..2u8).prop_map(|(handle, file, key)| Request { handle, file, key });
    let during = prop::option::weighted(0.3, (edit.clone(), any::<bool>()));
    let step = prop_oneof![
        6 => edit.prop_map(Step::Edit),
        8 => (request.clone(), during).prop_map(|(request, edit)| Step::Lint(request, edit)),
        2 => (request.clone(), text.clone()).prop_map(|(it, text)| Step::LintAndUndo(it, text)),
        3 => request.clone().prop_map(Step::LintAll),
        2 => (request.clone(), text).prop_map(|(request, text)| Step::LintBuffer(request, text)),
        3 => (request, any::<bool>()).prop_map(|(request, way)| Step::Format(request, way)),
        3 => (0..HANDLES).prop_map(Step::Reopen),
        1 => (0..HANDLES, 0..8usize).prop_map(|(handle, step)| Step::Kill(handle, step)),
        1 => (any::<usize>(), any::<bool>()).prop_map(|(at, cuts)| Step::Damage(at, cuts)),
    ];
    prop::collection::vec(step, 10..50)
}

struct World {
    project: Project,
    handles: [Cache; HANDLES],
    /// For each handle, the values that it must find without work.
    known: [HashSet<String>; HANDLES],
}

impl World {
    fn edit(&self, edit: Edit) {
        match edit {
            Edit::File(file, text) => drop(self.project.write(FILES[file], TEXTS[text])),
            Edit::Config(Some(text)) => drop(self.project.write("config", TEXTS[text])),
            Edit::Config(None) => drop(fs::remove_file(self.project.path("config"))),
        }
    }

    /// The work. Its value spells all that it depends on.
    fn value(&self, label: &str, text: &str, fs: Option<&TrackedFs>) -> String {
        let config = self.project.path("config");
        let config =
            fs.map_or_else(|| fs::read_to_string(&config), |it| it.read_to_string(&config));
        format!("{label} {text} {:?}", config.ok())
    }

    /// Checks a lookup of the content `text`. On a miss `work` runs, and gives what it read.
    fn check(
        &mut self,
        request: Request,
        text: &str,
        lookup: Lookup<String>,
        work: impl FnOnce(&World, &TrackedFs) -> io::Result<String>,
    ) {
        let label = format!("{} {}", FILES[request.file], request.key);
        let expected = self.value(&label, text, None);
        match lookup {
            Lookup::Hit(value) => assert_eq!(value, expected, "a stale hit"),
            Lookup::Miss(miss) => {
                assert!(!self.known[request.handle].contains(&expected), "needless: {expected}");
                let text = work(self, miss.fs()).unwrap();
                let value = self.value(&label, &text, Some(miss.fs()));
                miss.insert(&value);
            }
        }
    }

    /// Notes that the handle has the result for the file as it is now. Two keys, a formatter, four
    /// texts and three configs can outgrow a path's 16 results, so few are expected.
    fn remember(&mut self, request: Request, text: &str) {
        let value = self.value(&format!("{} {}", FILES[request.file], request.key), text, None);
        if self.known.iter().any(|known| known.len() >= 6) {
            self.known = Default::default();
        }
        self.known[request.handle].insert(value);
    }

    fn lint(&mut self, request: Request, lookup: Lookup<String>, during: Option<(Edit, bool)>) {
        let name = FILES[request.file];
        let (text, ran) = (self.project.read(name), matches!(lookup, Lookup::Miss(_)));
        self.check(request, &text, lookup, |world, _| {
            during.into_iter().filter(|it| it.1).for_each(|it| world.edit(it.0));
            let text = world.project.read(name);
            during.into_iter().filter(|it| !it.1).for_each(|it| world.edit(it.0));
            Ok(text)
        });
        match during {
            None if ran => self.remember(request, &text),
            // What is stored now may push out another result.
            Some(_) => self.known = Default::default(),
            None => {}
        }
    }

    fn take(&mut self, step: Step) {
        let get = |world: &World, Request { handle, file, key }| {
            world.handles[handle].get(world.project.path(FILES[file]), key)
        };
        match step {
            Step::Edit(edit) => self.edit(edit),
            Step::Lint(request, during) => self.lint(request, get(self, request), during),
            Step::LintAndUndo(request, text) => {
                let before = self.project.read(FILES[request.file]);
                self.take(Step::Lint(request, Some((Edit::File(request.file, text), true))));
                self.project.write(FILES[request.file], before);
                self.take(Step::Lint(request, None));
            }
            Step::LintAll(request) => {
                let files = FILES.map(|name| (self.project.path(name), request.key));
                for (lookup, file) in
                    self.handles[request.handle].get_all(files).into_iter().zip(0..)
                {
                    self.lint(Request { file, ..request }, lookup, None);
                }
            }
            Step::LintBuffer(request @ Request { handle, file, key }, text) => {
                let (path, text) = (self.project.path(FILES[file]), TEXTS[text]);
                let lookup = self.handles[handle].get_with_contents(path, text.as_bytes(), key);
                let ran = matches!(lookup, Lookup::Miss(_));
                self.check(request, text, lookup, |_, _| Ok(text.into()));
                ran.then(|| self.remember(request, text));
            }
            Step::Format(request, by_program) => {
                let request = Request { key: 2, ..request };
                let file = self.project.path(FILES[request.file]);
                let (text, lookup) = (self.project.read(&file), get(self, request));
                let (formatted, ran) = (text.to_uppercase(), matches!(lookup, Lookup::Miss(_)));
                self.check(request, &text, lookup, |_, fs| {
                    match by_program {
                        true => fs::write(fs.output(&file)?, &formatted)?,
                        false => fs.write(&file, &formatted)?,
                    }
                    Ok(formatted.clone())
                });
                assert_eq!(self.project.read(&file), formatted);
                ran.then(|| self.remember(request, &formatted));
            }
            Step::Reopen(handle) => {
                self.handles[handle] = self.project.file_cache();
                let saved = self.known[handle].clone();
                self.known.iter_mut().for_each(|known| known.extend(saved.clone()));
            }
            Step::Kill(handle, last) => {
                let taken = AtomicUsize::new(0);
                let dying = on_step(move |_, _| match taken.fetch_add(1, Relaxed) >= last {
                    true => Err(io::Error::other("killed")),
                    false => Ok(()),
                });
                dying.apply(|| self.handles[handle] = self.project.file_cache());
                self.known[handle].clear();
            }
            Step::Damage(at, cuts) => {
                let mut bytes = fs::read(self.project.log()).unwrap();
                match at.checked_rem(bytes.len()) {
                    Some(at) if cuts => bytes.truncate(at),
                    Some(at) => bytes[at] ^= 1,
                    None => {}
                }
                // A handle that has read the damaged part would go on adding behind it.
                self.handles.iter().for_each(|handle| handle.save().unwrap());
                fs::write(self.project.log(), bytes).unwrap();
                self.handles = [(); HANDLES].map(|()| self.project.file_cache());
                self.known = Default::default();
            }
        }
    }
}

fn holds(hooks: Hooks) {
    let outcome = seeded(60).run(&steps(), |steps| {
        hooks.clone().apply(|| {
            let project = Project::with(&FILES.map(|name| (name, TEXTS[0])));
            project.write("first", "");
            project.lint("first");
            let handles = [(); HANDLES].map(|()| project.file_cache());
            let mut world = World { project, handles, known: Default::default() };
            steps.into_iter().for_each(|step| world.take(step));
            drop(world.handles);
        });
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

#[test]
fn every_answer_is_the_works_own_and_none_is_needless() {
    holds(Hooks::default());
}

#[test]
fn that_holds_where_times_are_coarse() {
    holds(Hooks { coarse_times: true, no_ctime: true, ..Hooks::default() });
}
