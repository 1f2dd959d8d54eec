//! Rewriting the state log with only what its states still refer to.

use std::collections::{HashMap, HashSet};
use std::mem;

use super::input_list;
use super::log_maps::{Changes, Maps, Topic};
use super::stored_state::{Fields, ObservationId};
use crate::store::record::Record;

/// One frame for each topic, with `changes` made.
pub fn compact(maps: &Maps, mut changes: Changes) -> [Record; 4] {
    let later = Topic::ALL.map(|topic| maps[topic].later_with(mem::take(&mut changes[topic])));
    let [mut lists, states, mut stamps, mut uses] =
        Topic::ALL.map(|topic| maps[topic].merged(&later[topic as usize]));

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

    let all = [lists, states, stamps, uses];
    Topic::ALL.map(|topic| topic.frame(&all[topic as usize], true))
}
