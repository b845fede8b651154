//! What hangs on a function: its notes, the places where machine code starts, and that code.
#![allow(unsafe_code)]

use crate::limits;
use crate::study::{Flow, Kinds, Seen};
use kc3_lang::Value;
use kc3_lang::bytecode::{Entries, Global, Proto, epoch};
use kc3_lang::value::{Kind, raw};
use parking_lot::Mutex;
use std::any::Any;
use std::collections::BTreeSet;
use std::mem::ManuallyDrop;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

pub struct Profile {
    /// The second word of the value that holds the function's code, and with it this.
    owner: u64,
    pub seen: Box<[Seen]>,
    /// The one closure of code that captures nothing, once that is immortal.
    pub closure: OnceLock<Value>,
    flow: OnceLock<Flow>,
    #[expect(clippy::vec_box, reason = "machine code holds their addresses")]
    sites: Mutex<Vec<Box<Site>>>,
}

/// How a unit of machine code is entered.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    /// By a call. The caller keeps each argument whose bit is set in `lent`.
    Call { count: u16, lent: u16 },
    /// From the interpreter, in the middle of the function.
    Resume,
}

pub struct Site {
    owner: u64,
    pub index: usize,
    pub start: Start,
    /// Whether all its units have the profile's `closure`. If not, a call leaves its own in the `Run`.
    pub knows_closure: bool,
    /// The address of the current unit's code, or 0.
    pub code: AtomicUsize,
    unit: AtomicPtr<Unit>,
    /// Since the last compilation: failed guesses, and calls that found no code.
    pub misses: AtomicU32,
    pub versions: AtomicU32,
    /// Set while it waits for the compiler, and for good if that has refused it.
    pub is_queued: AtomicBool,
    /// The interpreter's first entries, and the budget that they used.
    pub trial: [AtomicU32; 2],
    /// How often it has been hot in the interpreter after a failed trial.
    pub times_wanted: AtomicU32,
    #[expect(clippy::vec_box, reason = "running code holds their addresses")]
    units: Mutex<Vec<Box<Unit>>>,
}

pub struct Unit {
    pub address: usize,
    /// The registers that the interpreter hands over, in order.
    pub passed: Box<[usize]>,
    pub assumptions: Assumptions,
    /// The memory of the code, and all that it points to.
    pub _parts: Box<dyn Any + Send + Sync>,
}

#[derive(Default)]
pub struct Assumptions {
    /// Immortal values, by their words.
    pub globals: Vec<(&'static Global, (u64, u64))>,
    pub unborn: Kinds,
}

impl Assumptions {
    fn hold(&self) -> bool {
        let is_same = |&(global, words): &(&Global, (u64, u64))| {
            global.watch() && global.pinned().is_some_and(|pinned| pinned.value.words() == words)
        };
        self.unborn.is_within(Kinds::unborn()) && self.globals.iter().all(is_same)
    }
}

/// The addresses of the sites that have code. A site leaves before it is freed.
static INSTALLED: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());
/// The last epoch for which their assumptions were checked.
static CHECKED: AtomicU64 = AtomicU64::new(0);

/// An epoch in which the assumptions of all installed code hold.
#[inline]
pub fn checked_epoch() -> u64 {
    let now = epoch();
    if CHECKED.load(Acquire) < now {
        retire_stale_code(now);
    }
    now
}

#[cold]
fn retire_stale_code(now: u64) {
    let mut installed = INSTALLED.lock();
    if CHECKED.load(Acquire) < now {
        installed.retain(|&address| {
            // SAFETY: see `INSTALLED`.
            let site = unsafe { Site::at(address) };
            let holds = site.unit().is_some_and(|unit| unit.assumptions.hold());
            if !holds {
                site.publish(None);
            }
            holds
        });
        CHECKED.store(now, Release);
    }
}

/// # Safety
/// The code whose value has that second word outlives the result.
pub unsafe fn proto_at<'a>(bits: u64) -> &'a Proto {
    // SAFETY: the caller's promise. The code lies in the object, not in the value.
    unsafe {
        &*std::ptr::from_ref(raw::value(Kind::Proto as u64, bits).as_proto().unwrap_unchecked())
    }
}

impl Profile {
    /// `None` for a function that is never compiled. Those that show their variables to their
    /// callees, under dynamic scope, need the interpreter's frames.
    pub fn of(code: &Value) -> Option<&Self> {
        let proto = code.as_proto().filter(|proto| {
            (1..=limits::MOST_INSTRUCTIONS).contains(&proto.code().len())
                && proto.frame_size() <= limits::MOST_REGISTERS
                && proto.exposed.is_empty()
        })?;
        let attachment = proto.machine_code.attachment.get_or_init(|| {
            Box::new(Self {
                owner: code.words().1,
                seen: proto.code().iter().map(|_| Seen::default()).collect(),
                closure: OnceLock::new(),
                flow: OnceLock::new(),
                sites: Mutex::default(),
            })
        });
        attachment.downcast_ref()
    }

    pub fn proto(&self) -> &Proto {
        // SAFETY: it owns this.
        unsafe { proto_at(self.owner) }
    }

    pub fn owner(&self) -> u64 {
        self.owner
    }

    pub fn flow(&self) -> &Flow {
        self.flow.get_or_init(|| Flow::of(self.proto()))
    }

