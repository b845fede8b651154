//! When to watch, what to compile, and on which thread.
//!
//! The interpreter counts nothing. Each thread now and then has it show a run of instructions, and what
//! comes up often in those is hot. Code that has been compiled no longer comes up.
#![allow(unsafe_code)]

use crate::backend::Backend;
use crate::limits;
use crate::profile::{Profile, Request, Site, Start, checked_epoch};
use crate::run::{self, Stay};
use crate::translate;
use kc3_lang::Value;
use kc3_lang::bytecode::{Op, Reg};
use kc3_lang::value::raw;
use kc3_vm::{Host, Pace, Stop, Tier};
use std::cell::{Cell, RefCell};
use std::sync::LazyLock;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::mpsc::{Sender, channel};

#[derive(Clone, Copy)]
pub struct Native {
    /// How much of the budget is interpreted between two runs of shown instructions.
    pub period: i32,
    pub shown: u32,
    /// How often an instruction is shown before code is compiled to start there.
    pub heat: u32,
    /// How often a unit misses before it is compiled again.
    pub misses: u32,
    /// Whether actors wait for the compiler, and enter its code even where that does not pay.
    pub is_insistent: bool,
    /// Whether what has not been seen to run is compiled too.
    pub explores: bool,
}

/// What a thread owes and has collected.
#[derive(Default)]
struct Sampler {
    interpreted: Cell<i32>,
    /// Since one last led to a request, or ended in code that is not hot yet.
    runs: Cell<u32>,
    /// How often machine code would have left during the current run.
    breaks: Cell<u32>,
}

thread_local! {
    static SAMPLER: Sampler = const { Sampler { interpreted: Cell::new(0), runs: Cell::new(0), breaks: Cell::new(0) } };
    /// The code in which something has become hot during the current run of instructions.
    static WARMED: RefCell<Vec<Value>> = const { RefCell::new(Vec::new()) };
}

static FAULTS: AtomicU32 = AtomicU32::new(0);
/// Requests that the compiler's thread has not finished. Its code changes what is hot, so nothing is shown meanwhile.
static PENDING: AtomicU32 = AtomicU32::new(0);

/// After so many runs that led to nothing, the next comes half as often.
const RUNS_PER_DOUBLING: u32 = 3;
/// Leaving machine code counts as this much interpreting, so that its cause is soon shown.
const COST_OF_LEAVING: i32 = 8;
/// An entry whose first runs get less far than this on average is quicker left to the interpreter.
const TRIAL_RUNS: u32 = 64;
const LEAST_USEFUL_BUDGET: u32 = 40;
/// Where fewer instructions than this lie between two breaks, that is foreseen, and counts twice.
const LEAST_USEFUL_STRETCH: u32 = 40;
/// The other places of its function must be this many times as hot for each such entry.
const DOUBT: u32 = 16;

impl Native {
    pub const USUAL: Self = Self {
        period: 10_000,
        shown: 1000,
        heat: 48,
        misses: 24,
        is_insistent: false,
        explores: false,
    };
    pub const ALWAYS: Self =
        Self { period: 0, shown: u32::MAX, heat: 1, misses: 1, is_insistent: true, explores: true };

    /// How often the compiler has panicked.
    pub fn faults() -> u32 {
        FAULTS.load(Relaxed)
    }

