//! Cranelift, set up for this processor, and the few pieces of code that all units share.
#![allow(unsafe_code)]

use crate::ir::{Condition, Ir, TRUSTED, Word, emit};
use crate::limits;
use crate::memory::Code;
use crate::run::{Gate, Run, queries};
use cranelift_codegen::Context;
use cranelift_codegen::binemit::Reloc;
use cranelift_codegen::ir::condcodes::IntCC;
use cranelift_codegen::ir::types::{I32, I64};
use cranelift_codegen::ir::{self, AtomicRmwOp, Opcode, StackSlotData, StackSlotKind};
use cranelift_codegen::isa::{CallConv, OwnedTargetIsa};
use cranelift_codegen::settings::{self, Configurable};
use kc3_lang::Value;
use kc3_lang::value::{Kind, raw};
use std::mem::offset_of;
use std::sync::{LazyLock, OnceLock};

pub const FIRST: usize = offset_of!(raw::Class, first);
pub const ROOM: usize = offset_of!(raw::Class, room);

pub struct Backend {
    isa: OwnedTargetIsa,
    stubs: [OnceLock<Option<Code>>; Stub::ALL.len()],
    /// By the number of arguments.
    gates: [OnceLock<Option<Code>>; limits::MOST_ARGUMENTS + 1],
}

/// Code of two parameters that changes no register, so that a rare call of it costs the usual path nothing.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stub {
    /// Adds a reference to an object.
    Retain,
    /// Gives one up, and has `Free` take the last.
    Release,
    /// Frees a small slab itself, unless it lies too deep. The number is that of the slabs being freed around it.
    Free(u8),
    /// These four call the functions of their names in `queries`.
    RetainInRust,
    ReleaseInRust,
    Refill,
    Give,
}

/// The addresses of those that units call.
#[derive(Clone, Copy)]
pub struct Stubs {
    pub retain: Word,
    pub release: Word,
    pub refill: Word,
    pub give: Word,
}

impl Stub {
    const DEEPEST: u8 = 2;
    const ALL: [Self; 9] = {
        use Stub::*;
        [Retain, Release, Free(0), Free(1), Free(2), RetainInRust, ReleaseInRust, Refill, Give]
    };
}

/// Other processors have not been tested, and would need their instruction caches cleared.
pub const KNOWS_THIS_MACHINE: bool = cfg!(all(target_arch = "x86_64", unix));

