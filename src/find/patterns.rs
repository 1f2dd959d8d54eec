//! A set of globs. Literal paths and `dir/**` are looked up in sorted lists and never compiled,
//! because compiling the thousands that a large graph has would delay its start.

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

use crate::platform::as_path;

pub const WILDCARDS: [char; 5] = ['*', '?', '[', '{', '\\'];

#[derive(Clone, Debug, Default)]
pub struct Patterns {
    /// The globs with no wildcard.
    paths: Vec<Vec<u8>>,
    /// The directories of the globs whose only wildcard is a final `/**`.
    trees: Vec<Vec<u8>>,
    others: Option<GlobSet>,
}

#[derive(Default)]
pub struct PatternsBuilder {
    paths: Vec<Vec<u8>>,
    trees: Vec<Vec<u8>>,
    others: Option<GlobSetBuilder>,
}

impl PatternsBuilder {
    pub fn add(&mut self, glob: &str) -> Result<(), globset::Error> {
        // A stray `}` goes to the parser, which decides whether it is an error.
        let is_literal = |glob: &&str| !glob.contains(WILDCARDS) && !glob.contains('}');
        if is_literal(&glob) {
            self.paths.push(glob.into());
        } else if let Some(dir) = glob.strip_suffix("/**").filter(is_literal) {
            self.trees.push(dir.into());
        } else {
            let mut parser = GlobBuilder::new(glob);
            parser.literal_separator(true).backslash_escape(true).empty_alternates(true);
            self.others.get_or_insert_with(GlobSetBuilder::new).add(parser.build()?);
        }
        Ok(())
    }

    pub fn build(self) -> Result<Patterns, globset::Error> {
        let PatternsBuilder { mut paths, mut trees, others } = self;
        paths.sort_unstable();
        trees.sort_unstable();
        Ok(Patterns { paths, trees, others: others.map(|set| set.build()).transpose()? })
    }
}

impl Patterns {
    pub fn is_empty(&self) -> bool {
        self.paths.is_empty() && self.trees.is_empty() && self.others.is_none()
    }

    pub fn is_match(&self, path: &[u8]) -> bool {
        let has = |sorted: &[Vec<u8>], path| sorted.binary_search_by(|it| it[..].cmp(path)).is_ok();
        let mut parents = memchr::memchr_iter(b'/', path).map(|slash| &path[..slash]);
        has(&self.paths, path)
            || (!self.trees.is_empty() && parents.any(|parent| has(&self.trees, parent)))
            || self.others.as_ref().is_some_and(|set| set.is_match(as_path(path)))
    }
}
