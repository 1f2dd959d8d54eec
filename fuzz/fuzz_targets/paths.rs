//! The keys of paths, under a root that is spelled plainly and through a link.
#![no_main]

use restamp_fuzz::TREE;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    restamp::fuzzing::paths(&TREE, data);
    restamp::fuzzing::paths(&TREE.join("s"), data);
});
