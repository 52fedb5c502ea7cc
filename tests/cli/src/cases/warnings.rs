//! What would undo a move.

use crate::cli::{cli, warns};
use crate::{service::Service, tests, Test};
use move_pages2_numa::PageKind::Small;
use move_pages2_test_support::knob::{Knob, NUMA_BALANCING};
use move_pages2_test_support::succeed;

pub const TESTS: &[Test] = tests![
    numa_balancing_is_named_where_it_applies,
    a_policy_for_other_nodes_is_named,
    threads_that_stay_behind_are_named,
];

fn numa_balancing_is_named_where_it_applies(_: &str) {
    let (mut service, plain) = Service::with(1);
    let bound = service.map(Small, 1, 1);
    service.order(&format!("bind {} 1", bound.numbers()));
    for (mode, region, to, applies) in [
        (0, plain, 2, false),
        (1, plain, 0, true),
        (1, bound, 0, false),
        // This mode only promotes from nodes without CPUs.
        (2, plain, 0, false),
        (2, plain, 2, true),
    ] {
        let _mode = Knob::set(NUMA_BALANCING, mode);
        let report = cli!("move {service} --range {region} --to {to} --dry-run").json(0);
        assert_eq!(warns(&report, "numa_balancing"), applies, "{mode} {to}");
    }
    let _on = Knob::set(NUMA_BALANCING, 1);
    cli!("move {service} --to 2").says(0, &["warning: automatic NUMA", "numa_balancing=0"]);
}

fn a_policy_for_other_nodes_is_named(_: &str) {
    let (mut service, region) = Service::with(1);
    service.order(&format!("bind {} 1", region.numbers()));
    cli!("where {service}").says(0, &["policy bind:1"]);
    cli!("move {service} --to 2").says(0, &["warning: a memory policy", "(bind:1)"]);
    region.assert_on(2);
    assert!(!warns(
        &cli!("move {service} --to 1").json(0),
        "memory_policy"
    ));
}

fn threads_that_stay_behind_are_named(_: &str) {
    let service = Service::start();
    let (pid, only_cpu_0) = (service.child.id() as usize, &1u64 as *const u64);
    // SAFETY: The kernel reads 8 bytes of the mask.
    succeed("sched_setaffinity", unsafe {
        libc::syscall(libc::SYS_sched_setaffinity, pid, 8usize, only_cpu_0)
    });
    cli!("move {service} --to 1 --dry-run").says(0, &["taskset -a -p -c 1 "]);
    for to in [0, 2] {
        let report = cli!("move {service} --to {to} --dry-run").json(0);
        assert!(!warns(&report, "cpu_affinity"));
    }
}
