//! `where`.

use crate::cli::{cli, find};
use crate::{service::Service, tests, Test, MIB};
use move_pages2_numa::PageKind::{Hugetlb, Shared, Small, Thp};
use move_pages2_test_support::hugetlb::Pool;
use serde_json::json;

pub const TESTS: &[Test] = tests![
    memory_is_shown_by_node_mapping_and_page_size,
    shared_memory_is_shown_and_counted_once,
];

fn memory_is_shown_by_node_mapping_and_page_size(_: &str) {
    let _pool = Pool::new(3, 1);
    let mut service = Service::start();
    let kinds = [
        (service.map(Small, 3, 2), "2", "base", 4096),
        (service.map(Thp, 4, 2), "2", "thp", 2 * MIB),
        (service.map(Hugetlb, 2, 3), "3", "hugetlb", 2 * MIB),
    ];
    let report = cli!("where {service}").json(0);
    let process = &report["processes"][0];
    for (region, node, kind, page_bytes) in kinds {
        let bytes = region.bytes;
        let sizes = json!([{ "kind": kind, "page_bytes": page_bytes, "bytes": bytes }]);
        assert_eq!(
            find(&process["mappings"], "range", &region.to_string())["memory"],
            json!({ "bytes": bytes, "nodes": { node: bytes }, "shared_bytes": 0, "page_sizes": sizes })
        );
    }
    let memory = &process["memory"];
    assert_eq!(memory["nodes"]["2"], 7 * MIB);
    assert_eq!(find(&memory["page_sizes"], "kind", "thp")["bytes"], 4 * MIB);
    assert_eq!(report["total"]["nodes"], memory["nodes"]);

    let text = cli!("where {service}").text(0);
    let row = text
        .lines()
        .find(|row| row.starts_with(&kinds[1].0.to_string()));
    let cells = Vec::from_iter(row.expect(&text).split_whitespace().skip(1));
    assert_eq!(cells.join(" "), "- - 4.0 MiB - - 2M THP [anonymous]");
    let words = [
        "2.0 MiB in 2M hugetlb pages",
        "smaller ones",
        "Used Linux's own /proc",
    ];
    crate::cli::assert_has(&text, &words);
    let all = cli!("where {service} --all").text(0);
    assert!(all.contains("[stack]") && !all.contains("smaller"), "{all}");
}

fn shared_memory_is_shown_and_counted_once(_: &str) {
    let mut service = Service::start();
    service.order("nobody");
    let (pool, forked) = (service.map(Shared, 3, 3), service.map(Small, 2, 3));
    let child = service.order("fork");
    let own = service.map(Small, 1, 3);
    let line = || cli!("where {service} {child}");
    for (report, estimated) in [(line().json(0), false), (line().by_nobody().json(0), true)] {
        let [parent, child] = [0, 1].map(|index| &report["processes"][index]);
        for (region, shared) in [(pool, 3 * MIB), (forked, 2 * MIB), (own, 0)] {
            let mapping = find(&parent["mappings"], "range", &region.to_string());
            assert_eq!(mapping["memory"]["shared_bytes"], shared);
        }
        assert_eq!(parent["memory"]["nodes"]["3"], 6 * MIB);
        assert_eq!(child["memory"]["nodes"]["3"], 5 * MIB);
        assert_eq!(report["total"]["nodes"]["3"], 6 * MIB);
        assert_eq!(report["total"]["estimated"], estimated);
    }
    line().says(0, &["each page counted once", "6.0 MiB on node 3"]);
}
