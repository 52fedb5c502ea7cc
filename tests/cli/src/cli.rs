//! Runs the command line, and reads what it says.

use move_pages2_test_support::{succeed, wait_until};
use serde_json::Value;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, Output, Stdio};
use std::{env, fs};

/// Where every user can run it.
const PROGRAM: &str = "/dev/shm/move-pages2";
const NOBODY: u32 = 65534;

pub fn install() {
    let built = env::current_exe().unwrap().with_file_name("move-pages2");
    fs::copy(built, PROGRAM).unwrap();
}

/// `cli!("move {pid} --to 2")`: spaces part the arguments.
macro_rules! cli {
    ($($line:tt)*) => { $crate::cli::Cli::new(&format!($($line)*)) };
}
pub(crate) use cli;

pub struct Cli(pub Command);

/// Dropping it kills it.
pub struct Running(Option<Child>);

impl Cli {
    pub fn new(line: &str) -> Self {
        let mut command = Command::new(PROGRAM);
        command.args(line.split(' ')).stdin(Stdio::null());
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        Self(command)
    }

    pub fn arg(mut self, argument: &str) -> Self {
        self.0.arg(argument);
        self
    }

    pub fn by_nobody(mut self) -> Self {
        self.0.uid(NOBODY).gid(NOBODY).current_dir("/");
        self
    }

    pub fn start(mut self) -> Running {
        Running(Some(self.0.spawn().unwrap()))
    }

    /// Both streams of a run that ends with `code`.
    #[track_caller]
    pub fn text(mut self, code: i32) -> String {
        text(&self.0.output().unwrap(), code)
    }

    #[track_caller]
    pub fn says(self, code: i32, words: &[&str]) {
        assert_has(&self.text(code), words);
    }

    #[track_caller]
    pub fn json(self, code: i32) -> Value {
        json(&self.arg("--json").0.output().unwrap(), code)
    }
}

impl Running {
    pub fn pid(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: `kill` touches no memory.
        succeed("kill", unsafe { libc::kill(self.pid() as _, signal) });
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    /// For output that fits a pipe.
    #[track_caller]
    pub fn end(mut self) -> Output {
        wait_until("the command ends", || self.has_ended());
        self.0.take().unwrap().wait_with_output().unwrap()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = (child.kill(), child.wait());
        }
    }
}

/// `code` is negative for a death by that signal.
#[track_caller]
pub fn text(output: &Output, code: i32) -> String {
    let text = String::from_utf8([&output.stderr[..], &output.stdout].concat()).unwrap();
    let status = output.status;
    let found = status.code().or(status.signal().map(|signal| -signal));
    assert_eq!(found, Some(code), "{text}");
    text
}

#[track_caller]
pub fn json(output: &Output, code: i32) -> Value {
    text(output, code);
    let document: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(document["version"], 1);
    assert_eq!(document["error"].is_null(), code == 0, "{document}");
    document
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no '{word}' in:\n{text}");
    }
}

/// The element of `list` whose `key` has this value, or null.
pub fn find<'a>(list: &'a Value, key: &str, value: &str) -> &'a Value {
    let mut all = list.as_array().expect("a list").iter();
    all.find(|each| each[key] == value).unwrap_or(&Value::Null)
}

/// The bytes that a move has left for this cause.
pub fn left(report: &Value, cause: &str) -> u64 {
    let bytes = &find(&report["left"], "cause", cause)["bytes"];
    bytes.as_u64().unwrap_or(0)
}

pub fn warns(report: &Value, id: &str) -> bool {
    !find(&report["warnings"], "id", id).is_null()
}

pub fn pids(report: &Value) -> Vec<u64> {
    let processes = report["processes"].as_array().expect("a list").iter();
    processes
        .map(|each| each["pid"].as_u64().unwrap())
        .collect()
}