    /// The one place in a function that most deserves code, with its heat: a call before the hottest loop.
    /// Only if the interpreter still runs it after that are other places wanted.
    fn choose<'p>(&self, profile: &'p Profile, is_broken_up: bool) -> Option<(u32, &'p Site)> {
        let code = profile.proto().code();
        let has_code = profile.any_site(|site| site.unit().is_some());
        let rank = |index: usize| match profile.start_at(index) {
            Start::Call { .. } => Some(2),
            Start::Resume if profile.loops().any(|head| head == index) => Some(1),
            Start::Resume => (has_code && may_resume_at(code, index)).then_some(0),
        };
        let heats = profile.seen.iter().map(|seen| seen.heat.load(Relaxed)).enumerate();
        let hot = heats.filter(|&(_, heat)| heat >= self.heat).filter_map(|(index, heat)| {
            let key = (rank(index)?, heat);
            Some((key, profile.site(index, profile.start_at(index))))
        });
        let hot = hot.inspect(|(_, site)| try_again(site));
        // Where code has not paid, more of it is not likely to.
        let doubts = profile.count_sites(has_failed_trial) + 2 * usize::from(is_broken_up);
        let least_heat = self.heat * DOUBT.pow(doubts.min(3) as u32);
        let wanted = hot.filter(|((_, heat), site)| {
            *heat >= least_heat && site.unit().is_none() && !site.is_queued.load(Acquire)
        });
        wanted.max_by_key(|(key, _)| *key).map(|((_, heat), site)| (heat, site))
    }

    /// Asks for the hottest place of all, and lets the others cool.
    fn compile_hottest(&self, warmed: &[Value]) {
        let profiles = || warmed.iter().filter_map(Profile::of);
        // A loop may inline the functions that it calls, which are then less urgent.
        let urgency =
            |&(heat, site): &(u32, &Site)| u64::from(heat) << u8::from(site.start == Start::Resume);
        let breaks = SAMPLER.with(|sampler| sampler.breaks.take());
        let is_broken_up = !self.is_insistent && breaks > self.shown / LEAST_USEFUL_STRETCH;
        if is_broken_up {
            // Watching it costs more than it is likely to bring.
            SAMPLER
                .with(|sampler| sampler.runs.update(|runs| runs.saturating_add(RUNS_PER_DOUBLING)));
        }
        let chosen = profiles().filter_map(|it| self.choose(it, is_broken_up));
        if let Some((_, site)) = chosen.max_by_key(urgency) {
            profiles().flat_map(|it| &it.seen).for_each(|seen| seen.heat.store(0, Relaxed));
            SAMPLER.with(|sampler| sampler.runs.set(0));
            self.request(Request::new(site));
        }
    }

    fn request(&self, request: Request) {
        static QUEUE: LazyLock<Sender<(Request, bool)>> = LazyLock::new(|| {
            let (sender, receiver) = channel::<(Request, bool)>();
            let work = move || {
                for (request, explores) in receiver {
                    compile(request.site(), explores);
                    PENDING.fetch_sub(1, Relaxed);
                }
            };
            // Without this thread the interpreter runs alone.
            std::thread::Builder::new().name("kc3-compiler".to_owned()).spawn(work).ok();
            sender
        });
        if request.site().is_queued.swap(true, Acquire) {
            return;
        }
        if self.is_insistent {
            kc3_lang::deep(|| compile(request.site(), self.explores));
        } else {
            PENDING.fetch_add(1, Relaxed);
            QUEUE.send((request, self.explores)).ok();
        }
    }

    #[cold]
    fn note_miss(&self, request: Request, host: &mut Host) {
        let site = request.site();
        let versions = site.versions.load(Relaxed);
        if site.is_queued.load(Relaxed)
            || (versions > limits::FIRST_WARY_VERSION && site.unit().is_some())
        {
            return;
        }
        host.show_next(limits::SHOWN_AFTER_FAILURE);
        // The cause of this miss has not been shown yet, so at least one must have come before it.
        if site.misses.fetch_add(1, Relaxed) >= self.misses << versions.saturating_sub(1).min(4) {
            self.request(request);
        }
    }

    #[cold]
    fn try_out(&self, site: &Site, used: i64) {
        site.trial[1].fetch_add(used.clamp(0, 1 << 16) as u32, Relaxed);
        site.trial[0].fetch_add(1, Relaxed);
        if has_failed_trial(site) {
            site.offer_to_interpreter(false);
        }
    }
}

fn has_failed_trial(site: &Site) -> bool {
    let [runs, used] = site.trial.each_ref().map(|count| count.load(Relaxed));
    runs >= TRIAL_RUNS && used < TRIAL_RUNS * LEAST_USEFUL_BUDGET
}

/// What made the code leave early may have passed, as when its callback has been compiled since.
fn try_again(site: &Site) {
    if has_failed_trial(site) && site.unit().is_some() {
        let times = site.times_wanted.fetch_add(1, Relaxed).wrapping_add(1);
        if times.is_power_of_two() || times.is_multiple_of(64) {
            site.begin_trial();
        }
    }
}

