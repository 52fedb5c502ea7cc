//! Sets the machine up, watches the worker for hangs, and checks that everything comes back.

use crate::actors::ACTORS;
use crate::books::{check_charges, check_counters};
use crate::filler::{self, Filler};
use crate::setup::Setup;
use crate::tally::{Event, Tally};
use crate::tiers::Tiers;
use crate::{crowd, hinting, pool, worker, Options, Outcome, Sabotage, Settings};
use move_pages2_numa::{preflight, Machine};
use move_pages2_test_support::disk::{Ext4, Swap, DISK, SLOW_DISK};
use move_pages2_test_support::knob::{self, Knob};
use move_pages2_test_support::process::{Child, Ending};
use move_pages2_test_support::{cgroup::Cgroup, hugetlb::Pool, PAGE};
use move_pages2_test_support::{offline::Block, poison::Poison};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};
use std::{fs, hint::black_box, thread};

/// What the kernel may keep for itself, such as the stack traces that KASAN stores.
const SLACK_KIB: i64 = 8 << 10;
const PROGRESS_EVERY: Duration = Duration::from_secs(30);

/// What lasts from the first count of free memory to the last.
struct Fixtures {
    poison: Poison,
    block: Block,
    worker_cgroup: Cgroup,
    ballast_cgroup: Cgroup,
}

fn apply(settings: Settings) -> [Knob; 3] {
    let (balancing, thp, lru_gen) = match settings {
        Settings::Plain => (0, "madvise", "n"),
        Settings::Distro => (1, "always", "y"),
    };
    [
        Knob::set(knob::NUMA_BALANCING, balancing),
        Knob::set(knob::THP, thp),
        Knob::set(knob::LRU_GEN, lru_gen),
    ]
}

/// Free memory, with the CPUs' own free lists and the slabs, which KASAN frees only much later.
fn free_kib(nodes: &[i32]) -> i64 {
    // SAFETY: `sync` has no preconditions.
    unsafe { libc::sync() };
    knob::write("/proc/sys/vm/drop_caches", 3);
    knob::write("/proc/sys/vm/stat_refresh", 1);
    let on_cpus = nodes.iter().map(|&node| knob::pages_on_cpu_lists(node));
    let counted: u64 = ["MemFree", "Slab"]
        .iter()
        .map(|name| knob::field("/proc/meminfo", name))
        .sum();
    (counted + on_cpus.sum::<u64>() * (PAGE as u64 >> 10)) as i64
}

fn hugetlb_pools() -> [u64; 4] {
    ["Total", "Free", "Rsvd", "Surp"]
        .map(|name| knob::field("/proc/meminfo", &format!("HugePages_{name}")))
}

fn hugetlb_kib() -> i64 {
    knob::field("/proc/meminfo", "Hugetlb") as i64
}

/// Gives the kernel time to finish freeing, then takes the last answer.
fn eventually(patience: Duration, check: impl Fn() -> Outcome) -> Outcome {
    let start = Instant::now();
    while start.elapsed() < patience && check().is_err() {
        thread::sleep(Duration::from_millis(500));
    }
    check()
}

fn require(holds: bool, otherwise: String) -> Outcome {
    holds.then_some(()).ok_or_else(|| otherwise.into())
}

fn show_threads(worker: &Child) {
    for task in fs::read_dir(format!("/proc/{}/task", worker.pid()))
        .into_iter()
        .flatten()
        .flatten()
    {
        let read = |name| fs::read_to_string(task.path().join(name)).unwrap_or_default();
        eprintln!(
            "{} waits in {}\n{}",
            read("comm").trim(),
            read("wchan"),
            read("stack")
        );
    }
}

fn watch(mut worker: Child, setup: Setup, filler: &mut Filler, patience: Duration) -> Outcome {
    let tally = setup.tally;
    let start = Instant::now();
    let mut beats = vec![(0, start); ACTORS.len()];
    let mut reported = start;
    loop {
        match worker.poll() {
            Some(Ending::Exit(0)) => return Ok(()),
            Some(ending) => return Err(format!("the worker failed: {ending:?}").into()),
            None => thread::sleep(Duration::from_millis(250)),
        }
        filler.tend()?;
        for ((actor, beat), last) in ACTORS.iter().zip(&tally.beats).zip(&mut beats) {
            let beat = beat.load(SeqCst);
            if beat != last.0 {
                *last = (beat, Instant::now());
            } else if last.1.elapsed() > patience {
                show_threads(&worker);
                // Said here, since a hung worker may never die.
                eprintln!("error: '{}' hung for {} s", actor.name, patience.as_secs());
                return Err("the worker hung".into());
            }
        }
        if reported.elapsed() >= PROGRESS_EVERY {
            reported = Instant::now();
            let (seconds, unseen) = (start.elapsed().as_secs(), tally.unseen(setup.options));
            let awaited = if unseen.is_empty() {
                ""
            } else {
                "; not yet seen: "
            };
            eprintln!(
                "{seconds} s: {} small and {} huge pages migrated{awaited}{}",
                tally.small_pages(),
                tally.huge_pages(),
                unseen.join("; ")
            );
        }
    }
}

