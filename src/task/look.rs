//! Comparing a task's last state with how things are now. It changes nothing.

use super::fingerprint::{self, Fingerprint, Hash};
use super::state::{Ending, Head, Home, State, Stored};
use super::{CacheLevel, Job, Reason, tree};
use crate::error::Result;
use crate::stamp::{ByteList, Scanner, Snapshot};

/// The task's last state beside how things are now.
pub(super) struct Look {
    pub home: Home,
    pub last: Option<Stored>,
    /// The places in its areas that a run or restore took, and has not recorded.
    pub unrecorded: ByteList,
    pub fingerprint: Fingerprint,
    pub key: Hash,
    pub inputs: Snapshot,
    /// The newest stamps of the recorded outputs.
    pub outputs: Snapshot,
    /// Whether either snapshot is worth storing in place of the last one.
    pub has_new_stamps: bool,
    /// Whether only the files that a watch named were stamped.
    is_hasty: bool,
    pub reason: Reason,
}

impl Look {
    pub fn last(&self) -> Option<&State> {
        self.last.as_ref().map(|stored| &stored.state)
    }

    /// The outputs as the last run or restore left them.
    pub fn recorded(&self) -> Snapshot {
        self.last().map_or_else(tree::empty_snapshot, |last| last.outputs.clone())
    }

    /// Where earlier runs may have left outputs.
    pub fn earlier_places(&self) -> ByteList {
        tree::sorted(self.recorded().listed.paths.iter().chain(self.unrecorded.iter()))
    }

    pub fn may_use_store(&self) -> bool {
        !self.is_hasty && !self.reason.demands_a_run()
    }

    pub fn head(&self, id: &str) -> Head {
        Head {
            id: id.to_owned(),
            key: self.key,
            fingerprint: self.fingerprint.clone(),
            ..Head::default()
        }
    }
}

impl Job<'_> {
    pub(super) fn look(&self) -> Result<Box<Look>> {
        let (spec, home) = (self.spec, Home::of(&self.site.cache, self.spec.id()));
        let read =
            self.known_states.map_or_else(|| home.read(), |known| known.state_of(spec.id(), &home));
        let read = read.inspect_err(|miss| {
            tracing::warn!(record = %home.record.display(), "cache miss: {miss}");
        });
        let without_state = if read.is_err() { Reason::EntryDamaged } else { Reason::NoEarlierRun };
        let last = read.ok().flatten().filter(|last| last.state.head.id == spec.id());
        let state = last.as_ref().map(|last| &last.state);

        let hasty = state.and_then(|state| self.sure_miss_after_edits(state));
        let is_hasty = hasty.is_some();
        let (inputs, fingerprint, has_new_stamps) = match hasty {
            Some((inputs, fingerprint)) => (inputs, fingerprint, true),
            None => self.look_at_inputs(state)?,
        };
        let key = match state {
            Some(state) if state.head.fingerprint == fingerprint => state.head.key,
            _ => fingerprint.key(spec.id()),
        };
        let mut look = Box::new(Look {
            outputs: state.map_or_else(tree::empty_snapshot, |state| state.outputs.clone()),
            unrecorded: self.unrecorded(&home),
            home,
            last,
            fingerprint,
            key,
            inputs,
            has_new_stamps,
            is_hasty,
            reason: Reason::Unchanged,
        });
        match self.reason_before_outputs(&look, without_state) {
            Some(reason) => look.reason = reason,
            None => self.look_at_outputs(&mut look)?,
        }
        Ok(look)
    }

    /// The inputs' stamps, the fingerprint, and whether the stamps differ from those of `state`.
    fn look_at_inputs(&self, state: Option<&State>) -> Result<(Snapshot, Fingerprint, bool)> {
        let keys = self.spec.inputs.find(self.site.base())?;
        let scan =
            self.quick(self.site.input_scanner()).scan(&keys, state.map(|state| &state.inputs))?;
        let same_files =
            scan.added.is_empty() && scan.removed.is_empty() && scan.changes.is_empty();
        let files = match state {
            Some(state) if same_files && !state.head.is_cleaned => state.head.fingerprint.files,
            _ => fingerprint::digest_files(&scan.snapshot),
        };
        let fingerprint = Fingerprint::new(self.site, self.spec, self.dependencies, files);
        Ok((scan.snapshot, fingerprint, scan.is_new))
    }

    fn quick<'s>(&'s self, scanner: Scanner<'s>) -> Scanner<'s> {
        Scanner { opened_base: self.known_states.map(|known| &known.root), ..scanner }
    }

    /// Whether a run or restore came between the look and now.
    pub(super) fn is_outdated(&self, look: &Look) -> bool {
        look.home.checksum() != look.last.as_ref().map(|last| last.checksum)
            || self.unrecorded(&look.home) != look.unrecorded
    }

    fn unrecorded(&self, home: &Home) -> ByteList {
        if self.spec.areas.is_empty() { ByteList::default() } else { home.journal().read() }
    }

    fn reason_before_outputs(&self, look: &Look, without_state: Reason) -> Option<Reason> {
        if self.is_forced || self.spec.task.is_forced {
            return Some(Reason::Forced);
        }
        if self.spec.level == CacheLevel::Off {
            return Some(Reason::CacheOff);
        }
        let Some(State { head, inputs, .. }) = look.last() else { return Some(without_state) };
        if head.is_cleaned {
            return Some(Reason::Cleaned);
        }
        let change = look.fingerprint.change_from(&head.fingerprint, [inputs, &look.inputs]);
        change.or(match head.ending {
            Ending::Failed => Some(Reason::LastRunFailed),
            Ending::NotCached => Some(Reason::LastRunNotCached),
            Ending::Cached => (!look.unrecorded.is_empty()).then_some(Reason::LastRunFailed),
        })
    }

    fn look_at_outputs(&self, look: &mut Look) -> Result<()> {
        let recorded = &look.outputs;
        let now =
            self.quick(self.site.output_scanner()).scan(&recorded.listed.paths, Some(recorded))?;
        if !now.changes.is_empty() {
            look.reason = Reason::OutputsAltered(tree::differences(recorded, &now.snapshot));
        }
        look.has_new_stamps |= now.is_new;
        look.outputs = now.snapshot;
        Ok(())
    }
}
