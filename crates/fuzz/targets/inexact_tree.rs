//! libFuzzer's way into [`bytekeel_fuzz::inexact_tree`].
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| bytekeel_fuzz::inexact_tree(input));
