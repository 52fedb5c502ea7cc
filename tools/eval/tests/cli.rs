// SPDX-License-Identifier: MIT OR Apache-2.0
//! The program as a user runs it. The ignored tests need the guest that their module names.

use std::{fs, process::Command};

use serde_json::Value;
use tempfile::TempDir;

const PROGRAM: &str = env!("CARGO_BIN_EXE_move-pages2-eval");
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/version-1.json");
const FULL_FIXTURE: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/fixtures/version-1-full.json"
);

/// A run that ends by count, so that no test depends on speed.
const SMALL: &str = "--label=test --verify --records=40k --batch-range=20k --range=1000";

struct Outcome {
    code: Option<i32>,
    stdout: String,
    stderr: String,
    directory: TempDir,
}

/// Runs a shell command in an empty directory, with the program as `$EVAL`.
fn shell(command: &str) -> Outcome {
    let directory = TempDir::new().unwrap();
    let output = Command::new("sh")
        .args(["-ec", command])
        .envs([
            ("EVAL", PROGRAM),
            ("FIXTURE", FIXTURE),
            ("FULL", FULL_FIXTURE),
        ])
        .current_dir(&directory)
        .output()
        .unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|b| String::from_utf8(b).unwrap());
    Outcome {
        code: output.status.code(),
        stdout,
        stderr,
        directory,
    }
}

fn succeed(command: &str) -> Outcome {
    let outcome = shell(command);
    assert_eq!(outcome.code, Some(0), "{}", outcome.stderr);
    outcome
}

fn evaluate(arguments: &str) -> Outcome {
    succeed(&format!("\"$EVAL\" {SMALL} {arguments}"))
}

fn refuse(command: &str, code: i32, phrases: &[&str]) {
    let outcome = shell(command);
    assert_eq!(outcome.code, Some(code), "{command}: {}", outcome.stderr);
    for phrase in phrases {
        assert!(
            outcome.stderr.contains(phrase),
            "{command}: {}",
            outcome.stderr
        );
    }
    assert!(!outcome.directory.path().join("eval-results").exists());
}

impl Outcome {
    fn file(&self, name: &str) -> String {
        fs::read_to_string(self.directory.path().join("eval-results").join(name)).unwrap()
    }

    fn json(&self) -> Value {
        serde_json::from_str(&self.file("eval-test.json")).unwrap()
    }
}

fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap()
}

fn count(run: &Value, name: &str) -> u64 {
    run[name].as_u64().unwrap()
}

/// One count of each epoch of a run on the full tier.
fn by_epoch(run: &Value, name: &str) -> Vec<u64> {
    Vec::from_iter(list(&run["epochs"]).iter().map(|epoch| count(epoch, name)))
}

/// Every run of a report, with the baseline's run of the same seed.
fn pairs(report: &Value) -> Vec<(&Value, &Value)> {
    let mut pairs = Vec::new();
    for case in list(&report["cases"]) {
        assert_eq!(case["series"][0]["call"]["name"], "move_pages");
        for series in list(&case["series"]) {
            pairs.extend(
                list(&series["runs"])
                    .iter()
                    .zip(list(&case["series"][0]["runs"])),
            );
        }
    }
    assert!(!pairs.is_empty());
    pairs
}

/// What holds for any run whose workers migrate.
fn check(report: &Value) {
    assert_eq!(report["version"], 1);
    for (run, baseline) in pairs(report) {
        for same in ["start_pages", "queries", "calls"] {
            assert_eq!(run[same], baseline[same], "{same}");
        }
        assert!(
            count(run, "moved") > 0 && count(run, "in_place") > 0,
            "{run}"
        );
        assert!(count(run, "in_place") <= count(run, "entries"), "{run}");
        let share = run["call_seconds"].as_f64().unwrap() / run["seconds"].as_f64().unwrap();
        assert!(share > 0.0 && share < 1.0, "{run}");
        for latency in [&run["query_latency"], &run["migration_latency"]] {
            assert!(count(latency, "p50_ns") <= count(latency, "p99_ns"));
        }
    }
}

mod anywhere {
    use super::*;

