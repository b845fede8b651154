//! What the interpreter has shown of one instruction. Threads race here; a lost note costs one more guess.

use super::{Kinds, Operands};
use kc3_lang::Value;
use kc3_lang::bytecode::Op;
use kc3_lang::value::raw;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};

#[derive(Default)]
pub struct Seen {
    runs: AtomicU32,
    /// Runs since its function was last considered for compiling.
    pub heat: AtomicU32,
    /// Of the first two registers that it reads.
    kinds: [AtomicU32; 2],
    /// The shape of the record that it reads, or the code of the function that it calls.
    model: OnceLock<Value>,
    has_other_models: AtomicBool,
    /// Whether it has taken apart an object that nothing else held.
    has_had_sole_object: AtomicBool,
    /// The registers that held objects. The last bit stands for all the rest.
    objects: AtomicU64,
    /// Guesses about it that have failed since anything new was seen.
    failures: AtomicU32,
}

impl Seen {
    pub fn note(&self, op: &Op, registers: &[Value], captures: &[Value]) {
        self.runs.store(self.runs().saturating_add(1), Relaxed);
        self.heat.store(self.heat.load(Relaxed).saturating_add(1), Relaxed);
        let mut is_new = false;
        let reads = Operands::of(op).reads;
        for (kinds, &register) in self.kinds.iter().zip(&reads) {
            let (before, kind) = (kinds.load(Relaxed), Kinds::of(&registers[register]).0);
            if before & kind == 0 {
                kinds.store(before | kind, Relaxed);
                is_new = true;
            }
        }
        if let Op::Bind { src, .. } | Op::MatchCons { src, .. } | Op::MatchPair { src, .. } = *op
            && registers[src.index()].is_unique()
        {
            is_new |= !self.has_had_sole_object.swap(true, Relaxed);
        }
        let subject = match *op {
            Op::Call { base: src, .. }
            | Op::TailCall { base: src, .. }
            | Op::CallLocal { src, .. }
            | Op::Field { src, .. }
            | Op::Test { src, .. }
            | Op::Bind { src, .. }
            | Op::Struct { update: true, first: src, .. } => registers.get(src.index()),
            Op::CallCapture { index, .. } => captures.get(usize::from(index)),
            _ => None,
        };
        if subject.is_some_and(|subject| self.note_model(subject)) || is_new {
            self.failures.store(0, Relaxed);
        }
    }

    fn note_model(&self, subject: &Value) -> bool {
        let code = subject.as_function().map(|_| &raw::slots(subject)[0]);
        let Some(model) = code.or(subject.record_shape()) else { return false };
        // Holding code that can be freed could close a ring of references.
        let is_first = self.model.get().is_none() && code.is_none_or(Value::is_pinned);
        if is_first && self.model.set(model.clone()).is_ok() {
            return true;
        }
        let is_other = self.model.get().is_none_or(|first| first.words() != model.words());
        is_other && !self.has_other_models.swap(true, Relaxed)
    }

    /// Comes with [`Self::note`] where machine code might take over.
    pub fn note_objects(&self, registers: &[Value]) {
        let objects = registers.iter().enumerate().filter(|(_, value)| value.is_heap());
        self.objects.fetch_or(objects.fold(0, |bits, (at, _)| bits | 1 << at.min(63)), Relaxed);
    }

    pub fn note_failure(&self) {
        self.failures.store(self.failures.load(Relaxed).saturating_add(1), Relaxed);
    }

    pub fn runs(&self) -> u32 {
        self.runs.load(Relaxed)
    }

    pub fn kinds(&self, operand: usize) -> Kinds {
        Kinds(self.kinds[operand].load(Relaxed))
    }

    /// The model, if there has been only one.
    pub fn model(&self) -> Option<&Value> {
        self.model.get().filter(|_| !self.has_other_models.load(Relaxed))
    }

    pub fn had_only_shared_objects(&self) -> bool {
        self.runs() > 0 && !self.has_had_sole_object.load(Relaxed)
    }

    pub fn held_object(&self, register: usize) -> bool {
        self.objects.load(Relaxed) >> register.min(63) & 1 == 1
    }

    /// Whether guesses fail for a reason that the kinds do not show, such as an overflow.
    pub fn defies_guesses(&self) -> bool {
        self.failures.load(Relaxed) >= 2
    }
}
