//! Which rows of the state log stay when it is compacted.

use std::collections::{HashMap, HashSet};

use super::input_list;
use super::stored_state::{Fields, ObservationId};
use crate::store::Kind;
use crate::store::log::{LogLayout, MapRows};

pub const LAYOUT: LogLayout = LogLayout {
    kinds: &[Kind::TaskLists, Kind::TaskRuns, Kind::TaskStamps, Kind::TaskUses],
    filter: keep_what_states_refer_to,
};

fn keep_what_states_refer_to(maps: &mut [MapRows]) {
    let [lists, states, stamps, uses] = maps else { return };
    // A list leaves this map when it is first referred to, so each is read once.
    let mut unused: HashMap<_, _> = lists.iter().copied().collect();
    let mut paths = HashSet::with_capacity(stamps.len());
    for state in states.iter().filter_map(|(_, state)| Fields::of(state)) {
        for list in state.inputs.iter().filter_map(|digest| unused.remove(&digest[..])) {
            paths.extend(input_list::rows(list).map(|(path, _)| path));
        }
        let trace: &[ObservationId] = unused.remove(state.trace).unwrap_or_default().as_chunks().0;
        for observation in trace.iter().filter_map(|id| unused.remove(&id[..])) {
            paths.extend(postcard::from_bytes::<(u8, &[u8])>(observation).map(|(_, name)| name));
        }
    }
    stamps.retain(|(name, stamp)| match memchr::memchr(0, name) {
        None => paths.contains(name),
        Some(end) if end + 1 == name.len() => paths.contains(&name[..end]),
        // A directory that was scanned with excludes stays only while its very content is an input.
        Some(_) => stamp.get(..32).is_some_and(|digest| {
            !unused.contains_key(digest) && lists.binary_search_by_key(&digest, |it| it.0).is_ok()
        }),
    });
    lists.retain(|(digest, _)| !unused.contains_key(digest));
    uses.retain(|(id, _)| states.binary_search_by_key(id, |(id, _)| id).is_ok());
}
