//! libFuzzer's way into [`bytekeel_fuzz::manifest`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bytekeel_fuzz::manifest(input));