    /// The heads of the loops that have been seen to repeat.
    pub fn loops(&self) -> impl Iterator<Item = usize> {
        let jumps = self.flow().back_jumps.iter();
        jumps.filter(|(from, _)| self.seen[*from].runs() > 0).map(|(_, head)| *head)
    }

    pub fn has_loop(&self) -> bool {
        self.loops().next().is_some()
    }

    /// The site that starts so, or else the one that is lent nothing.
    pub fn site(&self, index: usize, mut start: Start) -> &Site {
        let mut sites = self.sites.lock();
        let find = |sites: &[Box<Site>], start: Start| {
            sites.iter().position(|site| (site.index, site.start) == (index, start))
        };
        let is_crowded =
            sites.iter().filter(|it| it.index == index).count() >= limits::MOST_LENDINGS;
        if let (Start::Call { count, .. }, None, true) = (start, find(&sites, start), is_crowded) {
            start = Start::Call { count, lent: 0 };
        }
        let position = find(&sites, start).unwrap_or_else(|| {
            let (code, unit, misses, versions, is_queued, trial, times_wanted, units) =
                Default::default();
            let owner = self.owner;
            let site = Site {
                owner,
                index,
                start,
                knows_closure: self.closure.get().is_some(),
                code,
                unit,
                misses,
                versions,
                is_queued,
                trial,
                times_wanted,
                units,
            };
            sites.push(Box::new(site));
            sites.len() - 1
        });
        // SAFETY: a site stays in its box for as long as the profile lives.
        unsafe { Site::at(sites[position].address()) }
    }

    /// How the interpreter would enter at that instruction.
    pub fn start_at(&self, index: usize) -> Start {
        let proto = self.proto();
        let count = proto.arities().find(|&count| proto.entry(count as u16) == Some(index));
        match count.filter(|&count| count <= limits::MOST_ARGUMENTS) {
            Some(count) => Start::Call { count: count as u16, lent: 0 },
            None => Start::Resume,
        }
    }

    pub fn count_sites(&self, test: impl Fn(&Site) -> bool) -> usize {
        self.sites.lock().iter().filter(|site| test(site)).count()
    }

    pub fn any_site(&self, test: impl Fn(&Site) -> bool) -> bool {
        self.sites.lock().iter().any(|site| test(site))
    }
}

impl Drop for Profile {
    fn drop(&mut self) {
        for site in self.sites.get_mut().iter().filter(|site| site.versions.load(Relaxed) > 0) {
            INSTALLED.lock().remove(&site.address());
        }
    }
}

impl Site {
    pub fn address(&self) -> usize {
        std::ptr::from_ref(self).expose_provenance()
    }

    /// # Safety
    /// Its function outlives the result.
    pub unsafe fn at<'a>(address: usize) -> &'a Self {
        // SAFETY: the caller's promise.
        unsafe { &*std::ptr::with_exposed_provenance(address) }
    }

    /// The value that holds the function's code.
    pub fn owner(&self) -> ManuallyDrop<Value> {
        // SAFETY: it owns this.
        unsafe { raw::value(Kind::Proto as u64, self.owner) }
    }

    pub fn proto(&self) -> &Proto {
        // SAFETY: it owns this.
        unsafe { proto_at(self.owner) }
    }

    pub fn profile(&self) -> &Profile {
        let attachment = self.proto().machine_code.attachment.get();
        attachment.and_then(|it| it.downcast_ref()).expect("a site lies in a profile")
    }

    #[inline]
    pub fn unit(&self) -> Option<&Unit> {
        // SAFETY: it is null or one of `units`.
        unsafe { self.unit.load(Acquire).as_ref() }
    }

    /// Makes it the current unit, unless something that it assumes has changed meanwhile.
    pub fn install(&self, unit: Unit) {
        let unit = Box::new(unit);
        let mut installed = INSTALLED.lock();
        if unit.assumptions.hold() {
            let mut units = self.units.lock();
            units.push(unit);
            self.publish(units.last().map(|unit| &**unit));
            installed.insert(self.address());
            self.begin_trial();
        }
    }

    pub fn begin_trial(&self) {
        self.trial.iter().for_each(|count| count.store(0, Relaxed));
        self.offer_to_interpreter(true);
    }

    fn publish(&self, unit: Option<&Unit>) {
        let address = unit.map_or(0, |unit| unit.address);
        let pointer = unit.map_or(std::ptr::null(), std::ptr::from_ref);
        self.unit.store(pointer.cast_mut(), Release);
        self.code.store(address, Release);
        if let Start::Call { count, lent: 0 } = self.start
            && usize::from(count) < Entries::ARITIES
        {
            self.proto().machine_code.by_arity[usize::from(count)].store(address, Release);
        }
    }

    pub fn offer_to_interpreter(&self, is_offered: bool) {
        if matches!(self.start, Start::Resume | Start::Call { lent: 0, .. }) {
            let (proto, entry) = (self.proto(), if is_offered { self.address() } else { 0 });
            proto.machine_code.set(proto.code(), self.index, entry);
        }
    }
}

/// A site, with a reference that keeps its function alive.
pub struct Request(Value, usize);

impl Request {
    pub fn new(site: &Site) -> Self {
        Self(Value::clone(&site.owner()), site.address())
    }

    pub fn site(&self) -> &Site {
        debug_assert!(self.0.as_proto().is_some());
        // SAFETY: see the type's note.
        unsafe { Site::at(self.1) }
    }
}