    #[test]
    fn version_1_gives_tables_and_charts() {
        let outcome = succeed(r#""$EVAL" report "$FIXTURE""#);
        let stored: Value = serde_json::from_str(&fs::read_to_string(FIXTURE).unwrap()).unwrap();
        let rate = |series: usize, run: usize| {
            let run = &stored["cases"][0]["series"][series]["runs"][run];
            count(run, "queries") as f64 / run["seconds"].as_f64().unwrap()
        };
        let [a, b] = [0, 1].map(|run| rate(1, run) / rate(0, run));
        let ratio = format!("{:.2}x ({:.2}-{:.2})", (a + b) / 2.0, a.min(b), a.max(b));
        for text in [
            &ratio,
            "(emulated)",
            "1 SYNC_LIGHT",
            "% in call",
            "% hot hits",
            "p99 µs",
        ] {
            assert!(
                outcome.stdout.contains(text),
                "no {text} in {}",
                outcome.stdout
            );
        }
        for chart in ["summary", "modes", "batch", "loads-tiered", "pool-tiered"] {
            let svg = outcome.file(&format!("eval-{chart}.svg"));
            assert!(svg.contains("(emulated)") && svg.contains("Queries per second"));
        }
    }

    #[test]
    fn a_stored_full_tier_gives_tables_and_a_chart() {
        let outcome = succeed(r#""$EVAL" report "$FIXTURE" "$FULL""#);
        let stored: Value =
            serde_json::from_str(&fs::read_to_string(FULL_FIXTURE).unwrap()).unwrap();
        let rows = outcome.stdout.lines().filter(|line| line.starts_with(" a"));
        let rows = Vec::from_iter(rows.take(6));
        let all = list(&stored["full"])
            .iter()
            .flat_map(|case| list(&case["series"]));
        assert_eq!((rows.len(), all.clone().count()), (6, 6));
        for (row, series) in rows.iter().zip(all) {
            let total = |name| by_epoch(&series["runs"][0], name).iter().sum::<u64>() as f64;
            let shown = row
                .split_whitespace()
                .find_map(|word| word.parse::<f64>().ok());
            let share = 100.0 * total("hits") / total("queries");
            assert!((shown.unwrap() - share).abs() <= 0.05, "{share} in {row}");
        }
        let svg = outcome.file("eval-full-small.svg");
        for text in [
            "(emulated)",
            "EXCHANGE",
            "hit the fast tier, beside anonymous",
            "evicted so far",
        ] {
            assert!(svg.contains(text), "{text}");
        }
        let old = succeed(r#""$EVAL" report "$FIXTURE""#).stdout;
        assert!(!old.contains("full fast tier") && outcome.stdout.contains("full fast tier"));
    }

    #[test]
    fn several_files_share_a_chart_and_only_emulation_is_called_emulated() {
        let real = r#"sed 's/"emulated": *true/"emulated": false/' "$FIXTURE" >real.json"#;
        let both = succeed(&format!(
            r#"{real}; "$EVAL" report --markdown "$FIXTURE" real.json"#
        ));
        assert!(both.stdout.contains("\n## tiered-2: ") && both.stdout.contains("\n| case "));
        let summary = both.file("eval-summary.svg");
        assert!(summary.contains("tiered (emulated)") && summary.contains("tiered-2"));
        assert!(!both.file("eval-loads-tiered-2.svg").contains("emulated"));
    }

    #[test]
    fn a_byte_order_mark_changes_nothing() {
        let plain = succeed(r#""$EVAL" report "$FIXTURE""#).stdout;
        for make in [
            r#"printf '\357\273\277' | cat - "$FIXTURE""#,
            r#"iconv -f UTF-8 -t UTF-16 "$FIXTURE""#,
        ] {
            let marked = succeed(&format!(r#"{make} >f; "$EVAL" report f"#));
            assert_eq!(marked.stdout, plain, "{make}");
        }
        assert!(plain.contains("shootdowns/s") && !plain.contains("missing"));
    }

    #[test]
    fn unreadable_results_are_refused() {
        for (make, phrase) in [
            ("true", "No such file"),
            ("echo hello >f", "not JSON"),
            ("echo {} >f", "not a result of move-pages2-eval"),
            (
                r#"sed 's/"version": *1/"version": 2/' "$FIXTURE" >f"#,
                "format version 2",
            ),
            (
                r#"jq 'del(.full[0].series[1])' "$FULL" >f"#,
                "lacks one of the placers",
            ),
            (
                r#"jq 'del(.full[1].series[2].runs[0].epochs[0])' "$FULL" >f"#,
                "runs or epochs",
            ),
            (r#"sed 's|"tiered"|"a/b"|' "$FIXTURE" >f"#, "a label is"),
        ] {
            refuse(
                &format!(r#"{make}; "$EVAL" report f"#),
                1,
                &["cannot read f", phrase],
            );
        }
    }

    #[test]
    fn bad_options_are_refused() {
        for option in [
            "--records=0",
            "--records=5x",
            "--threads=0",
            "--duration=nan",
            "--loads=101",
            "--mode=3",
            "--batches=0",
            "--repeats=0",
            "--workloads=b",
            "--label=a/b",
            "--tier-pages=0",
            "--neighbours=swap",
        ] {
            refuse(
                &format!(r#""$EVAL" {option}"#),
                2,
                &[option.split('=').next().unwrap()],
            );
        }
    }
}

mod tiered {
    use super::*;

    #[test]
    #[ignore = "needs the tiered guest"]
    fn every_workload_runs_at_every_load() {
        let outcome = evaluate("--experiments=loads --loads=25,50 --queries=80 --repeats=2");
        let report = outcome.json();
        check(&report);
        assert_eq!(
            (list(&report["cases"]).len(), pairs(&report).len()),
            (6, 24)
        );
        assert_eq!(list(&report["machine"]["topology"]["nodes"]).len(), 4);
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        assert_eq!(report["machine"]["kernel"], kernel.trim());
        assert!(pairs(&report)
            .iter()
            .any(|(run, _)| count(run, "shootdowns") > 0));
        assert!(
            outcome.stdout.contains("E 50%") && outcome.file("eval-summary.svg").contains("E 50%")
        );

        let low = evaluate("--experiments=loads --loads=0.01 --queries=20k --repeats=1").json();
        check(&low);
        assert!(pairs(&low).iter().all(|(run, _)| run["calls"] == 4));
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn live_runs_beside_both_ordinary_calls() {
        let outcome =
            evaluate("--experiments=live --workloads=a,c --loads=50 --queries=80 --repeats=1");
        let report = outcome.json();
        check(&report);
        let series = list(&report["cases"][1]["series"]);
        let modes = Vec::from_iter(series.iter().map(|series| series["call"]["mode"].as_i64()));
        assert_eq!(modes, [None, Some(0), Some(0x400)]);
        assert!(
            outcome.stdout.contains("LIVE") && outcome.file("eval-live-test.svg").contains("LIVE")
        );
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn a_lone_worker_moves_the_same_pages_with_either_call() {
        let options = "--experiments=modes --keys=uniform --threads=1 --queries=100 --repeats=1";
        let report = evaluate(options).json();
        check(&report);
        for (run, baseline) in pairs(&report) {
            assert_eq!(run["entries"], baseline["entries"]);
            // move_pages answers EBUSY for the repeat of a root that it has just queued.
            let busy = if run == baseline { 1..=50 } else { 0..=0 };
            assert!(
                busy.contains(&(count(run, "entries") - count(run, "in_place"))),
                "{run}"
            );
            assert_eq!(run["moved"], baseline["moved"]);
            assert!(
                count(run, "moved") < count(run, "in_place") / 2,
                "inner nodes repeat"
            );
        }
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn the_knobs_reach_the_kernel() {
        let outcome = succeed(&format!(
            r#"t=/sys/kernel/tracing; echo >$t/trace; echo 1 >$t/events/move_pages2/enable
            "$EVAL" {SMALL} --experiments=modes,batch --queries=8 --repeats=1
            echo 0 >$t/events/move_pages2/enable; cp $t/trace eval-results"#
        ));
        let (report, trace) = (outcome.json(), outcome.file("trace"));
        check(&report);
        assert_eq!(pairs(&report).len(), 4 + 9);
        let sizes = (5..=12).map(|power| (0, 1 << power));
        for (mode, batch) in sizes.chain([(1, 512), (2, 512)]) {
            assert!(
                trace.contains(&format!("mode={mode} batch={batch} ")),
                "{mode} {batch}"
            );
        }
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn the_pool_promotes_its_hot_pages() {
        let report =
            evaluate("--experiments=pool --pool-pages=512 --queries=20k --repeats=1").json();
        check(&report);
        for (run, _) in pairs(&report) {
            assert_eq!(run["start_pages"], serde_json::json!({ "3": 1024 }));
            // An eighth of the pages, chosen blindly, would get an eighth of the accesses.
            assert!(
                count(run, "hot_hits") > count(run, "queries") * 2 / 5,
                "{run}"
            );
        }
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn huge_pages_are_used_only_on_request() {
        let huge_faults = |option| {
            let before = move_pages2_numa::vmstat("thp_fault_alloc").unwrap();
            evaluate(&format!(
                "--experiments=modes --queries=4 --repeats=1 {option}"
            ));
            move_pages2_numa::vmstat("thp_fault_alloc").unwrap() - before
        };
        assert_eq!(huge_faults(""), 0);
        assert!(huge_faults("--huge-pages") > 0);
    }

    #[test]
    #[ignore = "needs the tiered guest"]
    fn what_does_not_fit_in_memory_is_refused() {
        refuse(
            r#""$EVAL" --records=500M"#,
            1,
            &["need 10.78 GiB", "lower --records"],
        );
        refuse(
            r#""$EVAL" --pool-pages=9000000"#,
            1,
            &["lower --pool-pages"],
        );
        let limited = r#"c=/sys/fs/cgroup; echo +memory >$c/cgroup.subtree_control; mkdir $c/eval
            echo 100M >$c/eval/memory.max; echo $$ >$c/eval/cgroup.procs; "$EVAL" --records=10M"#;
        refuse(limited, 1, &["lower --records"]);
    }
}

/// These run in the order of their names. The first needs a `kswapd` that has not given up yet.
mod full {
    use super::*;

    const RUN: &str = r#""$EVAL" --label=test --experiments=full --tier-pages=1024 --repeats=1"#;

    #[test]
    #[ignore = "needs a tiered guest with small nodes"]
    fn exchange_follows_the_hot_set_and_evicts_nothing() {
        let outcome = succeed(&format!(
            "mkfs.ext4 -qF -O ^has_journal -E nodiscard /dev/vda 16M; mkdir disk
            mount /dev/vda disk; trap 'umount disk' EXIT
            {RUN} --shifts=1 --verify --cache-dir=disk"
        ));
        let report = outcome.json();
        let runs = |case: usize| {
            [0, 1, 2].map(|placer| &report["full"][case]["series"][placer]["runs"][0])
        };
        let evicted = |run| by_epoch(run, "evicted").iter().sum::<u64>();
        // In percent of an epoch's 2,048 queries.
        let share = |run, epoch: usize| by_epoch(run, "hits")[epoch] * 100 / 2048;
        for [none, old, exchange] in [runs(0), runs(1)] {
            for run in [none, old, exchange] {
                assert_eq!(run["start_pages"]["0"], 1024);
                assert_eq!(by_epoch(run, "queries"), [2048; 20]);
                assert_eq!(by_epoch(run, "room")[0], 0, "{run}");
                assert_eq!(by_epoch(run, "hits")[0], by_epoch(none, "hits")[0]);
                assert!(share(run, 0) > 75 && share(run, 10) < 25, "{run}");
            }
            assert!(
                share(none, 19) < 25 && share(exchange, 19) > 75,
                "{exchange}"
            );
            assert_eq!((evicted(none), evicted(exchange)), (0, 0));
            assert_eq!(by_epoch(exchange, "fast_pages"), [1024; 20]);
            assert!(count(exchange, "moved") > 1024, "{exchange}");
        }
        // The node is really full: move_pages is refused, or evicts the neighbour.
        let [evicting, refused] = [runs(0)[1], runs(1)[1]];
        assert!(
            count(refused, "in_place") + 1024 < count(refused, "entries"),
            "{refused}"
        );
        let lost = count(evicting, "cache_lost");
        assert!(lost > 0 && evicted(evicting) >= lost / 2, "{evicting}");
        assert_eq!(runs(0)[2]["cache_lost"], 0);
        assert!(outcome.file("eval-full-test.svg").contains("EXCHANGE"));
    }

    #[test]
    #[ignore = "needs a tiered guest with small nodes"]
    fn what_would_harm_others_or_miscount_is_refused() {
        let during = |file: &str| format!("trap 'echo 0 >{file}' EXIT; echo 1 >{file}; {RUN}");
        let limited = "c=/sys/fs/cgroup; echo +memory >$c/cgroup.subtree_control; mkdir $c/full
            echo 100M >$c/full/memory.max; echo $$ >$c/full/cgroup.procs";
        let swap = "mkswap -q /dev/vda 4096; swapon /dev/vda; trap 'swapoff /dev/vda' EXIT";
        for (command, phrase) in [
            (during("/proc/sys/vm/panic_on_oom"), "vm.panic_on_oom"),
            (
                during("/proc/sys/vm/oom_kill_allocating_task"),
                "vm.oom_kill",
            ),
            (
                during("/sys/kernel/mm/numa/demotion_enabled"),
                "demotion_enabled",
            ),
            (format!("{swap}; {RUN}"), "swapoff -a"),
            (format!("{limited}; {RUN}"), "full/memory.max"),
            (format!("{RUN} --tier-pages=1000000"), "lower --tier-pages"),
            (format!("{RUN} --cache-dir=/dev/shm"), "can be evicted"),
            (format!("{RUN} --cache-dir=missing"), "No such file"),
        ] {
            refuse(&command, 1, &["cannot run the full experiment", phrase]);
        }
    }

    #[test]
    #[ignore = "needs a tiered guest with small nodes"]
    fn the_evaluation_is_the_oom_killers_first_choice() {
        // A real shortage can take a second victim, before the first one's frames count as free.
        let outcome = succeed(&format!(
            r#"{RUN} --neighbours=anonymous --shifts=1000 & run=$!
            free() {{ awk '/MemFree/ {{ print $4 }}' /sys/devices/system/node/node0/meminfo; }}
            while [ "$(free)" -gt 20000 ]; do kill -0 $run; sleep 0.1; done
            cat /proc/$run/oom_score_adj
            echo f >/proc/sysrq-trigger
            wait $run || echo $?"#
        ));
        assert_eq!(outcome.stdout, "1000\n137\n");
    }
}

mod sockets {
    use super::*;

    #[test]
    #[ignore = "needs the sockets guest"]
    fn all_but_the_pool_runs_by_the_clock() {
        let outcome =
            evaluate("--duration=0.02 --repeats=1 --workloads=e --batches=32 --json-only");
        assert!(outcome.stderr.contains("leaving out the pool") && outcome.stdout.is_empty());
        let report = outcome.json();
        assert_eq!(
            report["settings"]["experiments"],
            serde_json::json!(["loads", "modes", "batch", "live"])
        );
        assert!(pairs(&report)
            .iter()
            .all(|(run, _)| run["seconds"].as_f64() >= Some(0.02)));
        refuse(r#""$EVAL" --experiments=pool"#, 1, &["memory and no CPUs"]);
    }

    #[test]
    #[ignore = "needs the sockets guest"]
    fn masked_interrupts_leave_the_shootdowns_missing() {
        let outcome = succeed(&format!(
            r#"mount --bind /dev/null /proc/interrupts; trap 'umount /proc/interrupts' EXIT
            "$EVAL" {SMALL} --experiments=loads --workloads=a --loads=50 --queries=20 --repeats=1"#
        ));
        let report = outcome.json();
        check(&report);
        for (run, _) in pairs(&report) {
            assert_eq!(run.get("shootdowns"), Some(&Value::Null));
        }
        let tables = &outcome.stdout;
        assert!(
            tables.contains("Shootdowns are missing") && !tables.contains("shootdowns/s"),
            "{tables}"
        );
        assert!(outcome
            .file("eval-loads-test.svg")
            .contains("TLB shootdowns per second: missing"));
    }
}

mod single {
    #[test]
    #[ignore = "needs the single guest"]
    fn one_node_is_refused() {
        super::refuse(r#""$EVAL""#, 1, &["one NUMA node", "make eval"]);
        super::refuse(r#""$EVAL" --experiments=full"#, 1, &["one NUMA node"]);
    }
}

mod stock {
    #[test]
    #[ignore = "needs a stock kernel"]
    fn a_kernel_without_the_call_is_refused() {
        super::refuse(
            r#""$EVAL""#,
            1,
            &["no move_pages2", "boot a patched kernel"],
        );
    }
}
