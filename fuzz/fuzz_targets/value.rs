//! The decoder of values, and round trips through it.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| restamp::fuzzing::value(data));
