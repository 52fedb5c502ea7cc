//! `--idle`.

use crate::cli::{assert_has, cli, text, warns};
use crate::{service::Service, tests, Test, MIB};
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp};
use move_pages2_test_support::{hugetlb::Pool, knob, wait_until};

pub const TESTS: &[Test] = tests![
    only_pages_that_were_not_touched_move,
    ctrl_c_ends_the_watch,
    it_takes_root,
];

pub const REFUSAL_TESTS: &[Test] = tests![a_kernel_without_tracking_is_named];

/// The pages start on node 2, because Linux doesn't track the last frames of the last node.
fn only_pages_that_were_not_touched_move(_: &str) {
    let _pool = Pool::new(2, 1);
    let mut service = Service::start();
    let [small, shared, thp] = [Small, Shared, Thp].map(|kind| service.map(kind, 4, 2));
    let hugetlb = service.map(Hugetlb, 2, 2);
    // One page that is used keeps its whole huge page.
    let used = [
        small.part(MIB, MIB / 4),
        shared.part(0, MIB / 4),
        thp.part(3 * MIB, 4096),
    ];
    for region in used {
        service.order(&format!("use {}", region.numbers()));
    }
    // This empties the LRU caches, whose pages take no mark.
    knob::write("/proc/sys/vm/drop_caches", 1);
    let line = || cli!("move {service} --from 2 --to 3 --idle 3");
    let words = ["Would move 9.5 MiB", "left by --idle: 4.5 MiB"];
    line().arg("--dry-run").says(0, &words);
    small.assert_on(2);
    let report = line().json(0);
    assert!(warns(&report, "idle_hugetlb"));
    assert_eq!(report["active_bytes"], 9 * MIB / 2);
    assert_eq!(report["moved_bytes"], 19 * MIB / 2);
    assert_eq!(small.on(3) + shared.on(3) + thp.on(3), 19 * MIB / 2);
    for region in [used[0], used[1], thp.part(2 * MIB, 2 * MIB), hugetlb] {
        region.assert_on(2);
    }
    service.assert_intact();
}

fn ctrl_c_ends_the_watch(_: &str) {
    let (service, region) = Service::with(1);
    let run = cli!("move {service} --to 2 --idle 1h").start();
    let (call, sleep) = (
        format!("/proc/{}/syscall", run.pid()),
        libc::SYS_clock_nanosleep,
    );
    wait_until("it waits", || {
        knob::read(&call).starts_with(&format!("{sleep} "))
    });
    run.signal(libc::SIGINT);
    assert_has(&text(&run.end(), -libc::SIGINT), &["before anything moved"]);
    region.assert_on(1);
}

fn it_takes_root(_: &str) {
    let (mut service, region) = Service::with(1);
    service.order("nobody");
    cli!("move {service} --to 2 --idle 1")
        .by_nobody()
        .says(9, &["--idle takes root"]);
    region.assert_on(1);
}

fn a_kernel_without_tracking_is_named(_: &str) {
    let (service, region) = Service::with(1);
    let error = &cli!("move {service} --to 2 --idle 1h").json(10)["error"];
    assert_has(
        &error.to_string(),
        &["no_idle_tracking", "CONFIG_IDLE_PAGE_TRACKING"],
    );
    region.assert_on(1);
}
