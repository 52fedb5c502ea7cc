//! The sweep's figures, and the pair that they recommend.

use super::batches::Equivalent;
use super::measure::{Course, Lap};
use super::noise;
use crate::failure::{Cause, Failure};
use crate::{nodes, size, Findings, FORMAT_VERSION};
use move_pages2::Mode;
use move_pages2_numa::{Call, Machine, PageKind, Spread};
use serde::{Deserialize, Serialize};
use std::{cmp::Reverse, fmt};

/// Rates within this share of the best count as equal.
const TIE: f64 = 0.05;

#[derive(Serialize, Deserialize)]
pub struct Report {
    version: u32,
    machine: Machine,
    nodes: Vec<u32>,
    bytes: usize,
    pages: PageKind,
    #[serde(default)]
    flags: Vec<String>,
    rounds: u32,
    readers: u32,
    move_pages: Figures,
    results: Vec<Trial>,
    #[serde(default)]
    equivalent: Vec<Equivalent>,
    recommended: Option<Pair>,
    error: Option<Failure>,
}

/// The call's own last two arguments.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Pair {
    mode: u8,
    batch: u32,
}

impl Pair {
    fn mode_name(self) -> String {
        Mode::ALL
            .get(usize::from(self.mode))
            .map_or(self.mode.to_string(), Mode::to_string)
    }
}

#[derive(Serialize, Deserialize)]
struct Trial {
    #[serde(flatten)]
    pair: Pair,
    #[serde(flatten)]
    figures: Figures,
}

/// Pages are 4 KiB ones, whatever the kind.
#[derive(Serialize, Deserialize)]
struct Figures {
    pages_per_second: Spread,
    /// In all rounds together.
    moved: usize,
    stuck: usize,
    /// The median, over the rounds, of a reader's longest wait.
    stall_ms: Option<f64>,
    /// Whether the rounds can't tell this rate from the recommended pair's. Never for that pair.
    #[serde(default)]
    within_noise: bool,
    /// Each round's rate.
    #[serde(skip)]
    rates: Vec<f64>,
}

impl Figures {
    fn of(laps: &[Lap], readers: u32) -> Self {
        let spread = |figure: fn(&Lap) -> f64| {
            Spread::of(&laps.iter().map(figure).collect::<Vec<_>>()).expect("at least one round")
        };
        Self {
            pages_per_second: spread(Lap::rate),
            moved: laps.iter().map(|lap| lap.moved).sum(),
            stuck: laps.iter().map(|lap| lap.stuck).sum(),
            stall_ms: (readers > 0).then(|| spread(|lap| lap.stall.as_secs_f64() * 1e3).median),
            within_noise: false,
            rates: laps.iter().map(Lap::rate).collect(),
        }
    }

    fn rate(&self) -> f64 {
        self.pages_per_second.median
    }
}

impl Report {
    /// The first of `settings` is the baseline, and `laps` has the same order.
    pub fn new(
        machine: Machine,
        rounds: u32,
        course: &Course,
        readers: u32,
        settings: &[Call],
        laps: &[Vec<Lap>],
        equivalent: Vec<Equivalent>,
    ) -> Self {
        let trial = |(setting, laps): (&Call, &Vec<Lap>)| match *setting {
            Call::MovePages => None,
            Call::MovePages2 { mode, batch } => Some(Trial {
                pair: Pair {
                    mode: mode as u8,
                    batch: batch as u32,
                },
                figures: Figures::of(laps, readers),
            }),
        };
        let results: Vec<Trial> = settings.iter().zip(laps).filter_map(trial).collect();
        let recommended = recommend(&results).map(|trial| trial.pair);
        let error = recommended.is_none().then(|| {
            let cause = laps[1..].iter().flatten().find_map(|lap| lap.cause);
            let cause = cause.map_or("something moved them back".into(), |cause| {
                cause.to_string()
            });
            Failure::new(
                Cause::PagesStuck,
                format!("every setting left pages behind: {cause}"),
            )
        });
        let mut report = Self {
            version: FORMAT_VERSION,
            machine,
            nodes: course.nodes.clone(),
            bytes: course.memory.len(),
            pages: course.kind,
            flags: course.flags.names().map(Into::into).collect(),
            rounds,
            readers,
            move_pages: Figures::of(&laps[0], readers),
            results,
            equivalent,
            recommended,
            error,
        };
        report.mark_noise();
        report
    }

