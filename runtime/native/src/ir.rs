//! Writing Cranelift's instructions, in machine words.

use cranelift_codegen::cursor::{Cursor, FuncCursor};
use cranelift_codegen::entity::EntitySet;
use cranelift_codegen::ir::condcodes::{CondCode, FloatCC, IntCC};
use cranelift_codegen::ir::types::{F64, I8, I64};
use cranelift_codegen::ir::{
    AbiParam, Block, BlockArg, ExtFuncData, ExternalName, Function, InstBuilder, MemFlagsData,
    Opcode, SigRef, Signature, UserExternalName, UserFuncName, Value,
};
use cranelift_codegen::isa::CallConv;
use smallvec::SmallVec;

pub const TRUSTED: MemFlagsData = MemFlagsData::trusted();

/// 64 bits, known now or worked out by the code.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Word {
    Known(u64),
    Int(Value),
    Float(Value),
    /// In a description of several ways to one place, a word that differs between them.
    Varying,
}

impl Word {
    pub fn of<T>(address: *const T) -> Self {
        Self::Known(address.expose_provenance() as u64)
    }

    pub fn known(self) -> Option<u64> {
        if let Self::Known(word) = self { Some(word) } else { None }
    }
}

impl From<i64> for Word {
    fn from(number: i64) -> Self {
        Self::Known(number as u64)
    }
}

impl From<Value> for Word {
    fn from(value: Value) -> Self {
        Self::Int(value)
    }
}

/// A test that has not been written yet, so that it can be turned round.
#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Known(bool),
    /// The second has the type of the first.
    Int(IntCC, Value, Word),
    Float(FloatCC, Value, Value),
}

impl std::ops::Not for Condition {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Known(truth) => Self::Known(!truth),
            Self::Int(code, a, b) => Self::Int(code.complement(), a, b),
            Self::Float(code, a, b) => Self::Float(code.complement(), a, b),
        }
    }
}

pub struct Ir {
    pub function: Function,
    pub block: Block,
    signatures: Vec<((CallConv, usize, usize), SigRef)>,
}

/// `ir.ins().iadd(a, b)` would borrow a temporary cursor for too long.
macro_rules! emit {
    ($ir:expr, $name:ident($($argument:expr),*)) => {
        cranelift_codegen::ir::InstBuilder::$name($ir.cursor().ins(), $($argument),*)
    };
}
pub(crate) use emit;

fn signature(convention: CallConv, parameters: usize, results: usize) -> Signature {
    let words = |count: usize| vec![AbiParam::new(I64); count];
    Signature { params: words(parameters), returns: words(results), call_conv: convention }
}

impl Ir {
    /// A function, and its parameters.
    pub fn new(convention: CallConv, parameters: usize, results: usize) -> (Self, Vec<Value>) {
        let signature = signature(convention, parameters, results);
        let mut function = Function::with_name_signature(UserFuncName::default(), signature);
        let block = function.dfg.make_block();
        function.layout.append_block(block);
        let parameters =
            (0..parameters).map(|_| function.dfg.append_block_param(block, I64)).collect();
        (Self { function, block, signatures: Vec::new() }, parameters)
    }

