//! The step from a server's result to a plan of what to download and restore.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| restamp::fuzzing::remote_result(data));
