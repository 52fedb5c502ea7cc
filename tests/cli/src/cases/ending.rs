//! Moves that end early.

use crate::cli::{assert_has, cli, json, text, Running};
use crate::service::{Region, Service};
use crate::{tests, Test, MIB};
use move_pages2_numa::{pin_thread, PageKind::Thp};
use move_pages2_test_support::{succeed, wait_until};
use std::thread;

pub const TESTS: &[Test] = tests![
    a_signal_ends_a_pause_and_a_second_run_finishes,
    ctrl_c_ends_a_call,
    a_process_that_exits_is_named_and_the_next_one_moves,
    a_process_that_calls_exec_is_left_alone,
];

/// Starts a move that pauses for over eight minutes after one huge page.
fn paused(service: &Service, region: Region, more: &str) -> Running {
    let before = region.on(2);
    let run = cli!("move {service} --to 2 --range {region} --rate 4K {more}").start();
    wait_until("a page has moved", || region.on(2) == before + 2 * MIB);
    run
}

fn a_signal_ends_a_pause_and_a_second_run_finishes(_: &str) {
    let mut service = Service::start();
    let region = service.map(Thp, 8, 1);
    let run = paused(&service, region, "--quiet");
    run.signal(libc::SIGINT);
    let words = [
        "Moved 2.0 MiB to node 2",
        "Not tried yet: 6.0 MiB",
        "again to finish",
    ];
    assert_has(&text(&run.end(), -libc::SIGINT), &words);

    let run = paused(&service, region, "--json");
    run.signal(libc::SIGTERM);
    let report = json(&run.end(), -libc::SIGTERM);
    assert_eq!(report["error"]["cause"], "interrupted");
    assert_eq!(
        [&report["moved_bytes"], &report["pending_bytes"]],
        [2 * MIB, 4 * MIB]
    );

    let report = cli!("move {service} --to 2 --range {region}").json(0);
    assert_eq!(
        [&report["moved_bytes"], &report["in_place_bytes"]],
        [4 * MIB; 2]
    );
    region.assert_on(2);
    service.assert_intact();
}

/// A step is 32 MiB, which `move_pages` can't cut short. The test shares the command's CPU, and
/// goes first on it.
fn ctrl_c_ends_a_call(call: &str) {
    let (service, region) = Service::with(34);
    let interrupt = || {
        pin_thread(0).unwrap();
        let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
        let priority = libc::sched_param { sched_priority: 1 };
        // SAFETY: The kernel only reads `priority`.
        succeed("sched_setscheduler", unsafe {
            libc::sched_setscheduler(0, policy, &priority)
        });
        let run = cli!("move {service} --to 2 --range {region} --json").start();
        wait_until("the call has begun", || region.part(0, 4096).on(1) == 0);
        run.signal(libc::SIGINT);
        run.end()
    };
    let output = thread::scope(|scope| scope.spawn(interrupt).join().unwrap());
    let report = json(&output, -libc::SIGINT);
    let most = if call == "move_pages2" { 20 } else { 32 };
    assert!(region.on(2) <= most * MIB, "{report}");
    assert_eq!(
        [&report["moved_bytes"], &report["pending_bytes"]],
        [region.on(2), region.on(1)]
    );
}

fn a_process_that_exits_is_named_and_the_next_one_moves(_: &str) {
    let ((service, region), (next, other)) = (Service::with(8), Service::with(1));
    let other = other.part(0, 8192);
    let line = cli!("move {service} {next} --range {region},{other} --to 2 --rate 64K --json");
    let run = line.start();
    wait_until("the move begins", || region.on(2) > 0);
    drop(service);
    let report = json(&run.end(), 8);
    assert_has(
        &report["error"].to_string(),
        &["no_process", "exited during the move"],
    );
    let states = [0, 1].map(|index| &report["processes"][index]["state"]);
    assert_eq!(states, ["exited", "running"]);
    other.assert_on(2);
}

fn a_process_that_calls_exec_is_left_alone(_: &str) {
    let mut service = Service::start();
    let region = service.map(Thp, 4, 1);
    let run = paused(&service, region, "--json");
    service.order("exec");
    let report = json(&run.end(), 8);
    assert_eq!(report["processes"][0]["state"], "replaced");
    assert_eq!(report["moved_bytes"], 2 * MIB);
    assert_has(&report["error"].to_string(), &["called exec", "again"]);
}