    fn mark_noise(&mut self) {
        let (chosen, others): (Vec<_>, Vec<_>) =
            (self.results.iter_mut()).partition(|trial| Some(trial.pair) == self.recommended);
        let Some(chosen) = chosen.first() else {
            return;
        };
        let others = others.into_iter().map(|trial| &mut trial.figures);
        for figures in others.chain([&mut self.move_pages]) {
            figures.within_noise =
                figures.stuck == 0 && !noise::differ(&figures.rates, &chosen.figures.rates);
        }
    }

    fn write_noise(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let others = self.results.len() - 1;
        let close = self
            .results
            .iter()
            .filter(|trial| trial.figures.within_noise);
        let settings = match close.count() {
            0 => None,
            close if close == others => Some("every other setting".to_string()),
            close => Some(format!("{close} of the {others} other settings")),
        };
        let baseline = self
            .move_pages
            .within_noise
            .then(|| "move_pages".to_string());
        let rows = Vec::from_iter(settings.into_iter().chain(baseline)).join(" and from ");
        if rows.is_empty() {
            return Ok(());
        }
        writeln!(f, "Its difference from {rows} (~) is within noise.")?;
        match noise::LEAST_ROUNDS {
            least if self.rounds < least => writeln!(f, "It takes --rounds {least} or more to tell rates apart."),
            _ => writeln!(f, "Another run may recommend otherwise. More --rounds or a larger --size lower the noise."),
        }
    }

    fn write_row(
        &self,
        f: &mut fmt::Formatter<'_>,
        mode: &str,
        batch: &str,
        figures: &Figures,
    ) -> fmt::Result {
        let Spread { q1, median, q3, .. } = figures.pages_per_second;
        let quartiles = format!("{q1:.0}-{q3:.0}");
        // Without CAP_SYS_NICE, move_pages moves no shared page.
        let gain = match self.move_pages.moved {
            0 => "-".into(),
            _ => format!("{:.2}x", median / self.move_pages.rate()),
        };
        let stall = figures
            .stall_ms
            .map_or("-".into(), |stall| format!("{stall:.2}"));
        let mark = if figures.within_noise { "  ~" } else { "" };
        writeln!(
            f,
            "{mode:10}  {batch:>5}  {median:9.0}  {quartiles:>17}  {gain:>6}  {stall:>8}  {:6}{mark}",
            figures.stuck
        )
    }
}

/// Of the pairs that moved every page about as fast as any: the smallest batch, which blocks
/// readers least, and then the most patient mode, which leaves fewest pages behind under load.
fn recommend(trials: &[Trial]) -> Option<&Trial> {
    let complete = trials.iter().filter(|trial| trial.figures.stuck == 0);
    let best = complete
        .clone()
        .map(|trial| trial.figures.rate())
        .reduce(f64::max)?;
    let tied = complete.filter(|trial| trial.figures.rate() >= best * (1.0 - TIE));
    tied.min_by_key(|trial| (trial.pair.batch, Reverse(trial.pair.mode)))
}