impl Backend {
    /// `None` where there can be no machine code.
    pub fn get() -> Option<&'static Self> {
        static BACKEND: LazyLock<Option<Backend>> = LazyLock::new(|| {
            let mut flags = settings::builder();
            let verifies = if cfg!(debug_assertions) { "true" } else { "false" };
            for (name, value) in [
                // The translation folds and reuses values itself, and a quick compiler pays more.
                ("opt_level", "none"),
                ("enable_verifier", verifies),
                ("enable_pinned_reg", "true"),
                ("preserve_frame_pointers", "true"),
                ("unwind_info", "false"),
            ] {
                flags.set(name, value).expect("Cranelift has these settings");
            }
            let isa = cranelift_native::builder().ok()?.finish(settings::Flags::new(flags)).ok()?;
            let backend = Backend { isa, stubs: Default::default(), gates: Default::default() };
            backend.gate(0).is_some().then_some(backend)
        });
        BACKEND.as_ref()
    }

    /// `None` if its frame is too large, or the system refuses executable memory.
    pub fn assemble(&self, ir: Ir, name: impl FnOnce() -> String) -> Option<Code> {
        let mut context = Context::for_function(ir.finish());
        let code = match context.compile(&*self.isa, &mut Default::default()) {
            Ok(code) => code,
            Err(error) => panic!("Cranelift refuses {}: {:?}", name(), error.inner),
        };
        let mut bytes = code.code_buffer().to_vec();
        for call in code.buffer.relocs() {
            assert!(call.kind == Reloc::X86CallPCRel4, "all but its calls of itself are constants");
            let distance = (call.addend - i64::from(call.offset)) as i32;
            bytes[call.offset as usize..][..4].copy_from_slice(&distance.to_le_bytes());
        }
        // The return address, the frame pointer, and the arguments that no register holds.
        let overhead = 16 * (limits::MOST_ARGUMENTS + 1);
        let frame = code.buffer.frame_layout()?.frame_to_fp_offset as usize + overhead;
        (frame <= limits::MOST_FRAME_BYTES).then(|| Code::new(&bytes, name).ok())?
    }

    #[inline]
    pub fn gate(&self, arguments: usize) -> Option<Gate> {
        let code = self.gates[arguments].get_or_init(|| {
            self.assemble(write_gate(arguments), || format!("kc3 gate {arguments}"))
        });
        let address = std::ptr::with_exposed_provenance::<()>(code.as_ref()?.address());
        // SAFETY: `write_gate` gives it that signature.
        Some(unsafe { std::mem::transmute::<*const (), Gate>(address) })
    }

    pub fn stubs(&self) -> Option<Stubs> {
        let [retain, release, refill, give] =
            [Stub::Retain, Stub::Release, Stub::Refill, Stub::Give].map(|it| self.stub(it));
        Some(Stubs { retain: retain?, release: release?, refill: refill?, give: give? })
    }

    fn stub(&self, stub: Stub) -> Option<Word> {
        let code = self.stubs[Stub::ALL.iter().position(|&it| it == stub)?]
            .get_or_init(|| self.assemble(self.write_stub(stub)?, || format!("kc3 {stub:?}")));
        Some(Word::Known(code.as_ref()?.address() as u64))
    }

    fn write_stub(&self, stub: Stub) -> Option<Ir> {
        let (mut ir, parameters) = Ir::new(CallConv::PreserveAll, 2, 0);
        let words = [parameters[0].into(), parameters[1].into()];
        match stub {
            Stub::Retain => {
                write_count(&mut ir, words, AtomicRmwOp::Add, self.stub(Stub::RetainInRust)?)
            }
            Stub::Release => {
                write_count(&mut ir, words, AtomicRmwOp::Sub, self.stub(Stub::Free(0))?)
            }
            Stub::Free(depth) => {
                let inner =
                    if depth < Stub::DEEPEST { Stub::Free(depth + 1) } else { Stub::ReleaseInRust };
                let [inner, give, in_rust] =
                    [inner, Stub::Give, Stub::ReleaseInRust].map(|it| self.stub(it));
                write_free(&mut ir, words, [inner?, give?, in_rust?]);
            }
            Stub::RetainInRust => [] = ir.call_rust(queries::retain as _, &words),
            Stub::ReleaseInRust => [] = ir.call_rust(queries::release as _, &words),
            Stub::Refill => [] = ir.call_rust(queries::refill as _, &words[..1]),
            Stub::Give => [] = ir.call_rust(queries::give as _, &words),
        }
        ir.give(&[]);
        Some(ir)
    }
}

fn write_gate(count: usize) -> Ir {
    let (mut ir, parameters) = Ir::new(CallConv::SystemV, 4, 1);
    let (run, outer) = (parameters[0], ir.run());
    // Rust expects to get that register back.
    let saved =
        ir.function.create_sized_stack_slot(StackSlotData::new(StackSlotKind::ExplicitSlot, 8, 3));
    let saved = emit!(ir, stack_addr(I64, saved, 0));
    ir.store(outer, saved, 0);
    emit!(ir, set_pinned_reg(run));
    let mut arguments: Vec<Word> = parameters[2..].iter().map(|&it| it.into()).collect();
    arguments.extend((0..2 * count).map(|word| Word::Int(ir.load(run, Run::WORDS + 8 * word))));
    let [head, bits, budget] = ir.call(CallConv::Tail, parameters[1].into(), &arguments);
    ir.store(head, run, Run::WORDS);
    ir.store(bits, run, Run::WORDS + 8);
    let outer = ir.load(saved, 0);
    emit!(ir, set_pinned_reg(outer));
    ir.give(&[budget.into()]);
    ir
}

