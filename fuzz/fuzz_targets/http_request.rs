#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| credkeep::fuzz::http_request(bytes));
