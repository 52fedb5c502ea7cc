//! `--rate`. Only lower bounds are set on times, and those hold on any host.

use crate::cli::{cli, json, Running};
use crate::service::{Region, Service};
use crate::{tests, Test, MIB};
use move_pages2_numa::PageKind::{Hugetlb, Thp};
use move_pages2_test_support::{hugetlb::Pool, knob, wait_until};
use std::thread;
use std::time::{Duration, Instant};

pub const TESTS: &[Test] = tests![the_rate_holds_for_huge_pages, a_stop_earns_no_burst];

/// Checks until the end that no more moves than `rate` allows from now on, and `step` besides.
fn watch(run: &mut Running, region: Region, rate: u64, step: u64, begin: impl FnOnce(&Running)) {
    let (began, before) = (Instant::now(), region.on(2));
    begin(run);
    wait_until("the move ends", || {
        let has_ended = run.has_ended();
        let moved = region.on(2).saturating_sub(before);
        let allowed = (began.elapsed().as_secs_f64() * rate as f64) as u64 + step;
        assert!(moved <= allowed, "{moved} bytes have moved, not {allowed}");
        has_ended
    });
    region.assert_on(2);
}

fn the_rate_holds_for_huge_pages(_: &str) {
    let _pools = [Pool::new(1, 3), Pool::new(2, 3)];
    let mut service = Service::start();
    for (kind, rate) in [(Thp, "12M"), (Hugetlb, "12mib/s")] {
        let region = service.map(kind, 6, 1);
        let mut run = cli!("move {service} --to 2 --range {region} --rate {rate} --json").start();
        // The first two steps may both have begun before the watch.
        watch(&mut run, region, 12 * MIB, 4 * MIB, |_| {});
        let report = json(&run.end(), 0);
        assert_eq!(report["moved_bytes"], 6 * MIB);
        assert!(report["seconds"].as_f64().unwrap() >= 0.5, "{report}");
    }
}

fn a_stop_earns_no_burst(_: &str) {
    let (service, region) = Service::with(2);
    let rate = 2 * MIB;
    let mut run = cli!("move {service} --to 2 --range {region} --rate {rate} --json").start();
    wait_until("the move begins", || region.on(2) > 0);
    run.signal(libc::SIGSTOP);
    let status = format!("/proc/{}/status", run.pid());
    let is_still = |status: String| status.contains("(stopped)") || status.contains("(zombie)");
    wait_until("it stops", || is_still(knob::read(&status)));
    thread::sleep(Duration::from_millis(500));
    // A step that the stop has cut, and the one after it.
    watch(&mut run, region, rate, 2 * rate / 50, |run| {
        run.signal(libc::SIGCONT)
    });
    assert!(json(&run.end(), 0)["seconds"].as_f64().unwrap() >= 1.0);
}
