//! The main job through the real binary, on any system and with nothing installed but Rust.

#![allow(clippy::disallowed_methods, reason = "a test has no event loop to keep free")]
#![allow(clippy::unwrap_used, clippy::expect_used, reason = "all of this crate is a test")]

mod home;
mod program;
mod sts;

use std::time::{Duration, Instant};
use std::{env, thread};

use home::Home;
use program::{BY_CHAIN, BY_URL, Program};

/// The longest wait for any one step.
const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn a_program_outlasts_an_edit_and_a_restart() {
    if env::var_os(program::MARK).is_some() {
        return program::main();
    }
    let start = |home| Program::start(home, "dev", "a_program_outlasts_an_edit_and_a_restart");
    let home = Home::new(sts::start());
    let keys = format!("aws_access_key_id = {}\naws_secret_access_key = secret", sts::USER_KEY);
    home.save("credentials", &format!("[base]\n{keys}\n"));
    home.save_role("first");
    assert_eq!(home.daemon_pid(), None);

    let mut program = start(&home);
    assert_signs_as(&mut program, "first");
    let daemon = home.daemon_pid().expect("`exec` started no daemon");

    home.save_role("second");
    wait_until("the edit reaches the program", || program.who(BY_URL).contains("/second/"));
    assert_signs_as(&mut program, "second");
    assert_eq!(home.daemon_pid(), Some(daemon));

    home.run(&["stop"]);
    assert_eq!(home.daemon_pid(), None);
    let answer = program.who(BY_URL);
    assert!(answer.starts_with("error: "), "with no daemon, the URL gave {answer}");

    // Another `exec` starts a new daemon, which honours the URL and the token of the old one.
    assert_signs_as(&mut start(&home), "second");
    assert_signs_as(&mut program, "second");
}

#[track_caller]
fn assert_signs_as(program: &mut Program, role: &str) {
    for way in [BY_URL, BY_CHAIN] {
        let answer = program.who(way);
        let wanted = format!("arn:aws:sts::{}:assumed-role/{role}/", sts::ACCOUNT);
        assert!(answer.starts_with(&wanted), "by {way}, wanted the role {role} and got {answer}");
    }
}

#[track_caller]
fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_so() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
