//! Places in code, and the frames in a stack.
//!
//! The first register of a frame holds its function, or only borrows it from a caller or a pinned
//! global. Either way the function outlives the frame, and with it all that its instructions point
//! to. The second holds the distance to the caller's frame and where the caller goes on.
#![allow(unsafe_code)]

use super::Builtin;
use kc3_lang::bytecode::{Entries, Global, Holds, Kept, Op, Pinned, Proto, Reg};
use kc3_lang::value::Function;
use kc3_lang::{Place, Value};

/// The code under the first frame. `Resume` there ends the process.
static START: [Op; 2] = [Op::Call { base: Reg::new(0), count: 0 }, Op::Resume];
/// The code of a routine. Its calls come back to it.
static ROUTINE: Op = Op::Resume;
/// The function, the link, and the result of the routine's last call.
pub(super) const ROUTINE_FRAME: usize = 3;

/// The address of an instruction of the current frame's function.
#[derive(Clone, Copy, PartialEq)]
pub struct Pc(*const Op);

// SAFETY: instructions are only read, or changed atomically.
unsafe impl Send for Pc {}

impl Pc {
    pub(super) fn start() -> Self {
        Self::at(START.as_ptr())
    }

    pub(super) fn routine() -> Self {
        Self::at(&raw const ROUTINE)
    }

    #[inline(always)]
    pub(super) fn at(op: *const Op) -> Self {
        Self(op)
    }

    #[inline(always)]
    pub(super) fn as_ptr(self) -> *const Op {
        self.0
    }

    #[inline(always)]
    pub(super) fn offset(self, by: i32) -> Self {
        Self::at(self.as_ptr().wrapping_offset(by as isize))
    }

    /// The result is used only while the frame is still there.
    #[inline(always)]
    pub(super) fn op<'a>(self) -> &'a Op {
        // SAFETY: the compiler's jumps stay inside their function, which the frame keeps alive.
        unsafe { &*self.as_ptr() }
    }

    /// Its position in the function of the frame whose first register is given, unless it is in none.
    #[inline(always)]
    pub(super) fn op_index(self, first: &Value) -> Option<usize> {
        (!self.is_under_frames() && self != Self::routine()).then(|| {
            (self.0.addr() - function_of(first).proto.code().as_ptr().addr()) / size_of::<Op>()
        })
    }

    #[inline(always)]
    pub(super) fn may_have_entry(self) -> bool {
        Entries::may_include(self.as_ptr())
    }

    /// Where machine code takes over here, or 0.
    #[inline]
    pub(super) fn entry(self, first: &Value) -> usize {
        self.op_index(first).map_or(0, |index| function_of(first).proto.machine_code.at(index))
    }

    /// Whether no frame has been pushed yet, or the last has been popped.
    pub(super) fn is_under_frames(self) -> bool {
        START.as_ptr_range().contains(&self.as_ptr())
    }
}

/// The built-in behind a function, if it is one.
#[inline(always)]
pub fn builtin_of(proto: &Proto) -> Option<&'static Builtin> {
    // SAFETY: `Builtin::to_value` is the only writer of `native`, and stores a `&'static Builtin`.
    unsafe { std::ptr::with_exposed_provenance::<Builtin>(proto.native).as_ref() }
}

/// The same for a global's value, if it captures nothing.
#[inline(always)]
pub(super) fn pinned_builtin(pinned: &Pinned) -> Option<&'static Builtin> {
    // SAFETY: it is a copy of `native`.
    unsafe { std::ptr::with_exposed_provenance::<Builtin>(pinned.native()).as_ref() }
}

/// What an instruction of a running function points to.
#[inline(always)]
pub fn kept<T>(kept: &Kept<T>) -> &T {
    // SAFETY: the `Proto` that holds the instruction owns it.
    unsafe { &*kept.as_ptr() }
}

#[inline(always)]
pub(super) fn link(distance: usize, resume_at: Pc) -> Value {
    Value::opaque(distance as u32, resume_at.0.expose_provenance() as u64)
}

#[inline(always)]
pub(super) fn follow(link: &Value) -> (usize, Pc) {
    let (head, bits) = link.words();
    ((head >> 32) as usize, Pc(std::ptr::with_exposed_provenance(bits as usize)))
}

/// Stands for a function that something else keeps alive for as long as the frame.
#[inline(always)]
pub(super) fn borrow(function: &Value) -> Value {
    Value::opaque(0, function.words().1)
}

/// The function of a frame, given its first register.
#[inline(always)]
pub(super) fn function_of<'a>(first: &Value) -> Function<'a> {
    // SAFETY: see the module's note. The parts lie in the function's object, not in the value.
    unsafe {
        let function = Value::function_at(first.words().1);
        std::mem::transmute::<Function<'_>, Function<'a>>(function.as_function().unwrap_unchecked())
    }
}

/// The function of a frame, for as long as the frame is there.
#[inline(always)]
pub(super) fn function_value(first: &Value) -> std::mem::ManuallyDrop<Value> {
    // SAFETY: see the module's note.
    unsafe { Value::function_at(first.words().1) }
}

pub(super) struct Frame<'a> {
    pub proto: &'a Proto,
    pub base: usize,
    pc: Pc,
}

impl<'a> Frame<'a> {
    pub fn size(&self) -> usize {
        self.proto.frame_size().max(ROUTINE_FRAME)
    }

    fn index(&self) -> usize {
        self.pc.0.addr().wrapping_sub(self.proto.code().as_ptr().addr()) / size_of::<Op>()
    }

    pub fn place(&self) -> Option<&'a Place> {
        self.proto.place_of(self.index()).filter(|_| self.proto.native == 0)
    }

    /// Where in the stack its callees find variables, with what hides others first.
    pub fn exposed(&self) -> impl DoubleEndedIterator<Item = (usize, Holds)> + use<'a> {
        let (index, base) = (self.index() as u32, self.base);
        let rows = self.proto.exposed.iter().filter(move |row| row.instructions.contains(&index));
        let heirs = self.heirs().map(|at| (at, Holds::Variables));
        heirs.into_iter().chain(rows.map(move |row| (base + row.register.index(), row.holds)))
    }

    /// If it has made the first of a chain of tail calls, where the later ones leave their variables.
    pub fn heirs(&self) -> Option<usize> {
        match self.pc.op() {
            Op::TailCallExposing { base, .. } => Some(self.base + base.index() - 1),
            _ => None,
        }
    }

    pub fn call_fallback(&self, base: Reg) -> Option<&'static Global> {
        self.proto.call_fallback(self.index(), base)
    }

    pub fn fallback(&self, register: Reg) -> Option<&'static Global> {
        self.proto.fallback(self.index(), register)
    }
}

/// From the frame at `base` outward.
pub(super) fn frames(
    stack: &[Value],
    mut pc: Pc,
    mut base: usize,
) -> impl Iterator<Item = Frame<'_>> {
    std::iter::from_fn(move || {
        if pc.is_under_frames() {
            return None;
        }
        let frame = Frame { proto: function_of(&stack[base]).proto, base, pc };
        let (distance, resume_at) = follow(&stack[base + 1]);
        // A caller stands at its call, just before where it goes on.
        pc = if resume_at == Pc::routine() { resume_at } else { resume_at.offset(-1) };
        base -= distance;
        Some(frame)
    })
}
