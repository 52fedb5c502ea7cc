//! Pids, groups and options, as people type and mistype them.

use crate::cli::{cli, pids, warns};
use crate::{service::Service, tests, Test, MIB};
use move_pages2_test_support::{cgroup::Cgroup, knob, wait_until};
use std::fs;

pub const TESTS: &[Test] = tests![
    lists_threads_and_repeats_name_each_process_once,
    bad_input_is_named_before_anything_moves,
    a_process_without_memory_is_named,
    the_memory_of_another_user_is_refused,
    a_cgroup_is_found_by_path_or_name_with_those_below_it,
    targets_follow_the_cpuset_of_the_process,
];

fn lists_threads_and_repeats_name_each_process_once(_: &str) {
    let ((mut a, first), (b, second)) = (Service::with(1), Service::with(1));
    let thread = a.order("thread");
    let line = cli!("move --to 2 --range {first},{second} {thread},{a}");
    let report = line.arg(&format!("{b}\n{a} {b}\n")).json(0);
    assert_eq!(
        pids(&report),
        [&a, &b].map(|each| u64::from(each.child.id()))
    );
    assert!(warns(&report, "thread"));
    assert_eq!(report["moved_bytes"], 2 * MIB);
    first.assert_on(2);
    second.assert_on(2);
}

fn bad_input_is_named_before_anything_moves(_: &str) {
    let (service, region) = Service::with(1);
    for (rest, code, words) in [
        ("--to 2 redis", 2, "bad pid 'redis'"),
        ("--to 2 -1", 2, "bad pid '-1'"),
        ("--to 2 ", 2, "is the service running?"),
        ("--to 2 4194305", 8, "there is no process 4194305"),
        ("--to 2,9", 2, "node 9 does not exist"),
        ("--to !all", 2, "leaves no node"),
        ("--to 2 --from one", 2, "bad node list 'one'"),
        ("--to 2 --from 2", 2, "both --from and --to"),
        ("--from 1", 2, "--to <LIST>"),
        ("--to 2 --rate 16", 2, "between 4K"),
        ("--to 2 --rate 1,5M", 2, "such as 64M"),
        ("--to 2 --range 7f00", 2, "START-END"),
        (
            "--to 2 --range 1000-2000",
            2,
            "nothing is mapped at 1000-2000",
        ),
        ("--to 2 --flags populate", 2, "only pages that exist"),
        ("--to 2 --idle 0", 2, "expected seconds"),
        ("--to 2 --cgroup=", 2, "--cgroup"),
        ("--to 2 --cgroup /etc", 2, "no such group"),
    ] {
        cli!("move {service} {rest}").says(code, &[words]);
    }
    region.assert_on(1);
    assert_eq!(cli!("where 0").json(2)["error"]["cause"], "usage");
}

fn a_process_without_memory_is_named(_: &str) {
    let (service, region) = Service::with(1);
    let (mut zombie, mut headless) = (Service::start(), Service::start());
    zombie.child.kill().unwrap();
    headless.order("thread");
    headless.order("end-main-thread");
    for ended in [&zombie, &headless] {
        let status = format!("/proc/{ended}/status");
        wait_until("it has ended", || knob::read(&status).contains("(zombie)"));
    }
    cli!("move {service} {zombie} --to 2").says(8, &["is a zombie"]);
    cli!("move {service} {headless} --to 2").says(8, &["lost its main thread"]);
    cli!("move {service} 2 --to 2").says(8, &["(kthreadd) is a kernel thread"]);
    assert_eq!(
        cli!("where {zombie}").json(8)["error"]["cause"],
        "no_process"
    );
    region.assert_on(1);
}

fn the_memory_of_another_user_is_refused(_: &str) {
    let ((mut own, region), roots) = (Service::with(1), Service::start());
    own.order("nobody");
    cli!("move {own} {roots} --to 2")
        .by_nobody()
        .says(9, &["no right", "run as root"]);
    assert_eq!(
        cli!("where {roots}").by_nobody().json(9)["error"]["cause"],
        "denied"
    );
    region.assert_on(1);
}

fn a_cgroup_is_found_by_path_or_name_with_those_below_it(_: &str) {
    let top = Cgroup::new("services");
    let groups = ["db.service", "db.service/workers", "web", "web/workers"];
    for group in groups {
        fs::create_dir(top.file(group)).unwrap();
    }
    let services = [0, 1, 2].map(|index| {
        let (service, region) = Service::with(1);
        top.set(&format!("{}/cgroup.procs", groups[index]), &service);
        (service, region)
    });
    let members = [0, 1].map(|index| u64::from(services[index].0.child.id()));
    let folder = top.file("db.service/").display().to_string();
    let as_in_proc = knob::read(format!("/proc/{}/cgroup", members[0]));
    for given in [
        &folder,
        &as_in_proc,
        &as_in_proc[3..],
        &as_in_proc[4..],
        "db.service",
    ] {
        assert_eq!(
            pids(&cli!("where --cgroup {given}").json(0)),
            members,
            "{given}"
        );
    }
    cli!("move --cgroup workers --to 2").says(2, &["db.service/workers", "web/workers"]);
    cli!("move --cgroup web/workers --to 2").says(8, &["has no process"]);
    assert_eq!(
        pids(&cli!("move {} --cgroup db --to 2", members[0]).json(0)),
        members
    );
    for ((_, region), node) in services.iter().zip([2, 2, 1]) {
        region.assert_on(node);
    }
    // The root group has the kernel's threads, and the command itself.
    let run = cli!("move --cgroup / --from 3 --to 2 --dry-run --json").start();
    let own = u64::from(run.pid());
    let all = pids(&crate::cli::json(&run.end(), 0));
    assert!(all.contains(&members[1]) && !all.contains(&2) && !all.contains(&own));
    drop(services);
    for group in groups.iter().rev() {
        fs::remove_dir(top.file(group)).unwrap();
    }
}

fn targets_follow_the_cpuset_of_the_process(_: &str) {
    let group = Cgroup::new("narrow");
    group.allow_nodes(&[0, 1, 3]);
    let ((free, first), (confined, second)) = (Service::with(1), Service::with(1));
    group.set("cgroup.procs", &confined);
    cli!("move {free} {confined} --to 2").says(2, &["outside the cpuset", "cpuset.mems"]);
    first.assert_on(1);
    assert!(warns(
        &cli!("move {free} {confined} --to 2-3").json(0),
        "cpuset"
    ));
    first.assert_on(2);
    second.assert_on(3);
}
