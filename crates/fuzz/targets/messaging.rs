//! libFuzzer's way into [`bytekeel_fuzz::messaging`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bytekeel_fuzz::messaging(input));
