//! The globs of `-i` and `--depends`.
//!
//! The user's globs are relative to the working directory, and may climb out of it. The library's
//! are relative to the root or to the start of a search, so each is split into a directory and the
//! pattern below it.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};
use restamp::task::Task;
use restamp::{FileSet, Files};

use crate::console;
use crate::project::{Project, glob_from_bytes, glob_of};

#[derive(Clone)]
pub struct Inputs<'a> {
    project: &'a Project,
    includes: Vec<Glob>,
    excludes: Vec<Glob>,
}

#[derive(Clone)]
struct Glob {
    given: OsString,
    /// The absolute directory that the names before the first wildcard lead to.
    dir: PathBuf,
    pattern: String,
    /// The one path that it names, if it has no wildcard.
    path: Option<PathBuf>,
}

impl<'a> Inputs<'a> {
    pub fn new(project: &'a Project, globs: &[OsString]) -> Result<Inputs<'a>> {
        let mut inputs = Inputs { project, includes: Vec::new(), excludes: Vec::new() };
        for given in globs {
            let (list, text) = match without_negation(given) {
                Some(text) => (&mut inputs.excludes, text),
                None => (&mut inputs.includes, given.clone()),
            };
            ensure!(!text.is_empty(), "a glob is empty, as it is when a variable is not set");
            list.push(Glob::new(project, text));
        }
        Ok(inputs)
    }

    pub fn is_empty(&self) -> bool {
        self.includes.is_empty()
    }

    /// Also includes every file below the absolute `dir`.
    pub fn include_all_below(&mut self, dir: &Path) {
        let (given, pattern) = ("**".into(), "**".into());
        self.includes.push(Glob { given, dir: dir.to_owned(), pattern, path: None });
    }

    /// Also leaves out the absolute `path`, with all that is below it.
    pub fn exclude_path(&mut self, path: &Path) {
        self.excludes.push(Glob::of_path(self.project, path.into(), path.to_owned()));
    }

    /// Warns of each glob that finds nothing once `adapt` has set up its search. That is more often
    /// a slip than meant, and no edit would ever be seen.
    pub fn warn_of_unmatched(&self, adapt: impl Fn(Files) -> Files) -> Result<()> {
        for glob in &self.includes {
            let (includes, excludes) = (vec![glob.clone()], self.excludes.clone());
            let alone = Inputs { project: self.project, includes, excludes };
            if find(alone.searches().into_iter().map(&adapt))?.paths().is_empty() {
                console::warn(format_args!("the glob `{}` matches no file", glob.given.display()));
            }
        }
        Ok(())
    }

    /// Whether the library can search for these by itself. A directory's name may not be text.
    pub fn suit_a_task(&self) -> bool {
        let mut globs = self.includes.iter().chain(&self.excludes);
        globs.all(|glob| self.project.under_root(&glob.dir).to_str().is_some())
    }

    pub fn declare(&self, mut task: Task) -> Task {
        let root = &self.project.root;
        let text = |glob: &Glob| glob.below(root).unwrap_or_else(|| glob.after(&glob.dir));
        for glob in &self.includes {
            task = match &glob.path {
                // A named file needs no search, and a rule may name thousands.
                Some(path) if self.excludes.is_empty() && path.is_file() => {
                    task.input_file(self.project.under_root(path))
                }
                _ => task.input_glob(text(glob)),
            };
        }
        let excludes = self.excludes.iter().map(|glob| match glob.is_for_any_depth(self.project) {
            true => glob.pattern.clone(),
            false => text(glob),
        });
        excludes.chain(self.git_exclude()).fold(task, Task::exclude_glob)
    }

    /// One search for all the globs under the root, and one for each other directory. They find
    /// absolute paths.
    pub fn searches(&self) -> Vec<Files> {
        let Project { root, working_dir, .. } = self.project;
        let globs = || self.includes.iter().chain(&self.excludes);
        let climbs = globs().any(|it| it.dir.starts_with(root) && !it.dir.starts_with(working_dir));
        // A search enters its start even if git ignores that, so it does not start further down.
        let top = if climbs { root } else { working_dir };
        let mut searches: Vec<(&Path, Files)> = Vec::new();
        for glob in &self.includes {
            let existing = || glob.dir.ancestors().find(|dir| dir.is_dir()).unwrap_or(&glob.dir);
            let start = if glob.dir.starts_with(root) { top } else { existing() };
            let files = match searches.iter().position(|(known, _)| *known == start) {
                Some(index) => searches.remove(index).1,
                None => self.search_from(start),
            };
            searches.push((start, glob.below(start).into_iter().fold(files, Files::include)));
        }
        searches.into_iter().map(|(_, files)| files).collect()
    }

    fn search_from(&self, start: &Path) -> Files {
        let excludes = self.excludes.iter().filter_map(|glob| {
            let is_everywhere = glob.is_for_any_depth(self.project)
                || (glob.pattern.starts_with("**/") && start.starts_with(&glob.dir));
            if is_everywhere { Some(glob.pattern.clone()) } else { glob.below(start) }
        });
        excludes.chain(self.git_exclude()).fold(Files::new(start), Files::exclude)
    }

    /// Git's own files change with every commit and differ in every clone, so a wildcard leaves
    /// them out unless some glob spells `.git`.
    fn git_exclude(&self) -> Option<String> {
        let names_git = |glob: &Glob| Path::new(&glob.given).iter().any(|name| name == ".git");
        let is_needed =
            self.includes.iter().any(|glob| glob.dir == self.project.root && glob.path.is_none());
        (is_needed && !self.includes.iter().any(names_git)).then(|| ".git".into())
    }
}

pub fn find(searches: impl IntoIterator<Item = Files>) -> Result<Found> {
    Ok(Found(searches.into_iter().map(|files| files.find()).collect::<restamp::Result<_>>()?))
}

/// What several searches found. It lends its paths, since copying a large tree's takes a while.
pub struct Found(Vec<FileSet>);

impl Found {
    /// Each file once, in an order that depends on nothing else.
    pub fn paths(&self) -> Vec<&Path> {
        let mut paths = Vec::from_iter(self.0.iter().flatten());
        if self.0.len() > 1 {
            paths.sort();
            paths.dedup();
        }
        paths
    }
}

impl Glob {
    fn new(project: &Project, given: OsString) -> Glob {
        let has =
            |text: &OsStr, any: &[u8]| text.as_encoded_bytes().iter().any(|it| any.contains(it));
        let is_plain =
            |name: &Component| !matches!(name, Component::Normal(name) if has(name, br"*?[{\"));
        let text = Path::new(&given);
        let plain = PathBuf::from_iter(text.components().take_while(is_plain));
        // `pages/[id].js` means that file if there is one, as it does when make gives `$<`.
        if plain == text || (!has(&given, b"*?") && text.exists()) {
            let path = project.locate(text);
            return Glob::of_path(project, given, path);
        }
        let rest = text.strip_prefix(&plain).unwrap_or(text).as_os_str();
        let mut pattern = glob_from_bytes(rest, |character, glob| glob.push(character));
        if given.as_encoded_bytes().ends_with(b"/") {
            pattern.push('/');
        }
        Glob { dir: project.locate(&plain), pattern, path: None, given }
    }

    fn of_path(project: &Project, given: OsString, path: PathBuf) -> Glob {
        match path.parent().zip(path.file_name()) {
            // The working directory and those above it have no name below the start of a search.
            Some((dir, name)) if !project.working_dir.starts_with(&path) => {
                Glob { given, dir: dir.into(), pattern: glob_of(name.as_ref()), path: Some(path) }
            }
            _ => Glob { given, dir: path, pattern: "**".into(), path: None },
        }
    }

    /// Whether it begins with `**/`. As an exclude, it then holds for `../lib/**` too.
    fn is_for_any_depth(&self, project: &Project) -> bool {
        self.pattern.starts_with("**/") && self.dir == project.working_dir
    }

    /// The glob as seen from `start`, unless it lies outside that.
    fn below(&self, start: &Path) -> Option<String> {
        self.dir.strip_prefix(start).ok().map(|dir| self.after(dir))
    }

    fn after(&self, dir: &Path) -> String {
        match glob_of(dir) {
            dir if dir.is_empty() || dir.ends_with('/') => dir + &self.pattern,
            dir => format!("{dir}/{}", self.pattern),
        }
    }
}

/// What follows the `!` that `glob` begins with, if it does.
fn without_negation(glob: &OsStr) -> Option<OsString> {
    #[cfg(unix)]
    let rest = glob.as_encoded_bytes().strip_prefix(b"!").map(<[u8]>::to_vec);
    #[cfg(unix)]
    return rest.map(std::os::unix::ffi::OsStringExt::from_vec);
    #[cfg(windows)]
    return glob.to_string_lossy().strip_prefix('!').map(OsString::from);
}