    pub fn cursor(&mut self) -> FuncCursor<'_> {
        FuncCursor::new(&mut self.function).at_bottom(self.block)
    }

    /// It is cold if the current one is.
    pub fn new_block(&mut self) -> Block {
        let block = self.function.dfg.make_block();
        self.function.layout.append_block(block);
        if self.function.layout.is_cold(self.block) {
            self.function.layout.set_cold(block);
        }
        block
    }

    pub fn cold_block(&mut self) -> Block {
        let block = self.new_block();
        self.function.layout.set_cold(block);
        block
    }

    pub fn parameter(&mut self, block: Block) -> Value {
        self.function.dfg.append_block_param(block, I64)
    }

    pub fn int(&mut self, word: impl Into<Word>) -> Value {
        match word.into() {
            Word::Known(word) => emit!(self, iconst(I64, word as i64)),
            Word::Int(value) => value,
            Word::Float(value) => emit!(self, bitcast(I64, MemFlagsData::new(), value)),
            Word::Varying => unreachable!("a description is given parameters before it is used"),
        }
    }

    pub fn float(&mut self, word: Word) -> Value {
        match word {
            Word::Known(word) => emit!(self, f64const(f64::from_bits(word))),
            Word::Float(value) => value,
            word => {
                let value = self.int(word);
                emit!(self, bitcast(F64, MemFlagsData::new(), value))
            }
        }
    }

    pub fn binary(&mut self, opcode: Opcode, a: impl Into<Word>, b: impl Into<Word>) -> Value {
        let (a, b) = (self.int(a), self.int(b));
        let mut cursor = self.cursor();
        let (instruction, graph) = cursor.ins().Binary(opcode, I64, a, b);
        graph.first_result(instruction)
    }

    pub fn add(&mut self, a: impl Into<Word>, b: i64) -> Value {
        if b == 0 { self.int(a) } else { self.binary(Opcode::Iadd, a, b) }
    }

    pub fn load(&mut self, address: impl Into<Word>, offset: usize) -> Value {
        let address = self.int(address);
        emit!(self, load(I64, TRUSTED, address, offset as i32))
    }

    pub fn store(&mut self, word: impl Into<Word>, address: Value, offset: usize) {
        let value = match word.into() {
            Word::Float(value) => value,
            word => self.int(word),
        };
        emit!(self, store(TRUSTED, value, address, offset as i32));
    }

    /// The address of the `Run`.
    pub fn run(&mut self) -> Value {
        emit!(self, get_pinned_reg(I64))
    }

    pub fn compare(&mut self, code: IntCC, a: impl Into<Word>, b: impl Into<Word>) -> Condition {
        match (a.into(), b.into()) {
            (Word::Known(a), Word::Known(b)) => {
                let is_signed = code.unsigned() != code;
                let order = if is_signed { (a as i64).cmp(&(b as i64)) } else { a.cmp(&b) };
                Condition::Known(match code.unsigned() {
                    IntCC::Equal => order.is_eq(),
                    IntCC::NotEqual => order.is_ne(),
                    IntCC::UnsignedLessThan => order.is_lt(),
                    IntCC::UnsignedLessThanOrEqual => order.is_le(),
                    IntCC::UnsignedGreaterThan => order.is_gt(),
                    _ => order.is_ge(),
                })
            }
            (a @ Word::Known(_), b) => self.compare(code.swap_args(), b, a),
            (a, b) => Condition::Int(code, self.int(a), b),
        }
    }

    /// Compares the low byte.
    pub fn compare_byte(&mut self, code: IntCC, word: Word, byte: u8) -> Condition {
        let word = self.int(word);
        Condition::Int(code, emit!(self, ireduce(I8, word)), Word::Known(byte.into()))
    }

    /// 1 or 0, in a byte.
    pub fn truth(&mut self, condition: Condition) -> Value {
        match condition {
            Condition::Known(truth) => emit!(self, iconst(I8, i64::from(truth))),
            Condition::Int(code, a, b) => {
                let b = match (b, self.function.dfg.value_type(a)) {
                    (Word::Known(b), width) => emit!(self, iconst(width, b as i64)),
                    _ => self.int(b),
                };
                emit!(self, icmp(code, a, b))
            }
            Condition::Float(code, a, b) => emit!(self, fcmp(code, a, b)),
        }
    }

    pub fn select(
        &mut self,
        condition: Condition,
        yes: impl Into<Word>,
        no: impl Into<Word>,
    ) -> Value {
        let (yes, no, truth) = (self.int(yes), self.int(no), self.truth(condition));
        emit!(self, select(truth, yes, no))
    }

    pub fn jump(&mut self, block: Block, arguments: &[Value]) {
        let arguments: SmallVec<[BlockArg; 8]> = arguments.iter().map(|&it| it.into()).collect();
        emit!(self, jump(block, &arguments));
    }

    pub fn branch(&mut self, condition: Condition, yes: Block, no: Block) {
        let truth = self.truth(condition);
        emit!(self, brif(truth, yes, &[], no, &[]));
    }

    /// Goes on in a new block if the condition holds.
    pub fn unless(&mut self, condition: Condition, otherwise: Block) {
        let next = self.new_block();
        self.branch(condition, next, otherwise);
        self.block = next;
    }

    /// Writes code that runs only if the condition holds.
    pub fn when(&mut self, condition: Condition, is_rare: bool, write: impl FnOnce(&mut Self)) {
        if let Condition::Known(truth) = condition {
            if truth {
                write(self);
            }
            return;
        }
        let (inside, after) =
            (if is_rare { self.cold_block() } else { self.new_block() }, self.new_block());
        self.branch(condition, inside, after);
        self.block = inside;
        write(self);
        self.jump(after, &[]);
        self.block = after;
    }

    fn callee(
        &mut self,
        convention: CallConv,
        arguments: &[Word],
        results: usize,
    ) -> (SigRef, Vec<Value>) {
        let key = (convention, arguments.len(), results);
        let known = self.signatures.iter().find(|(other, _)| *other == key).map(|it| it.1);
        let reference = known.unwrap_or_else(|| {
            let reference = self.function.import_signature(signature(key.0, key.1, key.2));
            self.signatures.push((key, reference));
            reference
        });
        (reference, arguments.iter().map(|&word| self.int(word)).collect())
    }

    pub fn call<const N: usize>(
        &mut self,
        convention: CallConv,
        code: Word,
        arguments: &[Word],
    ) -> [Value; N] {
        let ((signature, arguments), code) =
            (self.callee(convention, arguments, N), self.int(code));
        let call = emit!(self, call_indirect(signature, code, &arguments));
        std::array::from_fn(|index| self.function.dfg.inst_results(call)[index])
    }

    /// Calls the function that is being written.
    pub fn call_itself<const N: usize>(&mut self, arguments: &[Word]) -> [Value; N] {
        let (signature, arguments) = self.callee(self.function.signature.call_conv, arguments, N);
        let name = self.function.declare_imported_user_function(UserExternalName::default());
        let itself = self.function.import_function(ExtFuncData {
            name: ExternalName::user(name),
            signature,
            colocated: true,
            patchable: false,
        });
        let call = emit!(self, call(itself, &arguments));
        std::array::from_fn(|index| self.function.dfg.inst_results(call)[index])
    }

    pub fn call_rust<const N: usize>(
        &mut self,
        function: *const (),
        arguments: &[Word],
    ) -> [Value; N] {
        self.call(CallConv::SystemV, Word::of(function), arguments)
    }

    pub fn tail_call(&mut self, code: Value, arguments: &[Word]) {
        let results = self.function.signature.returns.len();
        let (signature, arguments) = self.callee(CallConv::Tail, arguments, results);
        emit!(self, return_call_indirect(signature, code, &arguments));
    }

    pub fn give(&mut self, results: &[Word]) {
        let results: SmallVec<[Value; 3]> = results.iter().map(|&word| self.int(word)).collect();
        emit!(self, return_(&results));
    }

    /// Removes the loads whose results nothing uses, which Cranelift would keep.
    pub fn finish(mut self) -> Function {
        let function = &mut self.function;
        let (graph, layout) = (&function.stencil.dfg, &mut function.stencil.layout);
        let instructions: Vec<_> =
            layout.blocks().flat_map(|block| layout.block_insts(block)).collect();
        let mut used = EntitySet::<Value>::new();
        instructions
            .iter()
            .flat_map(|&it| graph.inst_values(it))
            .for_each(|it| _ = used.insert(it));
        for instruction in instructions {
            if graph.insts[instruction].opcode() == Opcode::Load
                && !used.contains(graph.first_result(instruction))
            {
                layout.remove_inst(instruction);
            }
        }
        self.function
    }
}
