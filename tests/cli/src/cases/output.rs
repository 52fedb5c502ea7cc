//! What reaches a terminal, a pipe and a script.

use crate::cli::{assert_has, cli, find, json, text, Cli};
use crate::{service::Service, tests, Test};
use move_pages2_test_support::succeed;
use std::fs::File;
use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::ptr;

pub const TESTS: &[Test] = tests![
    names_stay_text,
    the_progress_bar_shows_only_on_a_terminal,
    a_closed_pipe_stops_no_move,
];

fn names_stay_text(_: &str) {
    const NAME: &str = r"\x1b[2J\x0a) Z \xff\xc2\x9bé";
    let mut service = Service::start();
    let file = service.region("rename", 4096);
    let report = cli!("where {service}").json(0);
    let process = &report["processes"][0];
    let mapping = find(&process["mappings"], "range", &file.to_string());
    assert_eq!(process["name"], NAME);
    assert_eq!(mapping["name"], format!("/dev/shm/{NAME} N3=99 (deleted)"));
    assert_eq!(mapping["memory"]["bytes"], 4096);
    for (line, code) in [
        (cli!("where {service} --all"), 0),
        (cli!("move {service} --to 2"), 0),
        (cli!("move {service} --to 2 --json"), 0),
        (cli!("where {service}").by_nobody(), 9),
    ] {
        let text = line.text(code);
        assert_has(&text.replace(r"\\", r"\"), &[NAME]);
        assert!(!text.contains(|letter: char| letter.is_control() && letter != '\n'));
    }
    file.assert_on(2);
}

/// What the command writes to a terminal as its standard error.
fn on_terminal(mut line: Cli) -> String {
    let (mut ours, mut theirs) = (0, 0);
    // SAFETY: The call writes two descriptors, which are new.
    let (mut ours, theirs) = unsafe {
        let none = ptr::null_mut();
        succeed(
            "openpty",
            libc::openpty(&mut ours, &mut theirs, none, ptr::null(), ptr::null()),
        );
        (File::from_raw_fd(ours), OwnedFd::from_raw_fd(theirs))
    };
    line.0.stderr(theirs).env("TERM", "xterm");
    let (run, mut shown) = (line.arg("--json").start(), Vec::new());
    // It ends in EIO.
    let _ = ours.read_to_end(&mut shown);
    json(&run.end(), 0);
    String::from_utf8(shown).unwrap()
}

fn the_progress_bar_shows_only_on_a_terminal(_: &str) {
    let (service, region) = Service::with(2);
    let line = |to| cli!("move {service} --range {region} --rate 16M --to {to}");
    let shown = on_terminal(line(2));
    assert_has(&shown, &["=>", "of 2.00 MiB", "left"]);
    assert!(shown.ends_with("\x1b[2K"), "{shown:?}");
    assert_eq!(on_terminal(line(3).arg("--quiet")), "");
    let mut piped = line(2);
    piped.0.env("TERM", "xterm");
    assert_eq!(piped.start().end().stderr, b"");
    region.assert_on(2);
}

fn a_closed_pipe_stops_no_move(_: &str) {
    let (mut service, region) = Service::with(1);
    // That earns a warning before the move.
    service.order(&format!("bind {} 1", region.numbers()));
    for mut line in [cli!("where {service}"), cli!("move {service} --to 2")] {
        let (writer, reader) = std::os::unix::net::UnixStream::pair().unwrap();
        drop(reader);
        let writer = OwnedFd::from(writer);
        line.0.stdout(writer.try_clone().unwrap()).stderr(writer);
        text(&line.start().end(), 0);
    }
    region.assert_on(2);
}
