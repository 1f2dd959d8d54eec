//! The decoder of a task's lists of discovered inputs, which may come from any server.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    restamp::fuzzing::read_lists(&restamp_fuzz::TREE, data);
});
