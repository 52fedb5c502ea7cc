mod ending;
mod idle;
mod input;
mod locating;
mod moving;
mod obstacles;
mod output;
mod pacing;
mod warnings;

pub const GROUPS: &[(&str, &[crate::Test])] = &[
    ("where", locating::TESTS),
    ("move", moving::TESTS),
    ("obstacles", obstacles::TESTS),
    ("full", obstacles::FULL_NODE_TESTS),
    ("rate", pacing::TESTS),
    ("ending", ending::TESTS),
    ("input", input::TESTS),
    ("output", output::TESTS),
    ("warnings", warnings::TESTS),
    ("idle", idle::TESTS),
    ("no-idle", idle::REFUSAL_TESTS),
];
