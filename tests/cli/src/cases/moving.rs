//! What `move` moves, and where to.

use crate::cli::{cli, left, warns};
use crate::{service::Service, tests, Test, MIB};
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp};
use move_pages2_test_support::hugetlb::Pool;
use move_pages2_test_support::knob::{self, ENABLED};
use move_pages2_test_support::PAGE;
use serde_json::json;
use std::{fs, path::Path};

pub const TESTS: &[Test] = tests![
    every_kind_of_memory_arrives_whole,
    the_call_that_ran_is_named_and_gets_the_flags,
    a_dry_run_foretells_the_move_and_moves_nothing,
    from_and_to_choose_the_nodes,
    range_chooses_the_pages,
    a_sparse_terabyte_is_no_burden,
];

fn every_kind_of_memory_arrives_whole(_: &str) {
    let _pools = [Pool::new(1, 1), Pool::new(2, 1)];
    let mut service = Service::start();
    let regions = [(Small, 1), (Thp, 0), (Hugetlb, 1), (Shared, 3), (Small, 2)];
    let regions = regions.map(|(kind, node)| service.map(kind, 2, node));
    let report = cli!("move {service} --to 2").json(0);
    regions.iter().for_each(|region| region.assert_on(2));
    let now = &report["processes"][0]["nodes"]["2"];
    assert_eq!(report["in_place_bytes"], 2 * MIB);
    assert_eq!(*now, report["moved_bytes"].as_u64().unwrap() + 2 * MIB);
    assert_eq!(*now, cli!("where {service}").json(0)["total"]["nodes"]["2"]);
    // The libraries stay, and that is no failure.
    assert!(left(&report, "shared_files") > 0);
    let words = ["Moved nothing", "There already", "usually none is needed"];
    cli!("move {service} --to 2").says(0, &words);
    service.assert_intact();
}

fn the_call_that_ran_is_named_and_gets_the_flags(call: &str) {
    let (service, region) = Service::with(1);
    let line = |rest: &str| cli!("move {service} --range {region} {rest}");
    if call == "move_pages2" {
        let tracing = Path::new("/sys/kernel/tracing");
        let _on = knob::Knob::set(tracing.join("events/move_pages2/enable"), 1);
        line("--to 2 --flags live,exchange").says(0, &["1.0 MiB to node 2", "Used move_pages2."]);
        let trace = fs::read_to_string(tracing.join("trace")).unwrap();
        let words = [
            "moved=256 ",
            "live=256 ",
            &format!("pid={service} "),
            "EXCHANGE",
        ];
        assert!(
            trace
                .lines()
                .any(|line| words.iter().all(|word| line.contains(word))),
            "{trace}"
        );
    } else {
        let (code, why) = match Path::new(ENABLED).exists() {
            true => (4, "switched off"),
            false => (3, "has no move_pages2"),
        };
        line("--to 2 --flags exchange").says(code, &["move_pages evicts", why]);
        region.assert_on(1);
        line("--to 2 --flags live")
            .says(0, &["Used Linux's own move_pages:", why, "has no effect"]);
    }
    region.assert_on(2);
    let report = line("--to 3").json(0);
    assert_eq!(report["call"], call);
    assert_eq!(report["fallback"].is_null(), call == "move_pages2");
}

fn a_dry_run_foretells_the_move_and_moves_nothing(call: &str) {
    let mut service = Service::start();
    let forked = service.map(Small, 1, 3);
    service.order("fork");
    let (own, _there) = (service.map(Thp, 4, 3), service.map(Small, 2, 2));
    let line = || cli!("move {service} --from 3 --to 2");
    let forecast = line().arg("--dry-run").json(0);
    line()
        .arg("--dry-run")
        .says(0, &["Would move 4.0 MiB to node 2", "1.0 MiB would stay"]);
    forked.assert_on(3);
    own.assert_on(3);
    assert_eq!(forecast["call"], call);
    let report = line().json(7);
    forked.assert_on(3);
    own.assert_on(2);
    for (key, bytes) in [("moved_bytes", 4 * MIB), ("in_place_bytes", 2 * MIB)] {
        assert_eq!([&forecast[key], &report[key]], [bytes; 2], "{key}");
    }
    assert_eq!(forecast["left"], report["left"]);
}

fn from_and_to_choose_the_nodes(_: &str) {
    let mut service = Service::start();
    let regions = [0, 1, 2, 3].map(|node| service.map(Small, 1, node));
    let ranges = regions.map(|region| region.to_string()).join(",");
    let mut before = [0, 1, 2, 3];
    for (nodes, after) in [
        // In pairs, although node 2 is nearer to both.
        ("--from 0-1 --to 2,3", [2, 3, 2, 3]),
        ("--from +3 --to +1", [2, 1, 2, 1]),
        // What is on a target stays, and the rest goes to the nearest.
        ("--to !2", [0, 1, 0, 1]),
        ("--from !0 --to 2-3", [0, 2, 0, 2]),
        ("--to all", [0, 2, 0, 2]),
        ("--from 0,2 --to 2,3", [2, 2, 2, 2]),
        ("--from all --to 0x3", [3, 3, 3, 3]),
    ] {
        let report = cli!("move {service} --range {ranges} {nodes}").json(0);
        let moved = (0..4)
            .filter(|&index| before[index] != after[index])
            .count();
        assert_eq!(report["moved_bytes"], moved as u64 * MIB, "{nodes}");
        assert_eq!(warns(&report, "overlap"), nodes.contains("0,2"));
        (regions.iter().zip(after)).for_each(|(region, node)| region.assert_on(node));
        before = after;
    }
}

fn range_chooses_the_pages(_: &str) {
    let (mut service, region) = Service::with(4);
    let other = service.map(Small, 1, 1);
    let (middle, last) = (region.part(MIB, MIB), region.part(3 * MIB, MIB));
    let line = cli!("move {service} --to 2 --range {middle} --range {middle}");
    let report = line.arg(&format!("--range={:#X}+1M", last.start)).json(0);
    assert_eq!(report["moved_to"], json!({ "2": 2 * MIB }));
    middle.assert_on(2);
    last.assert_on(2);
    assert_eq!(region.on(1), 2 * MIB);

    let maps = fs::read_to_string(format!("/proc/{service}/maps")).unwrap();
    let whole_line = maps
        .lines()
        .find(|line| line.starts_with(&region.to_string()));
    let line = cli!("move {service} --to 2 --range").arg(whole_line.unwrap());
    assert_eq!(line.json(0)["in_place_bytes"], 2 * MIB);
    region.assert_on(2);
    other.assert_on(1);
}

fn a_sparse_terabyte_is_no_burden(_: &str) {
    let mut service = Service::start();
    let (bytes, page) = (1 << 40, PAGE as u64);
    let all = service.region(&format!("sparse {bytes}"), bytes);
    let rest = all.part(page, bytes - page);
    let report = cli!("move {service} --to 3 --range {rest} --json")
        .start()
        .end();
    let report = crate::cli::json(&report, 0);
    // The zero page counts nowhere.
    assert_eq!(
        (&report["moved_bytes"], &report["left"]),
        (&json!(page), &json!([]))
    );
    all.part(bytes - page, page).assert_on(3);
    assert_eq!(all.part(0, page).on(3), 0);
}
