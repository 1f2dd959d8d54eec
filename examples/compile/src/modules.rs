//! All the sources as modules: where an import leads, and what a name means there.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use oxc::allocator::Allocator;
use serde::Serialize;

use crate::compiler::parse;
use crate::exports::{Exports, Origin};
use crate::layout::Layout;

/// A module's exports are read when first asked for, so a run parses only what it reaches.
pub struct Modules<'a> {
    pub layout: &'a Layout,
    exports: HashMap<&'a Path, OnceLock<Exports>>,
}

pub enum Target<'a> {
    External,
    /// With the specifier that leads to its product.
    Source(&'a Path, String),
    Missing,
}

/// What a name is to a module's importers.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Meaning {
    is_declared: bool,
    is_value: bool,
    is_type: bool,
    /// It may come from a module that is external, missing or broken.
    is_unknown: bool,
}

impl Meaning {
    pub fn is_exported(self) -> bool {
        self.is_declared || self.is_unknown
    }

    pub fn is_only_a_type(self) -> bool {
        self.is_type && !self.is_value
    }
}

/// All that an importer can learn from a module. The empty name stands for every unlisted one.
pub type Interface = BTreeMap<String, Meaning>;

impl<'a> Modules<'a> {
    pub fn new(layout: &'a Layout, sources: impl IntoIterator<Item = &'a Path>) -> Modules<'a> {
        let exports = sources.into_iter().map(|source| (source, OnceLock::new())).collect();
        Modules { layout, exports }
    }

    /// Takes the exports of a source that is being parsed anyway.
    pub fn learn(&self, source: &Path, exports: impl FnOnce() -> Exports) -> &Exports {
        self.exports[source].get_or_init(exports)
    }

    fn exports(&self, source: &Path) -> &Exports {
        self.learn(source, || {
            let (allocator, mut text) = (Allocator::default(), String::new());
            Exports::of(parse(&allocator, source, &mut text).ok().as_ref(), source)
        })
    }

    /// Where an import in `source` leads. Adds the files that were tried in vain to `not_found`.
    pub fn resolve(
        &self,
        source: &Path,
        specifier: &str,
        not_found: &mut Vec<PathBuf>,
    ) -> Target<'a> {
        if !matches!(specifier.split('/').next(), Some("." | "..")) {
            return Target::External;
        }
        let is_directory = matches!(specifier.rsplit('/').next(), Some("" | "." | ".."));
        let stem = specifier.strip_suffix(".js").or(specifier.strip_suffix(".ts"));
        let index = format!("{}/index", specifier.trim_end_matches('/'));
        let stems = [stem, Some(specifier).filter(|_| !is_directory), Some(&index)];
        for stem in stems.into_iter().flatten() {
            for extension in ["ts", "d.ts"] {
                let Some(file) = self.beside(source, &format!("{stem}.{extension}")) else {
                    continue;
                };
                match self.exports.get_key_value(file.as_path()) {
                    Some((found, _)) => return Target::Source(found, url_of_product(stem)),
                    None => not_found.push(file),
                }
            }
        }
        Target::Missing
    }

    /// `None` if the way leaves the sources' directory, or no file can have such a name.
    fn beside(&self, source: &Path, relative: &str) -> Option<PathBuf> {
        const LONGEST_NAME: usize = 255;
        let mut file = source.parent()?.to_owned();
        for name in relative.split('/') {
            match name {
                "" | "." => {}
                ".." if file == self.layout.src => return None,
                ".." => _ = file.pop(),
                _ if name.len() > LONGEST_NAME || name.contains('\0') => return None,
                _ => file.push(name),
            }
        }
        Some(file)
    }

    fn source_of(&self, source: &Path, specifier: &str) -> Option<&'a Path> {
        match self.resolve(source, specifier, &mut Vec::new()) {
            Target::Source(found, _) => Some(found),
            _ => None,
        }
    }

    /// The union of all that `name` leads to through re-exports. It depends on no order, so in a
    /// cycle too it follows from the meanings in the modules that `module` names directly.
    pub fn meaning(&self, module: &Path, name: &str) -> Meaning {
        let (mut meaning, mut seen) = (Meaning::default(), HashSet::new());
        let mut waiting = vec![(module, name, false)];
        while let Some(step @ (module, name, only_types)) = waiting.pop() {
            if !seen.insert(step) {
                continue;
            }
            let exports = self.exports(module);
            let (origins, mut onward) = (exports.names.get(name), Vec::new());
            meaning.is_declared |= origins.is_some();
            meaning.is_unknown |= exports.is_open;
            for origin in origins.into_iter().flatten() {
                match origin {
                    Origin::Imported { from, name } => {
                        meaning.is_type |= only_types || from.only_types;
                        onward.push((from, &name[..]));
                    }
                    Origin::Value if !only_types => meaning.is_value = true,
                    _ => meaning.is_type = true,
                }
            }
            if origins.is_none() && name != "default" {
                onward.extend(exports.stars.iter().map(|star| (star, name)));
            }
            for (request, name) in onward {
                match self.source_of(module, &request.specifier) {
                    Some(next) => waiting.push((next, name, only_types || request.only_types)),
                    None => meaning.is_unknown = true,
                }
            }
        }
        meaning
    }

    pub fn interface(&self, module: &Path) -> Interface {
        let mut names = BTreeSet::from(["", "default"]);
        let (mut seen, mut waiting) = (HashSet::from([module]), vec![module]);
        while let Some(module) = waiting.pop() {
            let exports = self.exports(module);
            names.extend(exports.names.keys().map(String::as_str));
            let stars =
                exports.stars.iter().filter_map(|star| self.source_of(module, &star.specifier));
            waiting.extend(stars.filter(|star| seen.insert(star)));
        }
        names.into_iter().map(|name| (name.to_owned(), self.meaning(module, name))).collect()
    }
}

/// Node takes a specifier for a URL.
fn url_of_product(stem: &str) -> String {
    stem.replace('%', "%25").replace('#', "%23").replace('?', "%3F") + ".js"
}
