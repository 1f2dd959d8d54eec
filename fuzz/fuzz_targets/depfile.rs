//! The parser of depfiles, on any bytes and on any names that gcc can escape.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| restamp::fuzzing::depfile(data));