/// Whether the interpreter looks for machine code there after a call or a wait.
fn may_resume_at(code: &[Op], index: usize) -> bool {
    use Op::*;
    let follows_call = |op: &Op| {
        matches!(op, Call { .. } | CallLocal { .. } | CallCapture { .. } | CallGlobal { .. })
    };
    matches!(code[index], Peek | PeekUntil { .. }) || code[..index].last().is_some_and(follows_call)
}

fn compile(site: &Site, explores: bool) {
    let version = site.versions.fetch_add(1, Relaxed);
    let work = || {
        translate::compile(Backend::get()?, site, explores, version >= limits::FIRST_WARY_VERSION)
    };
    // A fault of the compiler has printed its message, and the interpreter is still right.
    let unit = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    FAULTS.fetch_add(unit.is_err().into(), Relaxed);
    if let Some(unit) = unit.ok().flatten() {
        site.install(unit);
        site.misses.store(0, Relaxed);
        site.is_queued.store(version + 1 >= limits::MOST_VERSIONS, Release);
    }
}

impl Tier for Native {
    fn pace(&self, budget: i32, interpreted: i32) -> Option<Pace> {
        SAMPLER.with(|sampler| {
            let interpreted = sampler.interpreted.get().saturating_add(interpreted);
            // What is still interpreted after a few idle runs has mostly been refused, or is cold.
            let is_due = interpreted
                >= self.period << (sampler.runs.get() / RUNS_PER_DOUBLING).min(6)
                && PENDING.load(Relaxed) == 0;
            sampler.interpreted.set(if is_due { 0 } else { interpreted });
            sampler.runs.update(|runs| runs.saturating_add(is_due.into()));
            Some(Pace { budget, to_show: is_due.then_some(self.shown), quiet: self.period / 4 })
        })
    }

    fn observe(&self, function: &Value, index: usize, registers: &[Value], is_last: bool) {
        let (code, captures) = raw::slots(function).split_first().expect("a function has code");
        if let Some(profile) = Profile::of(code) {
            let (seen, proto) = (&profile.seen[index], profile.proto());
            seen.note(&proto.code()[index], registers, captures);
            if profile.flow().loop_end(index).is_some() || may_resume_at(proto.code(), index) {
                seen.note_objects(&registers[..proto.first_temporary(index).max(Reg::ARGUMENTS)]);
            }
            if captures.is_empty() && function.is_pinned() {
                profile.closure.get_or_init(|| function.clone());
            }
            if seen.heat.load(Relaxed) >= self.heat {
                WARMED.with_borrow_mut(|warmed| {
                    if !warmed.iter().any(|other| other.words() == code.words()) {
                        warmed.push(code.clone());
                    }
                });
            } else if is_last {
                // Long code takes many runs to warm up.
                SAMPLER.with(|sampler| sampler.runs.set(0));
            }
        }
        if is_last || self.explores {
            self.compile_hottest(&WARMED.take());
        }
    }

    fn observe_break(&self) {
        SAMPLER.with(|sampler| sampler.breaks.update(|breaks| breaks.saturating_add(1)));
    }

    fn run(&self, entry: usize, host: &mut Host) -> Result<bool, Stop> {
        host.context().check_budget()?;
        // SAFETY: the entry is one of the current frame's function.
        let (site, epoch) = (unsafe { Site::at(entry) }, checked_epoch());
        let count = if let Start::Call { count, .. } = site.start { count.into() } else { 0 };
        let Some((unit, gate)) = site.unit().zip(Backend::get().and_then(|it| it.gate(count)))
        else {
            site.offer_to_interpreter(false);
            // New code may have come meanwhile.
            site.unit().inspect(|_| site.offer_to_interpreter(true));
            return Ok(false);
        };
        let is_on_trial = !self.is_insistent && site.trial[0].load(Relaxed) < TRIAL_RUNS;
        let trial = is_on_trial.then(|| Request::new(site));
        let Stay { outcome, miss, spent } = run::enter(site, unit, gate, epoch, host);
        match (miss, trial) {
            (Some(request), _) => self.note_miss(request, host),
            (None, Some(trial)) if *host.budget() >= 0 => self.try_out(trial.site(), spent),
            _ => {}
        }
        if !matches!(outcome, Ok(true)) {
            host.count_as_interpreted(COST_OF_LEAVING);
        }
        outcome
    }
}
