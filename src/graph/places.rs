//! Who writes where, and whether every reader comes after the writer.

use std::collections::HashMap;

use super::edges::Edges;
use crate::error::{Error, ErrorKind, Result};
use crate::files::{Globs, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::Keys;
use crate::stamp::walk::prefix_of;
use crate::task::{Overlap, Site, Spec, tree};

pub struct Places {
    /// Every output and area, sorted.
    written: Keys,
    writers: Vec<usize>,
    /// For each task, the others whose outputs its inputs may take in.
    pub sources: HashMap<usize, Vec<usize>>,
    /// For a writer, each of its places with a task that does not come after it, and whose globs
    /// could match a file there.
    doubts: HashMap<usize, Vec<(usize, usize)>>,
}

/// One task's inputs reaching into another's output.
struct Reading {
    reader: usize,
    place: usize,
    overlap: Overlap,
}

impl Places {
    pub fn new(site: &Site, specs: &[Spec], edges: &Edges) -> Result<Places> {
        let mut all = Vec::with_capacity(specs.len());
        for (task, spec) in specs.iter().enumerate() {
            all.extend(spec.outputs.iter().chain(spec.areas.iter()).map(|key| (key, task)));
        }
        all.sort_unstable();
        all.dedup();
        let mut places = Places {
            written: all.iter().map(|(key, _)| key).collect(),
            writers: all.iter().map(|(_, task)| *task).collect(),
            sources: HashMap::new(),
            doubts: HashMap::new(),
        };
        places.check_writers(specs)?;
        places.check_readers(specs, edges)?;
        let mut doubted = Vec::from_iter(places.doubts.keys());
        doubted.sort_unstable();
        doubted
            .into_iter()
            .try_for_each(|&writer| places.check_files(site, specs, edges, writer))?;
        Ok(places)
    }

    fn check_writers(&self, specs: &[Spec]) -> Result<()> {
        for (inner, key) in self.written.iter().enumerate() {
            let same = inner.checked_sub(1).filter(|&before| self.written.get(before) == key);
            let is_other = |outer: &usize| self.writers[*outer] != self.writers[inner];
            let mut around = tree::parents(key).filter_map(|parent| self.written.find(parent));
            if let Some(outer) = same.or_else(|| around.find(is_other)) {
                let [first, second] = [outer, inner].map(|place| specs[self.writers[place]].id());
                let outer = platform::as_path(self.written.get(outer)).display();
                let cause =
                    format_args!("the task `{first}` writes {outer}, and they would overlap");
                let action = format!("let the task `{second}` write");
                return Err(Error::at(ErrorKind::Graph, &action, platform::as_path(key), cause));
            }
        }
        Ok(())
    }

    fn check_readers(&mut self, specs: &[Spec], edges: &Edges) -> Result<()> {
        let readings: Vec<_> = specs
            .iter()
            .enumerate()
            .flat_map(|(reader, spec)| self.readings(reader, spec))
            .collect();
        let pair = |reading: &Reading| (self.writers[reading.place], reading.reader);
        let unordered = edges.unordered(readings.iter().map(pair).collect());
        for Reading { reader, place, overlap } in readings {
            let writer = self.writers[place];
            if !unordered.contains(&(writer, reader)) {
                self.sources.entry(reader).or_default().push(writer);
            } else if overlap == Overlap::Certain {
                return Err(hidden_dependency(
                    specs,
                    edges,
                    reader,
                    writer,
                    self.written.get(place),
                ));
            } else {
                self.doubts.entry(writer).or_default().push((place, reader));
            }
        }
        Ok(())
    }

    fn readings(&self, reader: usize, spec: &Spec) -> Vec<Reading> {
        let mut near = Vec::new();
        for start in spec.inputs.places() {
            near.extend(tree::holder(&self.written, start));
            near.extend(tree::below(&self.written, start));
        }
        near.sort_unstable();
        near.dedup();
        (near.into_iter().filter(|&place| self.writers[place] != reader))
            .map(|place| Reading {
                reader,
                place,
                overlap: spec.inputs.overlap(self.written.get(place)),
            })
            .filter(|reading| reading.overlap != Overlap::None)
            .collect()
    }

    /// Settles by the files that are there now what the globs alone could not tell. A plan does so
    /// first, and a run again whenever `writer` has written.
    pub fn check_files(
        &self,
        site: &Site,
        specs: &[Spec],
        edges: &Edges,
        writer: usize,
    ) -> Result<()> {
        let mut listed = HashMap::new();
        for &(place, reader) in self.doubts.get(&writer).into_iter().flatten() {
            let files = match listed.get(&place) {
                Some(files) => files,
                None => listed.entry(place).or_insert(files_below(site, self.written.get(place))?),
            };
            if let Some(file) = files.iter().find(|file| specs[reader].inputs.takes(file)) {
                return Err(hidden_dependency(specs, edges, reader, writer, file));
            }
        }
        Ok(())
    }

    /// The task in whose output or area `key` lies.
    pub fn writer_of(&self, key: &[u8]) -> Option<usize> {
        tree::holder(&self.written, key).map(|place| self.writers[place])
    }
}

fn files_below(site: &Site, dir: &[u8]) -> Result<Keys> {
    if !platform::lstat(&site.path_of(dir)).is_ok_and(|stat| stat.kind == FileKind::Dir) {
        return Ok(Keys::default());
    }
    let globs = &Globs::new(&[], &[])?;
    Walker { globs, base: site.base(), obeys_gitignore: false, known: None }.walk(prefix_of(dir))
}

fn hidden_dependency(
    specs: &[Spec],
    edges: &Edges,
    reader: usize,
    writer: usize,
    key: &[u8],
) -> Error {
    let is_downstream = edges.unordered(vec![(reader, writer)]).is_empty();
    let (reader, writer) = (specs[reader].id(), specs[writer].id());
    let cause = match is_downstream {
        true => format!("the task `{writer}` writes it, and runs after `{reader}`"),
        false => {
            format!("the task `{writer}` writes it, and `{reader}` does not depend on that task")
        }
    };
    Error::at(
        ErrorKind::Graph,
        &format!("let the task `{reader}` read"),
        platform::as_path(key),
        cause,
    )
}