impl Findings for Report {
    fn failure(&self) -> Option<&Failure> {
        self.error.as_ref()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = format!("{:?}", self.pages).to_lowercase();
        let (bytes, nodes) = (size::show(self.bytes as u64), nodes::join(&self.nodes));
        writeln!(f, "{}", self.machine)?;
        let flags: String = self.flags.iter().flat_map(|flag| [flag, ", "]).collect();
        writeln!(
            f,
            "{bytes} of {kind} pages around nodes {nodes}; {flags}rounds: {}, readers: {}\n",
            self.rounds, self.readers
        )?;
        writeln!(
            f,
            "mode        batch    pages/s          quartiles    gain  stall ms   stuck"
        )?;
        self.write_row(f, "move_pages", "-", &self.move_pages)?;
        for Trial { pair, figures } in &self.results {
            self.write_row(f, &pair.mode_name(), &pair.batch.to_string(), figures)?;
        }
        for group in self.equivalent.chunk_by(|a, b| a.same_as == b.same_as) {
            let batches = Vec::from_iter(group.iter().map(|same| same.batch.to_string()));
            let (tried, batches) = (group[0].same_as, batches.join(", "));
            writeln!(
                f,
                "Not tried, since it acts as batch {tried} here: {batches}"
            )?;
        }
        if let Some(pair @ Pair { mode, batch }) = self.recommended {
            let name = pair.mode_name();
            writeln!(f, "\nRecommended: mode {mode} ({name}), batch {batch}")?;
            self.write_noise(f)?;
            let switches = self.flags.iter().filter_map(|flag| match &**flag {
                "live" => Some(" MOVE_PAGES2_LIVE=1"),
                "exchange" => Some(" MOVE_PAGES2_EXCHANGE=1"),
                _ => None,
            });
            let switches = String::from_iter(switches);
            writeln!(
                f,
                "For the preload library: MOVE_PAGES2_MODE={name} MOVE_PAGES2_BATCH={batch}{switches}"
            )?;
        }
        if self.flags.iter().any(|flag| flag == "exchange") {
            writeln!(
                f,
                "Half of the pages went each way, between nodes that had room."
            )?;
        }
        if self.machine.emulated {
            writeln!(
                f,
                "These CPUs are emulated: tune again on the real machine."
            )?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pair recommended from rows of mode, batch, rate and stuck pages.
    fn choice(rows: &[(u8, u32, f64, usize)]) -> Option<(u8, u32)> {
        let trial = |&(mode, batch, rate, stuck): &(u8, u32, f64, usize)| Trial {
            pair: Pair { mode, batch },
            figures: Figures {
                pages_per_second: Spread::of(&[rate]).unwrap(),
                moved: 1,
                stuck,
                stall_ms: None,
                within_noise: false,
                rates: vec![rate],
            },
        };
        let trials: Vec<Trial> = rows.iter().map(trial).collect();
        recommend(&trials).map(|trial| (trial.pair.mode, trial.pair.batch))
    }

    #[test]
    fn a_clear_winner_is_recommended() {
        assert_eq!(
            choice(&[(2, 32, 90.0, 0), (0, 512, 100.0, 0)]),
            Some((0, 512))
        );
    }

    #[test]
    fn a_tie_goes_to_the_small_batch_and_then_the_patient_mode() {
        let rows = [(0, 128, 98.0, 0), (2, 128, 96.0, 0), (2, 512, 100.0, 0)];
        assert_eq!(choice(&rows), Some((2, 128)));
    }

    #[test]
    fn a_pair_that_left_pages_behind_is_never_recommended() {
        assert_eq!(
            choice(&[(0, 32, 900.0, 1), (2, 512, 100.0, 0)]),
            Some((2, 512))
        );
        assert_eq!(choice(&[(0, 32, 900.0, 1)]), None);
    }

    fn stored() -> Report {
        serde_json::from_str(include_str!("../../fixtures/tune-v1.json")).unwrap()
    }

    #[test]
    fn only_rates_that_the_rounds_cannot_tell_apart_are_called_noise() {
        let five_from = |least: u32| Vec::from_iter((least..least + 5).map(f64::from));
        for (other, is_noise) in [(10, false), (98, true)] {
            let mut report = stored();
            report.move_pages.rates = five_from(10);
            report.results[0].figures.rates = five_from(other);
            report.results[1].figures.rates = five_from(100);
            report.mark_noise();
            let marks = Vec::from_iter(
                report
                    .results
                    .iter()
                    .map(|trial| trial.figures.within_noise),
            );
            assert_eq!(marks, [is_noise, false]);
            let text = report.to_string();
            assert_eq!(text.contains("noise"), is_noise);
            assert_eq!(text.contains("from every other setting (~) is"), is_noise);
        }
    }

    #[test]
    fn version_1_still_opens() {
        let report = stored();
        assert_eq!((report.version, report.results.len()), (1, 2));
        assert_eq!(report.results[0].figures.moved, 512);
        assert_eq!(
            recommend(&report.results).map(|trial| trial.pair),
            report.recommended
        );
    }
}
