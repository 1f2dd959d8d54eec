//! Which paths below a directory match some include and exclude globs.

use std::path::PathBuf;

use globset::{GlobBuilder, GlobSet};

use super::glob_syntax::{alternatives, literal};
use crate::error::{Error, ErrorKind, Result};
use crate::platform;

/// Include and exclude globs. Paths given to it are relative to the start, with `/` between names.
#[derive(Clone, Debug)]
pub struct Globs {
    /// `None` matches every file.
    include: Option<Patterns>,
    reaches: Vec<Reach>,
    exclude: Patterns,
    /// The directories that hold nothing but excluded files.
    pruned: Patterns,
}

/// Where an include glob can match, so that other directories are never listed.
#[derive(Clone, Debug)]
struct Reach {
    /// The names that it begins with, up to the first that has a wildcard.
    literal: Vec<String>,
    /// How many names a match has at most.
    depth: usize,
}

impl Globs {
    pub fn new(includes: &[String], excludes: &[String]) -> Result<Globs> {
        let [mut include, mut exclude, mut pruned] = <[Vec<_>; 3]>::default();
        let mut reaches = Vec::new();
        for Alternative { given, glob, is_dir_only } in expand(includes)? {
            let names = glob.split('/').filter(|name| !name.is_empty());
            let matches_all_below = is_dir_only || literal(&glob).is_some();
            if !is_dir_only {
                include.push((given, glob.clone()));
            }
            if matches_all_below {
                include.push((given, format!("{glob}/**").trim_start_matches('/').to_owned()));
            }
            // A class may match a slash.
            let is_unbounded = matches_all_below || glob.contains("**") || glob.contains('[');
            reaches.push(Reach {
                literal: names.clone().map_while(literal).collect(),
                depth: if is_unbounded { usize::MAX } else { names.count() },
            });
        }
        for Alternative { given, glob, is_dir_only } in expand(excludes)? {
            if !is_dir_only {
                exclude.push((given, glob.clone()));
            }
            pruned.extend(glob.strip_suffix("/**").map(|dir| (given, dir.to_owned())));
            pruned.push((given, glob));
        }
        let include = (!includes.is_empty()).then(|| Patterns::new(include)).transpose()?;
        let (exclude, pruned) = (Patterns::new(exclude)?, Patterns::new(pruned)?);
        Ok(Globs { include, reaches, exclude, pruned })
    }

    /// The paths that every match is at or below. The empty one is the start.
    pub fn tops(&self) -> Vec<PathBuf> {
        let tops = self.reaches.iter().map(|reach| reach.literal.iter().collect());
        tops.chain(self.include.is_none().then(PathBuf::new)).collect()
    }

    /// Whether every file matches, provided that its directory is entered.
    pub fn matches_every_file(&self) -> bool {
        self.include.is_none() && self.exclude.is_empty()
    }

    /// Whether a walk from the start would find the file at `path`.
    pub fn matches(&self, path: &[u8]) -> bool {
        self.matches_file(path) && self.enters_parents(path)
    }

    /// Whether a walk from the start would enter the directory at `path`.
    pub fn reaches(&self, path: &[u8]) -> bool {
        self.enters(path) && self.enters_parents(path)
    }

    fn enters_parents(&self, path: &[u8]) -> bool {
        memchr::memchr_iter(b'/', path).all(|slash| self.enters(&path[..slash]))
    }

    /// Whether the file at `path` matches. The caller must know that its directory is entered.
    pub fn matches_file(&self, path: &[u8]) -> bool {
        self.include.as_ref().is_none_or(|include| include.is_match(path))
            && !self.exclude.is_match(path)
    }

    /// Whether to enter the directory at `path`. The caller must know that its parent is entered.
    pub fn enters(&self, path: &[u8]) -> bool {
        let names = || path.split(|&byte| byte == b'/');
        let reaches = |reach: &Reach| {
            names().count() < reach.depth
                && names().zip(&reach.literal).all(|(name, literal)| name == literal.as_bytes())
        };
        (self.include.is_none() || self.reaches.iter().any(reaches)) && !self.pruned.is_match(path)
    }
}

fn bad(glob: &str, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Glob, format_args!("cannot use the glob `{glob}`: {cause}"))
}

/// One of the globs that a given one stands for.
struct Alternative<'a> {
    given: &'a str,
    /// It has no `.` and no empty name, since no walked path has.
    glob: String,
    /// Whether it ended in a slash.
    is_dir_only: bool,
}

fn expand(globs: &[String]) -> Result<Vec<Alternative<'_>>> {
    let mut expanded = Vec::new();
    for given in globs {
        if given.is_empty() {
            return Err(bad(given, "it is empty"));
        }
        if given.starts_with('!') {
            let cause = "`!` does not negate: use an exclude, or `\\!` for that character";
            return Err(bad(given, cause));
        }
        for glob in alternatives(given).iter().filter(|glob| !glob.is_empty()) {
            if platform::is_absolute(glob.as_bytes()) || glob.split('/').any(|name| name == "..") {
                let cause = "it must be relative to the start directory, and stay below it";
                return Err(bad(given, cause));
            }
            let names = Vec::from_iter(glob.split('/').filter(|name| !matches!(*name, "" | ".")));
            let is_dir_only = glob.ends_with('/');
            expanded.push(Alternative { given, glob: names.join("/"), is_dir_only });
        }
    }
    Ok(expanded)
}

/// A set of globs. Literal paths and `dir/**` are looked up in sorted lists and never compiled,
/// because compiling the thousands that a large graph has would delay its start.
#[derive(Clone, Debug, Default)]
struct Patterns {
    /// The globs with no wildcard.
    paths: Vec<Vec<u8>>,
    /// The directories of the globs whose only wildcard is a final `/**`.
    trees: Vec<Vec<u8>>,
    others: Option<GlobSet>,
}

impl Patterns {
    /// Each of `globs` comes after the one that was given for it, which an error names.
    fn new(globs: Vec<(&str, String)>) -> Result<Patterns> {
        // A stray `}` goes to the parser, which decides whether it is an error.
        let is_literal = |glob: &&str| !glob.contains(['*', '?', '[', '{', '}', '\\']);
        let (mut paths, mut trees, mut others) = (Vec::new(), Vec::new(), None);
        for (given, glob) in globs {
            if is_literal(&&glob[..]) {
                paths.push(glob.into_bytes());
            } else if let Some(dir) = glob.strip_suffix("/**").filter(is_literal) {
                trees.push(dir.into());
            } else {
                let mut parser = GlobBuilder::new(&glob);
                parser.literal_separator(true).backslash_escape(true).empty_alternates(true);
                let glob = parser.build().map_err(|cause| bad(given, cause.kind()))?;
                others.get_or_insert_with(GlobSet::builder).add(glob);
            }
        }
        paths.sort_unstable();
        trees.sort_unstable();
        let others = others.map(|set| set.build()).transpose();
        let others = others.map_err(|cause| Error::new(ErrorKind::Glob, cause))?;
        Ok(Patterns { paths, trees, others })
    }

    fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.trees.is_empty() && self.others.is_none()
    }

    fn is_match(&self, path: &[u8]) -> bool {
        let has = |sorted: &[Vec<u8>], path| sorted.binary_search_by(|it| it[..].cmp(path)).is_ok();
        let mut parents = memchr::memchr_iter(b'/', path).map(|slash| &path[..slash]);
        has(&self.paths, path)
            || (!self.trees.is_empty() && parents.any(|parent| has(&self.trees, parent)))
            || self.others.as_ref().is_some_and(|set| set.is_match(platform::as_path(path)))
    }
}
