//! Moves a running Redis to and fro in several ways, and prints what that costs its clients as a
//! Markdown table. `ci/suites/81-redis.sh bench` starts it in a guest.
//!
//! The clients are its own, since `redis-benchmark` can't tell which requests met the move.

use move_pages2_numa::{pin_thread, quantile, take_turns, Machine, RaiseOnDrop, Spread};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

const CLIENTS: u64 = 2;
const VALUE_BYTES: usize = 1000;
/// Redis and its clients have one CPU, and the mover has the other.
const CPUS: [u32; 2] = [0, 1];
/// The memory goes from one of these to the other.
const NODES: [u32; 2] = [2, 3];

/// `migratepages` as root moves shared pages too, so `move` is told to.
const WAYS: [(&str, &str); 6] = [
    ("no move", "sleep 2"),
    ("`migratepages`", "migratepages PID FROM TO"),
    ("`move`", "MOVE --flags shared"),
    ("`move --flags live`", "MOVE --flags shared,live"),
    ("`move --rate 32M`", "MOVE --flags shared --rate 32M"),
    (
        "`move --rate 32M --flags live`",
        "MOVE --flags shared,live --rate 32M",
    ),
];

struct Redis {
    socket: String,
    pid: String,
    keys: u64,
}

/// The seconds of a move, the requests a second, and their p99, p99.9 and longest in ms.
type Figures = [f64; 5];

fn main() -> io::Result<()> {
    let arguments = Vec::from_iter(env::args().skip(1));
    let usage = || io::Error::other("usage: move-pages2-redis-bench SOCKET PID KEYS RUNS");
    let [socket, pid, keys, runs] = <[String; 4]>::try_from(arguments).map_err(|_| usage())?;
    let positive = |text: String| text.parse().ok().filter(|&n: &u64| n > 0).ok_or_else(usage);
    let (keys, runs) = (positive(keys)?, positive(runs)?);
    let (redis, machine) = (Redis { socket, pid, keys }, Machine::read()?);
    pin_thread(CPUS[1])?;

    let samples = take_turns(&WAYS, runs as u32, |way, _| redis.measure(way.1))?;
    let bytes = NODES
        .iter()
        .map(|&node| redis.pages_on(node))
        .sum::<io::Result<u64>>()?
        << 12;
    println!(
        "{machine}; {} MiB; median (range) of {runs} runs\n",
        bytes >> 20
    );
    println!("| mover | time, s | requests/s | p99, ms | p99.9, ms | longest, ms |");
    println!("{}|", "| --- ".repeat(6));
    for ((name, _), runs) in WAYS.iter().zip(samples) {
        let cells = [2, 0, 2, 1, 0]
            .into_iter()
            .enumerate()
            .map(|(column, digits)| {
                let column = Vec::from_iter(runs.iter().map(|run: &Figures| run[column]));
                let Spread {
                    min, median, max, ..
                } = Spread::of(&column).expect("a run");
                format!("{median:.digits$} ({min:.digits$} to {max:.digits$})")
            });
        println!("| {name} | {} |", Vec::from_iter(cells).join(" | "));
    }
    Ok(())
}

impl Redis {
    fn measure(&self, way: &str) -> io::Result<Figures> {
        let [mut from, mut to] = NODES;
        if self.pages_on(from)? < self.pages_on(to)? {
            (from, to) = (to, from);
        }
        let line = (way.replace("MOVE", "move-pages2 move PID --from FROM --to TO"))
            .replace("PID", &self.pid)
            .replace("FROM", &from.to_string())
            .replace("TO", &to.to_string());
        eprintln!("{line}");
        let words = Vec::from_iter(line.split(' '));
        let stop = AtomicBool::new(false);
        let (window, requests) = thread::scope(|scope| {
            let (ending, stop) = (RaiseOnDrop(&stop), &stop);
            let clients = Vec::from_iter((0..CLIENTS).map(|_| scope.spawn(|| self.ask(stop))));
            thread::sleep(Duration::from_millis(300));
            let began = Instant::now();
            Command::new(words[0])
                .args(&words[1..])
                .stdin(Stdio::null())
                .output()?;
            let window = began..Instant::now();
            drop(ending);
            let each = clients.into_iter().map(|client| client.join().unwrap());
            io::Result::Ok((window, each.collect::<io::Result<Vec<_>>>()?.concat()))
        })?;
        // The place of the pages is the judge, and no exit code.
        let (left, there) = (self.pages_on(from)?, self.pages_on(to)?);
        if way != WAYS[0].1 && left > there / 100 {
            return Err(io::Error::other(format!("{line} left {left} pages behind")));
        }
        let met = (requests.iter())
            .filter(|(sent, took)| *sent < window.end && *sent + *took > window.start);
        let mut waits = Vec::from_iter(met.map(|(_, took)| took.as_secs_f64() * 1e3));
        waits.sort_by(f64::total_cmp);
        let seconds = (window.end - window.start).as_secs_f64();
        let [p99, p999, longest] =
            [0.99, 0.999, 1.0].map(|at| quantile(&waits, at).unwrap_or(f64::NAN));
        Ok([seconds, waits.len() as f64 / seconds, p99, p999, longest])
    }

    /// One request after the other, of which a tenth write: when each was sent, and what it took.
    fn ask(&self, stop: &AtomicBool) -> io::Result<Vec<(Instant, Duration)>> {
        pin_thread(CPUS[0])?;
        let mut stream = BufReader::new(UnixStream::connect(&self.socket)?);
        let mut random =
            fastrand::Rng::with_seed(move_pages2_test_support::process::thread_id() as u64);
        let (mut requests, mut reply) = (Vec::new(), Vec::new());
        while !stop.load(Relaxed) {
            let key = random.u64(..self.keys);
            let (request, lines, opening) = match random.u8(..10) {
                0 => (format!("SETRANGE key:{key} 0 changed\r\n"), 1, ':'),
                _ => (format!("GET key:{key}\r\n"), 2, '$'),
            };
            let sent = Instant::now();
            stream.get_mut().write_all(request.as_bytes())?;
            reply.clear();
            stream.read_until(b'\n', &mut reply)?;
            if reply != format!("{opening}{VALUE_BYTES}\r\n").as_bytes() {
                return Err(io::Error::other(format!(
                    "Redis said {}",
                    reply.escape_ascii()
                )));
            }
            if lines == 2 {
                stream.read_until(b'\n', &mut reply)?;
            }
            requests.push((sent, sent.elapsed()));
        }
        Ok(requests)
    }

    fn pages_on(&self, node: u32) -> io::Result<u64> {
        let (maps, label) = (format!("/proc/{}/numa_maps", self.pid), format!("N{node}="));
        let maps = fs::read_to_string(maps)?;
        let counts = maps
            .split_whitespace()
            .filter_map(|word| word.strip_prefix(&label));
        Ok(counts.filter_map(|count| count.parse::<u64>().ok()).sum())
    }
}
