//! Whether each file of an analysis is a source, how its last work ended, and its interface.

use std::collections::BTreeSet;

use bytes::Bytes;

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Standing {
    #[default]
    NoSource = 0,
    Done = 1,
    Failed = 2,
    Unfinished = 3,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct SourceState {
    pub standing: Standing,
    pub interface: Option<[u8; 32]>,
}

impl SourceState {
    const BYTES: usize = 33;

    /// The state of a source that is due next time. It has no interface to compare with, so its
    /// referrers will be due too.
    pub const DIRTY: SourceState = SourceState { standing: Standing::Unfinished, interface: None };

    fn to_bytes(self) -> [u8; SourceState::BYTES] {
        let mut bytes = [self.standing as u8; SourceState::BYTES];
        bytes[1..].copy_from_slice(&self.interface.unwrap_or_default());
        bytes
    }

    fn from_bytes(&[standing, interface @ ..]: &[u8; SourceState::BYTES]) -> SourceState {
        let standing = match standing {
            0 => Standing::NoSource,
            1 => Standing::Done,
            2 => Standing::Failed,
            _ => Standing::Unfinished,
        };
        SourceState { standing, interface: Some(interface).filter(|digest| *digest != [0; 32]) }
    }
}

/// A state for each file of a graph.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct SourceStates {
    pub bytes: Bytes,
    /// How many are sources.
    pub sources: usize,
    /// The sources that are due whatever changes.
    pub undone: BTreeSet<usize>,
}

impl SourceStates {
    pub fn new(states: impl Iterator<Item = SourceState>) -> SourceStates {
        let bytes = Vec::from_iter(states.map(SourceState::to_bytes));
        SourceStates::read(bytes.into_flattened().into())
    }

    pub fn read(bytes: Bytes) -> SourceStates {
        let mut sources = 0;
        let mut undone = BTreeSet::new();
        for (file, state) in bytes.as_chunks().0.iter().map(SourceState::from_bytes).enumerate() {
            sources += usize::from(state.standing != Standing::NoSource);
            if matches!(state.standing, Standing::Failed | Standing::Unfinished) {
                undone.insert(file);
            }
        }
        SourceStates { bytes, sources, undone }
    }

    pub fn is_for(&self, files: usize) -> bool {
        files.checked_mul(SourceState::BYTES) == Some(self.bytes.len())
    }

    pub fn get(&self, file: usize) -> SourceState {
        SourceState::from_bytes(&self.bytes.as_chunks().0[file])
    }

    pub fn is_source(&self, file: usize) -> bool {
        self.get(file).standing != Standing::NoSource
    }

    /// Changes the state of some sources. It copies nothing unless a state differs.
    pub fn patch(&mut self, patches: impl Iterator<Item = (usize, SourceState)>) {
        let patches: Vec<_> = patches.filter(|(file, state)| self.get(*file) != *state).collect();
        if patches.is_empty() {
            return;
        }
        let mut bytes = Vec::from(std::mem::take(&mut self.bytes));
        for (file, state) in patches {
            bytes.as_chunks_mut().0[file] = state.to_bytes();
            match state.standing {
                Standing::Done => self.undone.remove(&file),
                _ => self.undone.insert(file),
            };
        }
        self.bytes = bytes.into();
    }
}
