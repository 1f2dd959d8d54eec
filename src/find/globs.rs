//! Which paths below a directory match some include and exclude globs.

use super::glob_syntax::{alternatives, literal};
use super::patterns::{Patterns, PatternsBuilder};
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
        let [mut include, mut exclude, mut pruned] = <[PatternsBuilder; 3]>::default();
        let mut reaches = Vec::new();
        for Alternative { given, glob, is_dir_only } in expand(includes)? {
            let names = glob.split('/').filter(|name| !name.is_empty());
            let matches_all_below = is_dir_only || literal(&glob).is_some();
            if !is_dir_only {
                add(&mut include, given, &glob)?;
            }
            if matches_all_below {
                add(&mut include, given, format!("{glob}/**").trim_start_matches('/'))?;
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
                add(&mut exclude, given, &glob)?;
            }
            add(&mut pruned, given, &glob)?;
            if let Some(directory) = glob.strip_suffix("/**") {
                add(&mut pruned, given, directory)?;
            }
        }
        let build =
            |set: PatternsBuilder| set.build().map_err(|cause| Error::new(ErrorKind::Glob, cause));
        let include = (!includes.is_empty()).then(|| build(include)).transpose()?;
        Ok(Globs { include, reaches, exclude: build(exclude)?, pruned: build(pruned)? })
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

fn add(set: &mut PatternsBuilder, given: &str, glob: &str) -> Result<()> {
    set.add(glob).map_err(|cause| bad(given, cause.kind()))
}
