//! Pages that stay: each cause, its remedy, and that the remedy works.

use crate::cli::{assert_has, cli, find, left, warns};
use crate::{service::Service, tests, Test, MIB};
use move_pages2_numa::Ballast;
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp};
use move_pages2_test_support::hugetlb::Pool;

pub const TESTS: &[Test] = tests![
    pinned_and_shared_pages_of_one_mapping_each_get_their_cause,
    memory_that_several_processes_share_counts_once,
    shared_pages_take_a_capability,
    a_ring_of_the_kernel_fails_nothing,
];

pub const FULL_NODE_TESTS: &[Test] = tests![a_full_target_is_named_and_the_next_one_takes_over];

fn pinned_and_shared_pages_of_one_mapping_each_get_their_cause(_: &str) {
    let (mut service, region) = Service::with(4);
    service.order("fork");
    // A pin gives the process its own copy.
    let (pinned, own) = (region.part(MIB, MIB / 4), region.part(3 * MIB, MIB));
    service.order(&format!("pin {}", own.numbers()));
    service.order("unpin");
    service.order(&format!("pin {}", pinned.numbers()));
    let line = || cli!("move {service} --to 2 --range {region}");
    let report = line().json(7);
    assert_eq!(report["error"]["cause"], "pages_stuck");
    assert_eq!(
        [report["moved_bytes"].as_u64().unwrap(), region.on(2)],
        [own.bytes; 2]
    );
    assert_eq!(left(&report, "busy"), pinned.bytes);
    assert_eq!(left(&report, "shared"), 3 * MIB - pinned.bytes);
    let words = [
        "256 KiB stayed: pinned",
        "lets go",
        "add --flags shared;",
        "3.0 MiB did not move",
    ];
    line().says(7, &words);

    let line = cli!("move {service} --to 2 --range {region} --flags shared");
    service.order("unpin");
    assert_eq!(line.json(0)["moved_bytes"], 3 * MIB);
    region.assert_on(2);
    service.assert_intact();
}

fn memory_that_several_processes_share_counts_once(_: &str) {
    let _pools = [Pool::new(2, 1), Pool::new(3, 1)];
    let mut service = Service::start();
    let regions = [Shared, Small, Thp, Hugetlb].map(|kind| service.map(kind, 2, 3));
    let children = [service.order("fork"), service.order("fork")];
    let line = || {
        cli!(
            "move {service} {} {} --from 3 --to 2",
            children[0],
            children[1]
        )
    };
    let report = line().json(7);
    assert_eq!(
        (left(&report, "shared"), &report["moved_bytes"]),
        (8 * MIB, &0.into())
    );
    for (moved, in_place) in [(8 * MIB, 0), (0, 8 * MIB)] {
        let report = line().arg("--flags=shared").json(0);
        assert_eq!(
            [&report["moved_bytes"], &report["in_place_bytes"]],
            [moved, in_place]
        );
        regions.iter().for_each(|region| region.assert_on(2));
    }
    service.assert_intact();
}

fn shared_pages_take_a_capability(_: &str) {
    let mut service = Service::start();
    service.order("nobody");
    let pool = service.map(Shared, 2, 3);
    let child = service.order("fork");
    let own = service.map(Small, 1, 3);
    let line = cli!("move {service},{child} --from 3 --to 2 --flags shared");
    let report = line.by_nobody().json(7);
    own.assert_on(2);
    pool.assert_on(3);
    assert_eq!(left(&report, "shared"), 2 * MIB);
    assert_has(&report["left"][0]["remedy"].to_string(), &["CAP_SYS_NICE"]);
}

fn a_ring_of_the_kernel_fails_nothing(_: &str) {
    let mut service = Service::start();
    let ring = service.region("ring", 4096);
    let report = cli!("move {service} --to 3 --range {ring} --flags shared").json(0);
    // Older kernels map a ring by its frames, and show no page there.
    assert_eq!(left(&report, "special"), ring.on(0) + ring.on(1));
    assert_eq!(report["moved_bytes"], 0);
}

fn a_full_target_is_named_and_the_next_one_takes_over(_: &str) {
    let _pool = Pool::new(1, 4);
    let (mut service, small) = Service::with(24);
    let huge = service.map(Hugetlb, 8, 1);
    let ballast = Ballast::fill(2).unwrap();
    let line = |to: &str| cli!("move {service} --range {small},{huge} --to {to}");
    let report = line("2").json(6);
    assert!(warns(&report, "no_room"));
    assert!(small.on(1) > 0 && huge.on(1) > 0);
    assert_eq!(left(&report, "full"), small.on(1));
    assert_eq!(left(&report, "no_huge_pages"), huge.on(1));
    assert_eq!(report["moved_bytes"], small.on(2) + huge.on(2));
    let remedy = |cause| find(&report["left"], "cause", cause)["remedy"].to_string();
    assert_has(&remedy("full"), &["free memory"]);
    assert_has(
        &remedy("no_huge_pages"),
        &["node2/hugepages/hugepages-2048kB/nr_hugepages"],
    );

    ballast.top_up().unwrap();
    let report = line("2,3").json(0);
    assert_eq!(small.on(1) + huge.on(1), 0);
    assert_eq!(report["moved_to"]["3"], small.on(3) + huge.on(3));
    service.assert_intact();
}
