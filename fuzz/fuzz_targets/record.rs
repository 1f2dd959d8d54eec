//! The reader of frames, in front of the checksum and behind it.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| restamp::fuzzing::record(data));