/// Runs the worker and prints its counts. Returns what should have happened and never did.
fn stress(
    setup: Setup,
    filler: &mut Filler,
    fixtures: &Fixtures,
    patience: Duration,
) -> Outcome<Vec<String>> {
    let _swap = Swap::on(DISK, 256);
    let disk = &Ext4::on(SLOW_DISK, 32);
    let Setup {
        options,
        tally,
        cgroup,
        ..
    } = setup;
    // The worker must trade, whatever those before it did.
    tally.reset(Event::Reused);
    tally.reset(Event::Borrowed);
    let watched = [
        "pgmigrate_success",
        "pswpin",
        "numa_pte_updates",
        "numa_hint_faults",
    ];
    let before = watched.map(knob::vmstat);
    let start = Instant::now();
    let worker = Child::fork(|| worker::run(setup, disk));
    filler::get_ahead(&fixtures.ballast_cgroup);
    let outcome = watch(worker, setup, filler, patience);
    filler.set(false)?;
    if outcome.is_err() {
        // A failed worker leaves its children behind.
        cgroup.set("cgroup.kill", 1);
        eventually(patience, || {
            require(
                knob::read(cgroup.file("cgroup.procs")).is_empty(),
                "a process won't die".into(),
            )
        })?;
    }

    print!("{tally}");
    let mut unseen = tally.unseen(options);
    for (name, before) in watched.into_iter().zip(before) {
        let rise = knob::vmstat(name) - before;
        println!("{rise:>12}  {name} in /proc/vmstat");
        if rise == 0 && (options.settings == Settings::Distro || !name.starts_with("numa")) {
            unseen.push(name.into());
        }
    }
    println!(
        "move_pages2 migrated {} pages of 4 KiB in {} s: {} small pages and {} huge pages",
        tally.pages(),
        start.elapsed().as_secs(),
        tally.small_pages(),
        tally.huge_pages(),
    );
    outcome?;
    Ok(unseen)
}

pub fn run(options: &Options) -> Outcome {
    let topology = preflight(2)?;
    // This refuses to run outside a guest, before any setting is touched.
    drop(Swap::on(DISK, 1));
    let nodes: Vec<_> = topology
        .targets()
        .into_iter()
        .map(|node| node as i32)
        .collect();
    let patience = Duration::from_secs(options.patience);
    println!(
        "{}; {:?} settings, seed {}",
        Machine::read()?,
        options.settings,
        options.seed
    );
    let _settings = apply(options.settings);
    let fixtures = Fixtures {
        poison: Poison::allow(),
        block: Block::movable(nodes[nodes.len() - 1]),
        worker_cgroup: Cgroup::new("stress"),
        ballast_cgroup: Cgroup::new("ballast"),
    };
    let Fixtures { poison, block, .. } = &fixtures;
    let tally = Tally::shared();
    let tiers = options.exchange.then(|| Tiers::among(&nodes)).transpose()?;
    let cgroup = &fixtures.worker_cgroup;
    let setup = Setup {
        options,
        nodes: &nodes,
        tiers,
        tally,
        cgroup,
        poison,
        block,
    };
    let filler = &mut Filler::new(setup.last_node(), tiers, tally);
    filler.pretends = options.sabotage == Some(Sabotage::Room);
    let free_before = free_kib(&nodes) + hugetlb_kib();

    if matches!(
        options.sabotage,
        None | Some(Sabotage::CrowdWrite | Sabotage::Undercount | Sabotage::Room)
    ) {
        crowd::run(setup, filler)?;
    }
    // Offlining would dissolve the pages of a pool, so none starts in the block.
    block.offline(patience)?;
    let _pools: Vec<_> = nodes.iter().map(|&node| Pool::new(node, 4)).collect();
    block.online();
    let (free_before, pools_before) = (free_before - hugetlb_kib(), hugetlb_pools());

    if options.settings == Settings::Distro {
        let check = || {
            println!(
                "{:>12}  pages moved while marked for a hinting fault",
                hinting::check(&topology, patience)
            )
        };
        require(
            Child::fork(check).wait() == Ending::Exit(0),
            "marked pages didn't move".into(),
        )?;
    }
    pool::run(setup, filler)?;
    let unseen = stress(setup, filler, &fixtures, patience)?;

    let allocate = |sabotage, kib: i64| {
        (options.sabotage == Some(sabotage)).then(|| black_box(vec![1u8; 1024 * kib as usize]))
    };
    let _leak = allocate(Sabotage::Leak, 2 * SLACK_KIB);
    let _charge = (options.sabotage == Some(Sabotage::Charge)).then(|| {
        cgroup.enter();
        let kept = allocate(Sabotage::Charge, 256);
        fixtures.ballast_cgroup.enter();
        kept
    });
    eventually(patience.min(Duration::from_secs(20)), || {
        let poisoned = poison.cure();
        require(
            poisoned == 0,
            format!("{poisoned} frames are still poisoned"),
        )?;
        let (isolated, pools, lost) = (
            knob::isolated_pages(),
            hugetlb_pools(),
            free_before - free_kib(&nodes),
        );
        require(
            isolated == 0,
            format!("{isolated} pages are still isolated"),
        )?;
        require(
            pools == pools_before,
            format!(
                "hugetlb total, free, reserved and surplus went from {pools_before:?} to {pools:?}"
            ),
        )?;
        require(
            lost <= SLACK_KIB,
            format!("{lost} KiB of free memory did not come back"),
        )?;
        check_charges(cgroup)?;
        Ok(check_counters(&nodes, || {
            allocate(Sabotage::Miscount, 64 << 10)
        })?)
    })?;
    require(
        unseen.is_empty(),
        format!("never happened: {}", unseen.join("; ")),
    )?;
    let change = free_kib(&nodes) - free_before;
    println!(
        "No lost write, no hang, nothing isolated, hugetlb pools whole, charges and counters right, free memory {change:+} KiB"
    );
    Ok(())
}