/// Changes a count as `Value` does. Handles, and objects that have to be freed, are left to `otherwise`.
fn write_count(ir: &mut Ir, [head, bits]: [Word; 2], change: AtomicRmwOp, otherwise: Word) {
    let (done, slow, object) = (ir.new_block(), ir.new_block(), ir.int(bits));
    let count = emit!(ir, atomic_load(I32, TRUSTED, object));
    ir.unless(
        Condition::Int(IntCC::UnsignedLessThan, count, Word::Known(raw::IMMORTAL.into())),
        done,
    );
    let is_plain = ir.compare_byte(IntCC::NotEqual, head, Kind::Handle as u8);
    ir.unless(is_plain, slow);
    if change == AtomicRmwOp::Sub {
        ir.unless(Condition::Int(IntCC::NotEqual, count, 1.into()), slow);
    }
    let one = emit!(ir, iconst(I32, 1));
    let before = emit!(ir, atomic_rmw(I32, TRUSTED, change, object, one));
    if change == AtomicRmwOp::Sub {
        // Another thread gave up its reference meanwhile, so this was the last after all.
        ir.unless(Condition::Int(IntCC::Equal, before, 1.into()), done);
        emit!(ir, store(TRUSTED, one, object, 0));
    }
    ir.jump(if change == AtomicRmwOp::Sub { slow } else { done }, &[]);
    ir.block = slow;
    let [] = ir.call(CallConv::PreserveAll, otherwise, &[head, bits]);
    ir.jump(done, &[]);
    ir.block = done;
}

/// Takes a handle, or the only reference to another object.
fn write_free(ir: &mut Ir, [head, bits]: [Word; 2], [inner, give, in_rust]: [Word; 3]) {
    let (done, slow, object) = (ir.new_block(), ir.cold_block(), ir.int(bits));
    let is_slab = ir.compare_byte(IntCC::UnsignedLessThan, head, Kind::Str as u8);
    ir.unless(is_slab, slow);
    let len = emit!(ir, uload32(TRUSTED, object, raw::LENGTH as i32));
    let last = ir.add(len, -1);
    ir.unless(
        Condition::Int(IntCC::UnsignedLessThan, last, (raw::CLASSES as i64 - 1).into()),
        slow,
    );
    let bytes = ir.binary(Opcode::Imul, len, size_of::<Value>() as i64);
    let (end, each) = (ir.binary(Opcode::Iadd, object, bytes), ir.new_block());
    let at = ir.parameter(each);
    ir.jump(each, &[object]);
    ir.block = each;
    let slot = [0, 8].map(|word| Word::Int(ir.load(at, raw::SLOTS + word)));
    let is_object = ir.compare_byte(IntCC::SignedGreaterThanOrEqual, slot[0], Kind::Tuple as u8);
    ir.when(is_object, false, |ir| write_count(ir, slot, AtomicRmwOp::Sub, inner));
    let (next, emptied) = (ir.add(at, size_of::<Value>() as i64), ir.new_block());
    let has_more = emit!(ir, icmp(IntCC::NotEqual, next, end));
    emit!(ir, brif(has_more, each, &[next.into()], emptied, &[]));
    ir.block = emptied;
    let (run, offset) = (ir.run(), ir.binary(Opcode::Imul, len, size_of::<raw::Class>() as i64));
    let classes = ir.load(run, Run::SPARE);
    let class = ir.binary(Opcode::Iadd, classes, offset);
    write_give(ir, (class, 0), [object.into(), len.into()], give);
    ir.jump(done, &[]);
    ir.block = slow;
    let [] = ir.call(CallConv::PreserveAll, in_rust, &[head, bits]);
    ir.jump(done, &[]);
    ir.block = done;
}

/// Makes a slab, given with its length, the first spare one of the class at that address and offset.
pub fn write_give(ir: &mut Ir, (classes, class): (ir::Value, usize), slab: [Word; 2], give: Word) {
    let (room, full, done) = (ir.load(classes, class + ROOM), ir.cold_block(), ir.new_block());
    ir.unless(Condition::Int(IntCC::NotEqual, room, 0.into()), full);
    let (room, first, object) =
        (ir.add(room, -1), ir.load(classes, class + FIRST), ir.int(slab[0]));
    ir.store(room, classes, class + ROOM);
    ir.store(first, object, 0);
    ir.store(object, classes, class + FIRST);
    ir.jump(done, &[]);
    ir.block = full;
    let [] = ir.call(CallConv::PreserveAll, give, &slab);
    ir.jump(done, &[]);
    ir.block = done;
}
