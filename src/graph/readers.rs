//! Whether every task that reads what another writes comes after it.

use std::collections::HashMap;

use super::Plan;
use super::aliases::{Aliases, moved};
use super::edges::Edges;
use super::places::{Place, Places};
use crate::error::{Error, ErrorKind, Result};
use crate::find::{Globs, Walker};
use crate::platform::{self, FileKind};
use crate::stamp::walk::prefix_of;
use crate::stamp::{ByteList, Snapshot};
use crate::task::{Overlap, Site, Spec, tree};

#[derive(Default)]
pub struct Readers {
    /// For each task, those before it whose outputs its inputs may take in.
    sources: HashMap<usize, Vec<usize>>,
    /// For each task, the readings that do not come after it, and that only its files can settle.
    doubts: HashMap<usize, Vec<Reading>>,
    /// The outputs that are read by way of a link, as their readers spell them.
    #[cfg_attr(not(feature = "watch"), expect(dead_code))]
    aliases: ByteList,
}

/// One task's inputs reaching into another's output or area.
struct Reading {
    reader: usize,
    writer: usize,
    is_area: bool,
    /// The part that they share, as the writer spells it and as the reader does.
    written: Vec<u8>,
    read: Vec<u8>,
}

impl Readers {
    pub fn new<'a>(
        site: &Site,
        specs: &'a [Spec],
        edges: &Edges,
        places: &Places,
        aliases: &mut Aliases<'a>,
    ) -> Result<Readers> {
        let mut readings = Vec::new();
        for (reader, spec) in specs.iter().enumerate() {
            let named = spec.inputs.named().map(|key| (key, false));
            for (start, is_dir) in named.chain(spec.inputs.searched().map(|key| (key, true))) {
                let real = if is_dir { aliases.of_dir(start) } else { aliases.of_file(start) };
                for real in [start].into_iter().chain(real.as_deref()) {
                    readings.extend(Reading::all(places, reader, start, real));
                }
            }
        }
        readings.retain(|it| specs[it.reader].inputs.overlap(&it.read) != Overlap::None);
        let unordered = edges.unordered(readings.iter().map(|it| (it.writer, it.reader)).collect());
        let aliases = readings.iter().filter(|it| !it.is_area && it.read != it.written);
        let aliases = tree::sorted(aliases.map(|it| &it.read));
        let mut readers = Readers { aliases, ..Readers::default() };
        for reading in readings {
            if !unordered.contains(&(reading.writer, reading.reader)) {
                readers.sources.entry(reading.reader).or_default().push(reading.writer);
            } else if reading.is_certain(site, specs, places) {
                return Err(reading.refusal(specs, edges, &reading.read));
            } else {
                readers.doubts.entry(reading.writer).or_default().push(reading);
            }
        }
        let mut doubted = Vec::from_iter(readers.doubts.keys().copied());
        doubted.sort_unstable();
        for writer in doubted {
            let files = files_of(site, &specs[writer])?;
            readers.settle(specs, edges, writer, files.iter())?;
        }
        Ok(readers)
    }

    pub fn sources_of(&self, task: usize) -> impl Iterator<Item = usize> {
        self.sources.get(&task).into_iter().flatten().copied()
    }

    #[cfg(feature = "watch")]
    pub fn is_alias_of_output(&self, key: &[u8]) -> bool {
        tree::holder(&self.aliases, key).is_some()
    }

    /// Refuses a file of `writer` that a task reads without coming after it.
    fn settle<'k>(
        &self,
        specs: &[Spec],
        edges: &Edges,
        writer: usize,
        files: impl Iterator<Item = &'k [u8]> + Clone,
    ) -> Result<()> {
        for reading in self.doubts.get(&writer).into_iter().flatten() {
            let shared = files.clone().filter(|file| tree::is_within(file, &reading.written));
            let mut read = shared.map(|file| moved(file, &reading.written, &reading.read));
            if let Some(file) = read.find(|file| specs[reading.reader].inputs.takes(file)) {
                return Err(reading.refusal(specs, edges, &file));
            }
        }
        Ok(())
    }
}

impl Plan<'_> {
    /// Settles by the outputs that `writer` has just given what could not be told before.
    pub(super) fn check_outputs(&self, writer: usize, outputs: &Snapshot) -> Result<()> {
        if !self.readers.doubts.contains_key(&writer) {
            return Ok(());
        }
        let all = tree::Flat::of(outputs).0;
        let files = all.iter().filter(|(_, stamp)| stamp.stat.kind != FileKind::Dir);
        self.readers.settle(&self.specs, &self.edges, writer, files.map(|(key, _)| *key))
    }
}

impl Reading {
    /// Of the inputs at or below `start`, which is really at `real`.
    fn all(
        places: &Places,
        reader: usize,
        start: &[u8],
        real: &[u8],
    ) -> impl Iterator<Item = Reading> {
        let reading = move |(key, place): (&[u8], &Place), shared: &[u8]| {
            (place.writer != reader).then(|| Reading {
                reader,
                writer: place.writer,
                is_area: place.is_area,
                written: moved(shared, key, place.declared.as_deref().unwrap_or(key)),
                read: moved(shared, real, start),
            })
        };
        let holding = places.holding(real).filter_map(move |place| reading(place, real));
        holding.chain(places.below(real).filter_map(move |place| reading(place, place.0)))
    }

    fn is_certain(&self, site: &Site, specs: &[Spec], places: &Places) -> bool {
        let inputs = &specs[self.reader].inputs;
        if !self.is_area {
            return inputs.overlap(&self.read) == Overlap::Certain;
        }
        // An area may hold the user's files. An input there is the writer's for sure only if it
        // takes whatever is written, or if nobody else has made it.
        let is_whole = places.holding(&self.written).any(|(key, _)| key == self.written);
        let mut named = inputs.named().filter(|key| tree::is_within(key, &self.read));
        match is_whole {
            true if inputs.takes_any_name_in(&self.read) => true,
            true => named.any(|key| !site.path_of(key).exists()),
            false => !site.path_of(&self.read).exists(),
        }
    }

    fn refusal(&self, specs: &[Spec], edges: &Edges, key: &[u8]) -> Error {
        let is_downstream = edges.unordered(vec![(self.reader, self.writer)]).is_empty();
        let (reader, writer) = (specs[self.reader].id(), specs[self.writer].id());
        let why = match is_downstream {
            true => format!("runs after `{reader}`"),
            false => format!("`{reader}` does not depend on that task"),
        };
        let cause = format_args!("the task `{writer}` writes it, and {why}");
        let action = format!("let the task `{reader}` read");
        Error::at(ErrorKind::Graph, &action, platform::as_path(key), cause)
    }
}

/// The files that are now in a task's outputs, and in those that it last named in its areas.
fn files_of(site: &Site, spec: &Spec) -> Result<ByteList> {
    let (globs, mut files) = (&Globs::new(&[], &[])?, Vec::new());
    let walker = Walker { globs, base: site.base(), obeys_gitignore: false, known: None };
    for root in spec.outputs.iter().chain(spec.named_outputs(site).iter()) {
        match platform::lstat(&site.path_of(root)).map(|stat| stat.kind) {
            Ok(FileKind::Dir) => files.extend(walker.walk(prefix_of(root))?.iter().map(Vec::from)),
            Ok(_) => files.push(root.to_vec()),
            Err(_) => {}
        }
    }
    Ok(tree::sorted(files))
}
