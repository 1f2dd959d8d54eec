//! The decoder of a task's entry, which may come from any server.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| restamp::fuzzing::entry(data));
